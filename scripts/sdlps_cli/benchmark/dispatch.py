"""The one way in which any suite gets its outcomes: from the cache, or else from workers."""

from collections.abc import Callable, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple

from sdlps_cli.benchmark import executors
from sdlps_cli.benchmark.cache import save_cell, saved_cell
from sdlps_cli.benchmark.work import Work
from sdlps_gym import InputError
from sdlps_gym.simulation.plans import Progress


class Dispatcher(NamedTuple):
    """The benchmark's ``folder``, and its local ``workers`` or the address of its ``scheduler``."""

    folder: Path
    workers: int | None = None
    scheduler: str | None = None

    def outcomes(
        self,
        cells: Sequence[Work],
        progress: Progress | None = None,
        on_saved: Callable[[list[Any]], None] | None = None,
        stop_at_failure: bool = False,
    ) -> list[Any]:
        """Each cell's outcome. Those not saved are run, and saved as soon as they end.

        ``on_saved`` is first given those that were saved, with None for each of the others.
        """
        saved = [saved_cell(self.folder, cell) for cell in cells]
        if on_saved:
            on_saved(saved)
        found = {place: outcome for place, outcome in enumerate(saved) if outcome}
        alike: dict[Any, list[int]] = {}  # A scenario may also be a point of a sweep.
        for place, cell in enumerate(cells):
            if place not in found:
                alike.setdefault(tuple(cell.keys()) if cell.identity else place, []).append(place)
        places = {id(cells[group[0]]): group for group in alike.values()}
        report = progress or (lambda done, total: None)
        report(len(found), len(cells))
        if pending := [cells[group[0]] for group in alike.values()]:
            with closing(self._run(pending)) as finished:
                for cell, outcome in finished:
                    if outcome.error and stop_at_failure:
                        raise InputError(f"{cell.label} failed: {outcome.error}")
                    save_cell(self.folder, cell, outcome)
                    found |= dict.fromkeys(places[id(cell)], outcome)
                    report(len(found), len(cells))
        return [found[place] for place in range(len(cells))]

    def _run(self, cells: Sequence[Work]) -> executors.Finished:
        if self.scheduler:
            return executors.run_on_cluster(cells, self.scheduler)
        return executors.run_locally(cells, self.workers)
