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
    from sdlps_cli.live.results import Comparison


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
        typer.Option(help="Share of the peak throughput.", show_default="0.7, or the scenario's"),
    ] = None,
    seconds: Annotated[
        float, typer.Option(help="Seconds of each block, and at each level of the curve.")
    ] = 5.0,
    rounds: Annotated[int, typer.Option(min=2, max=1000, help="Blocks for each policy.")] = 5,
    timeout: TimeoutOption = 30.0,
    allow_remote: RemoteOption = False,
    seed: SeedOption = 0,
    out: Annotated[
        Path,
        typer.Option(help="The folder for results.json, results.png and any fitted scenario.toml."),
    ] = Path("runs/live"),
    force: ForceOption = False,
    as_json: JsonOption = False,
) -> None:
    """Put load on a real target under each policy, and show measured beside predicted times.

    Example: sdlps live http://127.0.0.1:8000/search --policy static --policy self-tuning
    """
    from sdlps_cli.live.comparison import UNLIMITED, unlimited
    from sdlps_cli.live.curve import DEFAULT_LEVELS
    from sdlps_cli.live.experiment import DEFAULT_LOAD, Experiment
    from sdlps_cli.live.generator import Generator
    from sdlps_cli.live.targets import open_target
    from sdlps_cli.policies import resolve_policy
    from sdlps_gym import InputError, Policy, Scenario, load_scenario

    check_seconds(seconds=seconds, timeout=timeout)
    if load is not None and not 0 < load < 1:
        raise InputError(f"--load: must lie between 0 and 1, not {load:g}")
    if scenario and level:
        raise InputError("--level: does not apply with --scenario, since no curve is measured")
    given = load_scenario(scenario) if scenario else None
    given = given.with_load(load) if given and load else given
    static = [_check_policy(name) for name in policy if name != UNLIMITED]
    levels = checked_levels([*(level or DEFAULT_LEVELS), *filter(None, static)])
    if len(levels) < 2:
        raise InputError("--level: a curve needs two levels or more")

    def make_policies(queue: Scenario) -> dict[str, Policy]:
        return {
            name: unlimited(queue) if name == UNLIMITED else resolve_policy(name, queue)
            for name in policy
        }

    experiment = Experiment(out, levels, load or DEFAULT_LOAD, seconds, rounds, seed, force)
    try:
        with Generator(open_target(target, allow_remote), timeout) as generator:
            experiment.run(generator, make_policies, given)
    except KeyboardInterrupt:
        warn("Interrupted. Any curve is kept, and so are the complete rounds, from two on.")
        raise typer.Exit(INTERRUPTED) from None
    finally:
        if experiment.results:
            _report(experiment.results, out, as_json)


def _check_policy(name: str) -> int | None:
    """Refuse a misspelt policy before any load is made. Returns the level of ``static:K``."""
    from sdlps_baselines import baseline_names
    from sdlps_cli.live.comparison import UNLIMITED
    from sdlps_cli.policies import module_file, policy_kind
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
    if kind in ("table", "folder") and name != "pretrained" and not Path(name).exists():
        raise InputError(f"policy: {name}: no such file or folder")
    return None


def _report(results: "Comparison", out: Path, as_json: bool) -> None:
    from sdlps_cli.live.experiment import PICTURE, RESULTS
    from sdlps_cli.live.report import print_comparison, warnings

    if as_json:
        content = results.model_dump() | {"warnings": list(warnings(results))}
        for entry, trial in zip(content["trials"], results.trials, strict=True):
            entry["measured"] = trial.measured()
        print_json(content)
    else:
        print_comparison(results)
        say(f"Wrote {out / RESULTS} and {out / PICTURE}.")
