"""``sdlps live``: policies in front of a real target, measured beside predicted."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from sdlps_cli.console import ForceOption, JsonOption, SeedOption, print_json, say, warn
from sdlps_cli.live.options import (
    INTERRUPTED,
    LevelOption,
    RemoteOption,
    TargetArgument,
    TimeoutOption,
    check_seconds,
    checked_levels,
)

if TYPE_CHECKING:
    from sdlps_cli.live.losses import Losses
    from sdlps_cli.live.results import Comparison

_MOST_LOAD = 100


def command(
    target: TargetArgument,
    policy: Annotated[
        list[str],
        typer.Option(
            help="unlimited, or a policy as in sdlps evaluate. "
            "Repeat it for others, which are compared with the first."
        ),
    ],
    scenario: Annotated[
        str | None, typer.Option(help="The target's scenario file. Default: measure and fit it.")
    ] = None,
    level: LevelOption = None,
    load: Annotated[
        float | None,
        typer.Option(
            help="The arrival rate, as a share of peak throughput. From 1 up it needs a finite "
            "buffer: --max-waiting, --line-timeout or --order.",
            show_default="0.7, or the scenario's",
        ),
    ] = None,
    max_waiting: Annotated[
        int | None,
        typer.Option(help="The buffer's size: refuse a request if more than this many would wait."),
    ] = None,
    line_timeout: Annotated[
        float | None, typer.Option(help="Seconds after which a waiting request gives up (reneges).")
    ] = None,
    order: Annotated[
        list[str] | None,
        typer.Option(
            help="Which waiting request is admitted first: oldest (FIFO) or newest (LIFO). Repeat "
            "it to compare both."
        ),
    ] = None,
    deadline: Annotated[
        float | None,
        typer.Option(
            help="Seconds from a request's arrival after which its answer counts as missed."
        ),
    ] = None,
    seconds: Annotated[
        float,
        typer.Option(
            help="Seconds for each policy in a round, and for each --level that is measured."
        ),
    ] = 5.0,
    rounds: Annotated[
        int,
        typer.Option(
            min=2, max=1000, help="Rounds, in each of which every policy gets the same arrivals."
        ),
    ] = 5,
    timeout: TimeoutOption = 30.0,
    allow_remote: RemoteOption = False,
    seed: SeedOption = 0,
    out: Annotated[
        Path,
        typer.Option(help="The folder for results.json, its reports and any fitted scenario.toml."),
    ] = Path("runs/live"),
    force: ForceOption = False,
    as_json: JsonOption = False,
) -> None:
    """Load-test a real server under each policy, and compare measured and predicted latency.

    With a finite buffer or a deadline it shows goodput instead: the rate of answers in time.

    Example: sdlps live http://127.0.0.1:8000/search --policy static --policy self-tuning
    """
    from sdlps_cli.live.comparison import UNLIMITED, Ordered, unlimited
    from sdlps_cli.live.curve import DEFAULT_LEVELS
    from sdlps_cli.live.experiment import DEFAULT_LOAD, Experiment
    from sdlps_cli.live.generator import Generator
    from sdlps_cli.live.targets import open_target
    from sdlps_cli.policies import resolve_policy
    from sdlps_gym import InputError, Policy, Scenario, load_scenario

    check_seconds(seconds=seconds, timeout=timeout)
    orders = list(dict.fromkeys(order or ()))
    losses = _checked_losses(max_waiting, line_timeout, orders, deadline)
    if scenario and level:
        raise InputError("--level: does not apply with --scenario, since no curve is measured")
    given = losses.apply(load_scenario(scenario)) if scenario else None
    if load is not None:
        _check_load(load, has_line=losses.has_line or bool(given and given.line))
    given = given.with_load(load) if given and load else given
    static = [_check_policy(name) for name in policy if name != UNLIMITED]
    levels = checked_levels([*(level or DEFAULT_LEVELS), *filter(None, static)])
    if len(levels) < 2:
        raise InputError("--level: a curve needs two levels or more")

    def make_policies(queue: Scenario) -> dict[str, Policy | Ordered]:
        made: dict[str, Policy | Ordered] = {}
        for name in policy:
            own = unlimited(queue) if name == UNLIMITED else resolve_policy(name, queue)
            made[name] = own
            made |= {f"{name} ({other} first)": Ordered(own, other) for other in orders[1:]}
        return made

    experiment = Experiment(out, levels, load or DEFAULT_LOAD, seconds, rounds, seed, force, losses)
    try:
        with Generator(open_target(target, allow_remote), timeout) as generator:
            experiment.run(generator, make_policies, given)
    except KeyboardInterrupt:
        warn("Interrupted. Any curve is kept, and so are the complete rounds, from two on.")
        raise typer.Exit(INTERRUPTED) from None
    finally:
        if experiment.results:
            _report(experiment.results, out, as_json)


def _checked_losses(
    max_waiting: int | None, timeout: float | None, orders: list[str], deadline: float | None
) -> "Losses":
    from sdlps_cli.live.losses import Losses
    from sdlps_gym.model.losses import Line
    from sdlps_gym.model.spec import FieldError

    for name, length in {"line-timeout": timeout, "deadline": deadline}.items():
        if length is not None:
            check_seconds(**{name: length})
    try:
        for order in orders or ["oldest"]:
            Line.from_dict({"max_waiting": max_waiting or 0, "order": order})
    except FieldError as error:
        raise FieldError(f"--{error.path.replace('_', '-')}", error.problem) from None
    return Losses(max_waiting, timeout, orders[0] if orders else None, deadline)


def _check_load(load: float, has_line: bool) -> None:
    from sdlps_gym import InputError

    if not 0 < load <= _MOST_LOAD:
        raise InputError(f"--load: must be above 0 and at most {_MOST_LOAD}, not {load:g}")
    if load >= 1 and not has_line:
        raise InputError(
            f"--load: at {load:g} the line would grow without end; bound it with --max-waiting, "
            "--line-timeout or --order"
        )


def _check_policy(name: str) -> int | None:
    """Refuse a misspelt policy before any load is made. Returns the level of ``static:K``."""
    from sdlps_baselines import baseline_names
    from sdlps_cli.live.comparison import UNLIMITED
    from sdlps_cli.policies import GENERALIST, PRETRAINED, module_file, policy_kind
    from sdlps_gym import InputError
    from sdlps_gym.model.spec import suggest

    kind, names = policy_kind(name), ["static:K", UNLIMITED, *baseline_names()]
    if name.startswith("static:") and (level := name.removeprefix("static:")).isdecimal():
        if not int(level):
            raise InputError("policy static:K: must be at least 1")
        return int(level)
    if kind == "baseline" and name not in baseline_names():
        raise InputError(f"policy: {name!r} is unknown; {suggest(name, names)}")
    if kind == "factory":
        module_file(name)
    shipped = name.partition(",")[0] in (PRETRAINED, GENERALIST)
    if kind in ("table", "folder") and not shipped and not Path(name).exists():
        raise InputError(f"policy: {name}: no such file or folder")
    return None


def _report(results: "Comparison", out: Path, as_json: bool) -> None:
    from sdlps_cli.live.results import PICTURE
    from sdlps_cli.live.tables import print_comparison, summary_data
    from sdlps_cli.report.folder import PAGE, RESULTS

    if as_json:
        print_json(summary_data(results))
    else:
        print_comparison(results)
        say(f"Wrote {out / RESULTS}, {out / PICTURE} and {out / PAGE}.")
