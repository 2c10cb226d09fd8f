"""The two settings that ``sdlps fit`` recommends for a language model, and what each saves."""

from typing import Any

import numpy as np

from sdlps_baselines import make_baseline
from sdlps_cli.console import print_table, say
from sdlps_cli.formatting import share_text, with_interval
from sdlps_cli.results.statistics import relative_difference
from sdlps_cli.short_logs import is_undecided, replayed, short_log_advice
from sdlps_gym import Evaluation, InputError, Scenario, simulate_many
from sdlps_gym.policies.resolving import resolve

_JOBS = 400_000  # where arrivals are not replayed
_FIGURES = {
    "mean_sojourn": "Mean time (s)",
    "mean_time_to_first_token": "To first token (s)",
    "evictions": "Evictions a job",
}


def recommend_settings(scenario: Scenario) -> tuple[dict[str, Any], list[str]]:
    """A level and a watermark, tuned on the training part and judged on other jobs.

    They come as plain data, beside no limit, and with their warnings.
    """
    policies = {"no_limit": make_baseline(f"static:{scenario.max_level}", scenario)}
    warnings = []
    for key, what in (("static", "level"), ("watermark", "watermark")):
        try:
            policies[key] = make_baseline(f"{key}-tuned", scenario)
        except InputError:
            warnings.append(f"No {what} carries this load, once evictions count; lower --load.")
    found = dict(
        zip(policies, simulate_many(scenario, [*policies.values()], jobs=_JOBS), strict=True)
    )
    free, static, marked = found["no_limit"], found.get("static"), found.get("watermark")
    level = static and resolve(policies["static"], scenario).static_level
    settings: dict[str, Any] = {
        "method": free.method,
        "jobs": max(each.jobs or 0 for each in found.values()),
        "no_limit": {"limit": scenario.max_level, **_figures(free)},
        "static": {
            "limit": level,
            "recommended": bool(static and static.stable),
            **_figures(static),
            "saving": _saving(static, free),
        },
        "watermark": {
            "share": marked and policies["watermark"].watermark,
            **_figures(marked),
            "saving": _saving(marked, free),
            "saving_on_static": _saving(marked, static),
        },
    }
    measured = scenario.server.measured_levels or scenario.max_level
    room = (scenario.server.memory or 0.0) / (scenario.mean_prompt + scenario.mean_residual_size)
    if min(room, scenario.max_level) > measured:
        warnings.append(
            f"Memory holds about {room:,.0f} requests, and the largest measured batch has "
            f"{measured}; measure larger ones before you rely on these settings."
        )
    return settings, warnings


def _figures(found: Evaluation | None) -> dict[str, Any]:
    estimates = {figure: found and found.estimate(figure) for figure in _FIGURES}
    figures = {figure: each and each._asdict() for figure, each in estimates.items()}
    return {"stable": bool(found and found.stable), **figures}


def _saving(ours: Evaluation | None, other: Evaluation | None) -> dict[str, float] | None:
    """The paired fall in the mean time, as a share of the other's; None if either is unstable."""
    if not (ours and other and ours.stable and other.stable):
        return None
    # Mean jobs are the mean time multiplied by the arrival rate, which the two share.
    change = relative_difference(np.array([ours.replicates]), np.array([other.replicates]))
    return {"value": 0 - change.value, "half_width": change.half_width}


def print_settings(settings: dict[str, Any]) -> None:
    """Print what ``recommend_settings`` found."""
    free, static, marked = (settings[key] for key in ("no_limit", "static", "watermark"))
    level = "any level" if static["limit"] is None else f"level {static['limit']}"
    share = "any watermark" if marked["share"] is None else f"watermark {marked['share']:g}"
    replay = settings["method"] == "replay"
    rows = [
        [
            name,
            *(_figure_text(row[key], replay) for key in _FIGURES),
            share_text(*row["saving"].values()) if row.get("saving") else "",
        ]
        for name, row in ((f"no limit ({free['limit']})", free), (level, static), (share, marked))
    ]
    jobs = "replayed" if replay else "simulated"
    title = f"Recommended settings, on {settings['jobs']:,} {jobs} requests (± 95%)"
    say("")
    print_table(["", *_FIGURES.values(), "Mean time saved"], rows, title=title)
    if versus := marked["saving_on_static"]:
        say(f"The {share} saves {share_text(*versus.values())} on {level}.")
    rows_by_name = {level: static, share: marked}
    if shown := {name: row for name, row in rows_by_name.items() if _is_shown_to_help(row)}:
        say(f"Use {min(shown, key=lambda name: shown[name]['mean_sojourn']['value'])}.")
    elif free["stable"]:
        say("Neither setting is shown to save time at this load.")
        savings = (row["saving"] for row in (static, marked) if row["saving"])
        if replay and any(is_undecided(each["value"], each["half_width"], 1) for each in savings):
            say(short_log_advice(undecided=True))


def _figure_text(figure: dict[str, float] | None, replay: bool) -> str:
    if figure is None:
        return "unstable"
    value = round(figure["value"], 12)  # A mean of replicates leaves dust where it should be zero.
    width = figure["half_width"]
    return replayed(value, width, value) if replay else with_interval(value, width)


def _is_shown_to_help(row: dict[str, Any]) -> bool:
    """Whether a setting saves more than its interval, or is stable where no limit is not."""
    saving = row["saving"]
    return bool(saving["value"] > saving["half_width"] if saving else row["stable"])
