"""One figure of several policies on a scenario, and its file."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from matplotlib.patches import Patch

from sdlps_baselines import make_baseline
from sdlps_cli.formatting import share_text, with_interval
from sdlps_cli.pictures import panels
from sdlps_cli.pictures.belief import draw_beliefs
from sdlps_cli.pictures.distributions import LongRun, draw_distributions, long_run
from sdlps_cli.pictures.stretch import run_stretch, usual_jobs
from sdlps_cli.plotting import COLOURS, IMAGE_FORMATS, figure_style, image_bytes, shortened
from sdlps_gym import Evaluation, InputError, Scenario, load_scenario, tabulate
from sdlps_gym.model.losses import MISSES
from sdlps_gym.model.spec import FieldError, whole_number
from sdlps_gym.policies.resolving import resolve
from sdlps_gym.scenarios.catalog import ScenarioLike
from sdlps_gym.simulation.load_test import shared_twin
from sdlps_gym.storage.files import PathLike, refuse_existing, write_atomic

_MOST_JOBS = 1_000_000
_LONGEST_NAME, _LEGEND_LETTERS = 48, 120
_FROM_WORKLOAD_RULE = ("diffusion", "diffusion-literal")


def check_count(policies: int) -> None:
    """Refuse a number of policies that one figure cannot tell apart."""
    if not 1 <= policies <= len(COLOURS):
        raise FieldError("policy", f"a figure shows 1 to {len(COLOURS)} policies, not {policies}")


def check_destination(path: PathLike, overwrite: bool) -> str:
    """The format that ``path`` asks for. Fails now if saving a figure there later would."""
    format = Path(path).suffix.lower().lstrip(".")
    if format not in IMAGE_FORMATS:
        raise InputError(f"{path}: the name of a figure must end in .png, .svg or .pdf")
    refuse_existing(path, overwrite)
    return format


def _misses(found: Evaluation) -> str:
    """Where jobs can be missed: the figures of the long run."""
    missed, goodput = found.estimate("missed"), found.estimate("goodput")
    if not (missed and goodput):
        return "" if found.stable else "unstable"
    ways = ", ".join(f"{getattr(found, way):.1%} {way.replace('_', ' ')}" for way in MISSES)
    return (
        f"{share_text(*missed)} missed; goodput {with_interval(*goodput)}\n"
        f"{ways}\n99% of answers within {found.p99_sojourn:.3g}"
    )


def _twin(scenario: Scenario) -> Scenario | None:
    """The scenario in the paper's model, unless no static level carries its load there."""
    with suppress(InputError):
        return shared_twin(scenario)
    return None


@figure_style()
def policy_figure(
    scenario: ScenarioLike,
    policies: Mapping[str, Any],
    *,
    jobs: int | None = None,
    seed: int = 0,
    progress: Callable[[int, int], None] | None = None,
) -> Figure:
    """A figure of the service rate, and of each policy's levels, distributions and sample path.

    ``policies`` maps labels to policies, or to the names of baselines. A label ``diffusion`` or
    ``diffusion-literal`` adds that policy's k(w), and a self-tuning policy adds its final estimate
    of the service rate. All sample paths have the same ``jobs``: by default 1,000, or a few cycles
    of a schedule.
    """
    queue, seed = load_scenario(scenario), whole_number("seed", seed, 0)
    length = usual_jobs(queue) if jobs is None else whole_number("jobs", jobs, 2, _MOST_JOBS)
    if not isinstance(policies, Mapping):
        raise FieldError("policies", f"must map labels to policies, not {policies!r:.60}")
    check_count(len(policies))
    shown: list[panels.Shown] = []
    runs: list[tuple[str, LongRun]] = []
    twin = _twin(queue)

    def report(arrived: int) -> None:
        if progress:
            progress(len(shown) * length + arrived, len(policies) * length)

    for (label, given), colour in zip(policies.items(), COLOURS, strict=False):
        policy = resolve(make_baseline(given, queue) if isinstance(given, str) else given, queue)
        table = tabulate(policy, queue, panels.TABLE_WIDTH)
        stretch = run_stretch(queue, policy, table, length, seed, report)
        run, name = long_run(queue, twin, policy, seed), shortened(str(label), _LONGEST_NAME)
        shown.append(panels.Shown(name, colour, table, stretch, _misses(run.found)))
        runs.append((colour, run))

    misses = queue.can_miss
    heights = 3.4, 3.0, 0.75 + (1.6 if misses else 1.25) * len(shown)
    figure = Figure(figsize=(12 if misses else 9.5, sum(heights)))
    top, middle, bottom = figure.subfigures(3, 1, squeeze=False, height_ratios=heights).flat
    top.suptitle(shortened(queue.name, _LONGEST_NAME), weight="bold")
    ruled = [each.colour for each in shown if twin and each.name in _FROM_WORKLOAD_RULE]
    views = top.subplots(1, 3 if ruled else 2)
    panels.draw_curves(views[0], queue)
    draw_beliefs(views[0], queue, shown)
    panels.draw_levels(views[1], queue, shown)
    keys = [Patch(color=each.colour) for each in shown]
    names = [each.name for each in shown]
    across = max(_LEGEND_LETTERS // (max(map(len, names)) + 6), 1)
    top.legend(keys, names, loc="outside lower center", ncols=across, handlelength=1)
    if twin and ruled:
        panels.draw_workload_rule(views[2], twin, ruled[0])
    draw_distributions(middle.subplots(1, 2).tolist(), queue, runs)
    bottom.suptitle(panels.stretch_caption(queue, length), size="medium")
    rows = bottom.subplots(len(shown), 2 + misses, squeeze=False)
    panels.draw_stretches(rows.tolist(), queue, shown)
    return figure


@figure_style()
def save_figure(figure: Figure, path: PathLike, *, overwrite: bool = False) -> None:
    """Write the figure atomically, as PNG, SVG or PDF by the suffix of ``path``."""
    content = image_bytes(figure, check_destination(path, overwrite), dpi=130)
    write_atomic(path, content, overwrite=overwrite)
