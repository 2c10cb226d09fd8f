"""The further simulations that let every comparison use one method on both sides.

An exact figure is that of the long run, and may include a collapse that no simulation reaches. So
it is never subtracted from a simulated one. Where the best static level has an exact cost, its
simulation anchors all the others. Elsewhere, once one policy is simulated, all are.
"""

from collections.abc import Sequence

from sdlps_cli.benchmark.cell import Cell
from sdlps_cli.benchmark.dispatch import Dispatcher
from sdlps_cli.benchmark.planning import anchor_cell, simulated_cell
from sdlps_cli.results.records import BestStatic, CellResult, Results


def make_comparable(
    results: Results, planned: Sequence[Cell], dispatcher: Dispatcher, stop_at_failure: bool = False
) -> None:
    """Run the simulations that the results lack, and put them in. ``planned`` are their cells."""
    wanted: list[tuple[BestStatic | CellResult, Cell]] = []
    for record in results.scenarios:
        own = [cell for cell in results.cells if cell.scenario == record.name]
        plans = {(c.label, c.training_seed): c for c in planned if c.scenario.name == record.name}
        simulated = [cell for cell in own if cell.evaluation and cell.evaluation.replicates]
        if not simulated:
            continue
        if static := record.best_static:
            same = (cell.evaluation for cell in simulated if cell.level == static.level)
            static.simulated = static.simulated or next(same, None)
            if not static.simulated:
                yardstick = next(cell for cell in plans.values() if cell.role == "yardstick")
                wanted.append((static, anchor_cell(yardstick, static.level)))
            continue
        for cell in own:
            if cell.evaluation and cell.evaluation.stable and cell.evaluation.method == "exact":
                wanted.append((cell, simulated_cell(plans[cell.policy, cell.training_seed])))

    outcomes = dispatcher.outcomes([cell for _, cell in wanted], stop_at_failure=stop_at_failure)
    for (place, _), outcome in zip(wanted, outcomes, strict=True):
        if isinstance(place, BestStatic):
            place.simulated = outcome.evaluation
        else:
            place.exact, place.evaluation = place.evaluation, outcome.evaluation
            place.error = outcome.error
