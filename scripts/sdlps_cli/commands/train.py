"""``sdlps train``: train an agent into a run folder."""

import tomllib
from pathlib import Path
from typing import Annotated, Any

import typer

from sdlps_cli import console
from sdlps_cli.formatting import training_facts, training_text, with_interval


def command(
    scenario: Annotated[
        str,
        typer.Argument(
            help="A built-in scenario or a TOML file; or unseen or overload, to train one agent "
            "on many random servers.",
            show_default=False,
        ),
    ],
    out: Annotated[
        Path,
        typer.Option(help="The folder for the agent. The same command resumes an interrupted run."),
    ],
    algo: Annotated[
        str, typer.Option(help="ppo, dqn, a2c, sac, or ars (augmented random search).")
    ] = "ppo",
    regime: Annotated[
        str | None,
        typer.Option(
            help="What training may use. scratch: the queue's parameters. guided: those and the "
            "diffusion policy. model-free: the environment, with repeated seeds. plain or "
            "interval: only the steps of SdLPS-v0 or of SdLPSInterval-v0.",
            show_default="model-free for ars, and for ppo with a holding cost other than mean "
            "jobs or a tokens server; interval for sac; otherwise scratch",
        ),
    ] = None,
    seed: console.SeedOption = 0,
    steps: Annotated[
        int | None,
        typer.Option(
            help="Environment steps to train for. Default: a preset for the algorithm and regime."
        ),
    ] = None,
    feature: Annotated[
        list[str] | None,
        typer.Option(
            help="An extra observation, such as ages, arrival_rate or memory. Repeatable."
        ),
    ] = None,
    overrides: Annotated[
        list[str] | None,
        typer.Option(
            "--set",
            metavar="KEY=VALUE",
            help="A setting or hyperparameter, with its value in TOML: gamma=0.995. Repeatable.",
        ),
    ] = None,
    tensorboard: Annotated[
        bool, typer.Option("--tensorboard", help="Also write TensorBoard logs.")
    ] = False,
    force: console.ForceOption = False,
    as_json: console.JsonOption = False,
) -> None:
    """Train a Stable-Baselines3 agent, and keep its best checkpoint on validation jobs.

    Example: sdlps train paper-scv19-0.8 --algo ars --seed 1 --out runs/ars
    """
    from sdlps_agents.learners.names import suite_named
    from sdlps_gym import load_scenario

    suite = suite_named(scenario)
    queue, changes = suite or load_scenario(scenario), dict(map(_setting, overrides or ()))
    if steps is not None:
        changes["steps"] = steps
    if feature:
        changes["features"] = feature
    with console.progress_bar("Training") as progress:
        from sdlps_agents import train

        run: dict[str, Any] = {"algo": algo, "regime": regime, "seed": seed, "overrides": changes}
        agent = train(
            queue, out, **run, tensorboard=tensorboard, overwrite=force, progress=progress
        )

    training = training_facts(agent) or {}
    if as_json:
        facts = {key: getattr(agent, key) for key in ("chosen_steps", "seconds", "note", "curve")}
        settings = {"settings": agent.settings.model_dump(), "training": training}
        console.print_json({"folder": str(out)} | settings | facts)
        return
    kept = 0 if agent.static_level else agent.chosen_steps
    name = "cost over the twin's" if suite else agent.scenario.cost.name
    rows = [
        (
            f"{point['steps']:,}",
            with_interval(point["cost"], point["half_width"]),
            "kept" if point["steps"] == kept else "",
        )
        for point in agent.curve
    ]
    console.print_table(("Steps", f"{name[0].upper()}{name[1:]} on validation ± 95%", ""), rows)
    console.say(training_text(training))
    report = f"benchmark {suite}" if suite else f"evaluate {scenario}"
    console.say(f"{agent.note} For a figure to report: sdlps {report} --policy {out}")


def _setting(assignment: str) -> tuple[str, Any]:
    from sdlps_gym import InputError

    key, equals, value = assignment.partition("=")
    if not equals:
        raise InputError(f"--set: needs KEY=VALUE, not {assignment!r}")
    if value.lower() in ("true", "false", "null"):
        return key.strip(), {"true": True, "false": False}.get(value.lower())
    try:
        return key.strip(), tomllib.loads(f"value = {value}")["value"]
    except tomllib.TOMLDecodeError:  # A bare word, whose quotes the shell would have eaten.
        return key.strip(), value.strip()
