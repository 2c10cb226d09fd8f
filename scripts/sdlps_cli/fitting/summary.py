"""What ``sdlps fit`` reports: the figures as plain data, and the same as lines of text."""

import math
import shlex
from typing import Any

import typer

from sdlps_cli.console import printable, say
from sdlps_cli.fitting.level import recommend
from sdlps_cli.fitting.settings import print_settings, recommend_settings
from sdlps_gym.fitting import CurveFit, Fit, StepFit


def summarise(fit: Fit) -> dict[str, Any]:
    """The fit and its recommended static level; for a language model, its watermark too."""
    scenario, curve = fit.scenario, fit.curve
    training = scenario.for_training()
    if fit.steps:
        advice, doubts = recommend_settings(scenario)
    else:
        static, doubts = recommend(fit)
        advice = {"static": static}
    return {
        "name": scenario.name,
        "time_unit": scenario.time_unit,
        "work_unit": scenario.work_unit,
        "max_level": scenario.max_level,
        "peak_level": int(scenario.rates.argmax()),
        "peak_rate": float(scenario.rates.max()),
        "stand_in": not (curve or fit.steps),
        "curve": curve and _curve(curve),
        "steps": fit.steps and _steps(fit.steps),
        "arrivals": {
            "distribution": scenario.arrivals.distribution,
            "rate": scenario.arrival_rate,
            "scv": scenario.arrival_scv,
        },
        "sizes": {
            "distribution": scenario.sizes.distribution,
            "mean": scenario.mean_size,
            "scv": scenario.size_scv,
        },
        "mean_prompt": scenario.mean_prompt if fit.steps else None,
        "load": scenario.load,
        "training_load": None if training is scenario else training.load,
        "held_out_load": None if training is scenario else scenario.load,
        **advice,
        "notes": list(fit.notes),
        "warnings": [*fit.warnings, *doubts],
    }


def _curve(curve: CurveFit) -> dict[str, Any]:
    return {
        "model": "usl" if curve.parameters else "interpolate",
        "points": curve.concurrency.size,
        "measured": [float(curve.concurrency.min()), float(curve.concurrency.max())],
        "measured_peak": dict(zip(("level", "rate"), curve.measured.peak, strict=True)),
        "parameters": {
            name: {"value": value, "half_width": width if math.isfinite(width) else None}
            for name, (value, width) in curve.parameters.items()
        },
    }


def _steps(steps: StepFit) -> dict[str, Any]:
    keys = {"memory", "step_time", "per_job", "step_times", "per_held", "per_read"}
    jobs, errors = steps.measured.jobs, {"step": steps.step_errors, "reading": steps.reading_errors}
    return {
        "batches": jobs.size,
        "measured": [float(jobs.min()), float(jobs.max())],
        **steps.server.model_dump(include=keys),
        **{
            f"{name}_error": {"mean": float(each.mean()), "worst": float(each.max())}
            for name, each in errors.items()
        },
    }


def _step_rows(steps: dict[str, Any]) -> list[tuple[str, str]]:
    base = "a time for each batch size"
    if not steps["step_times"]:
        base = f"{steps['step_time']:.3g} s + {steps['per_job']:.3g} s a job"
    error = "{mean:.1%} on average, {worst:.1%} at worst".format
    low, high = steps["measured"]
    return [
        ("Measured", f"{steps['batches']:,} batches of {low:g} to {high:g} jobs"),
        ("A step", f"{base} + {steps['per_held']:.3g} s a token held"),
        ("  error", error(**steps["step_error"])),
        ("Reading", f"{steps['per_read']:.3g} s a token"),
        ("  error", error(**steps["reading_error"])),
        ("Memory", f"{steps['memory']:,.0f} tokens"),
    ]


def print_summary(summary: dict[str, Any]) -> None:
    """Print the summary and its ``files``. The warnings are left to the caller."""
    curve, unit = summary["curve"], summary["work_unit"]
    peak = f"{summary['peak_rate']:,.6g} {unit}/s"
    rows = []
    if curve:
        model = "Universal Scalability Law" if curve["parameters"] else "interpolated"
        low, high = curve["measured"]
        rows.append(("Curve", f"{model}; {curve['points']:,} points at {low:g} to {high:g} jobs"))
        for name, estimate in curve["parameters"].items():
            width = estimate["half_width"]
            interval = "(no interval)" if width is None else f"+/- {width:.3g} (95%)"
            rows.append((f"  {name}", f"{estimate['value']:.5g} {interval}"))
        top = curve["measured_peak"]
        rows += [
            ("Server", f"{summary['max_level']} levels"),
            ("Fitted peak", f"{peak} at level {summary['peak_level']}"),
            ("Measured peak", f"{top['rate']:,.6g} {unit}/s at level {top['level']:.6g}"),
        ]
    elif summary["steps"]:
        rows += [*_step_rows(summary["steps"]), ("Peak", f"{peak}, if nothing is evicted")]
    else:
        rows.append(("Server", f"a stand-in, of at most {peak}"))
    arrivals = "{distribution}; {rate:,.6g}/s; SCV {scv:.3g}".format(**summary["arrivals"])
    sizes = "{distribution}; mean {mean:.4g}; SCV {scv:.3g}".format(**summary["sizes"])
    load, part = f"{summary['load']:.3g}", ""
    if summary["training_load"] is not None:
        load = f"{summary['training_load']:.3g} in the training part; {load} in the held-out part"
        part = " (held-out part)"
    rows += [("Arrivals", arrivals + part), ("Sizes", sizes + part)]
    if summary["steps"]:
        rows += [("Prompts", f"mean {summary['mean_prompt']:.4g}{part}"), ("Load", load)]
    else:
        rows += [("Load", load), ("Recommended", _recommendation(summary))]
    for label, text in rows:
        typer.echo(f"{label:<15}{printable(text)}")
    if summary["steps"]:
        print_settings(summary)
    wrote = f"Wrote {', '.join(summary['files'].values())}"
    onward = f"Next: sdlps benchmark {shlex.quote(summary['files']['scenario'])}"
    for line in ("", *summary["notes"], "", wrote, onward):
        say(line)


def _recommendation(summary: dict[str, Any]) -> str:
    static, doubts = summary["static"], len(summary["warnings"])
    if summary["stand_in"]:
        return "no level, since the server is a stand-in; give yours with --curve"
    if not static["recommended"]:
        return "no level, since none is measured to carry the load"
    low, high = static["within_one_percent"]
    close = f"; levels {low} to {high} come within 1% of it" * (low < high)
    caution = f" (see the warning{'s' * (doubts > 1)} first)" * bool(doubts)
    return f"static level {static['limit']}{close}{caution}"
