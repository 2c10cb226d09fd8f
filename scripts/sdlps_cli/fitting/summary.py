"""What ``sdlps fit`` reports: the figures as plain data, and the same as lines of text."""

import math
import shlex
from typing import Any

import typer

from sdlps_cli.console import printable, say
from sdlps_cli.fitting.level import recommend
from sdlps_gym.fitting import CurveFit, Fit


def summarise(fit: Fit) -> dict[str, Any]:
    """The fit and its recommended static level."""
    scenario, curve = fit.scenario, fit.curve
    training = scenario.for_training()
    static, doubts = recommend(fit)
    return {
        "name": scenario.name,
        "time_unit": scenario.time_unit,
        "work_unit": scenario.work_unit,
        "max_level": scenario.max_level,
        "peak_level": int(scenario.rates.argmax()),
        "peak_rate": float(scenario.rates.max()),
        "stand_in": curve is None,
        "curve": curve and _curve(curve),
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
        "load": scenario.load,
        "training_load": None if training is scenario else training.load,
        "held_out_load": None if training is scenario else scenario.load,
        "static": static,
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
    else:
        rows.append(("Server", f"a stand-in, of at most {peak}"))
    arrivals = "{distribution}; {rate:,.6g}/s; SCV {scv:.3g}".format(**summary["arrivals"])
    sizes = "{distribution}; mean {mean:.4g}; SCV {scv:.3g}".format(**summary["sizes"])
    load, part = f"{summary['load']:.3g}", ""
    if summary["training_load"] is not None:
        load = f"{summary['training_load']:.3g} in the training part; {load} in the held-out part"
        part = " (held-out part)"
    rows += [("Arrivals", arrivals + part), ("Sizes", sizes + part), ("Load", load)]
    rows.append(("Recommended", _recommendation(summary)))
    for label, text in rows:
        typer.echo(f"{label:<15}{printable(text)}")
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
