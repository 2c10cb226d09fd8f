"""The figures, drawn from the data that ``results`` computes."""

from collections.abc import Callable

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from sdlps_cli.plotting import COLOURS
from sdlps_cli.reproduce.results import Record

_RING: Record = {"marker": "o", "markersize": 11, "fillstyle": "none", "linestyle": "none"}
_GUIDE: Record = {"color": "0.55", "linestyle": "--", "linewidth": 1}


def _rate_curve(results: Record) -> Figure:
    figure, rates = Figure((5.5, 3.6)), results["rate_curve"]
    axes, levels = figure.subplots(), range(1, len(rates) + 1)
    axes.plot(levels, rates, "o-")
    for sweep in results["static_levels"]:
        load = sweep["arrival_rate"]
        axes.axhline(load, **_GUIDE)
        axes.text(1, load + 0.01, f"arrival rate {load:g}", color="0.35", va="bottom")
    axes.set(xlabel="Jobs in service", ylabel="Work per unit time", ylim=(0, None), xticks=levels)
    axes.set_title("The server: a level is stable where its rate exceeds the load")
    return figure


def _static_levels(results: Record) -> Figure:
    figure, sweeps = Figure((11, 4.2)), results["static_levels"]
    for axes, sweep in zip(figure.subplots(1, len(sweeps)), sweeps, strict=True):
        levels = sweep["levels"]
        curves = {"formula (exact for H*)": sweep["formula"]} | sweep["simulated"]
        # The markers differ in size because two of the curves nearly coincide.
        looks = zip(("black", *COLOURS), ("-", "s--", ".--", ".:"), strict=False)
        for (name, curve), (colour, line) in zip(curves.items(), looks, strict=True):
            means, best = curve["mean_jobs"], curve["best_level"]
            widths = curve.get("half_width")
            axes.errorbar(levels, means, widths, fmt=line, color=colour, label=name, linewidth=1.2)
            axes.plot(best, means[levels.index(best)], color=colour, **_RING)
        axes.set(xlabel="Static level", ylabel="Mean jobs", xticks=levels, ylim=(0, None))
        axes.set_title(f"Arrival rate {sweep['arrival_rate']:g}")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=len(curves))
    figure.suptitle(
        f"Three size distributions of our choice, all of SCV {sweep['size_scv']:g}. "
        "Rings mark the lowest means; bars are 95% intervals."
    )
    return figure


def _hump_policies(results: Record) -> Figure:
    figure, hump = Figure((11, 3.7)), results["hump"]
    first, *others = figure.subplots(1, 1 + len(hump["policies"]))
    peak = hump["level"][np.argmax(hump["drift"])]
    first.plot(hump["level"], hump["drift"])
    first.axvline(peak, **_GUIDE)
    first.set(xlabel="Level k", ylabel="Drift", title=f"A hump of our choice: {hump['formula']}")
    for axes, policy in zip(others, hump["policies"], strict=True):
        top = 1.15 * max(peak, *policy["level"])
        axes.plot(policy["jobs"], policy["level"], label="optimal level", linewidth=2)
        axes.plot([0, top], [0, top], ":", color="0.3", label="serve everyone", linewidth=1)
        axes.axhline(peak, label="most efficient level", **_GUIDE)
        axes.set(xlabel="Jobs in the system", ylabel="Level", xlim=(0, None), ylim=(-0.1, top))
        axes.set_title(f"Arrival and size SCV {policy['scv']:g}")
        axes.legend(loc="lower right")
    return figure


def _algorithms(results: Record) -> Figure:
    figure, runs = Figure((6.5, 3.9)), results["algorithms"]
    axes = figure.subplots()
    names = {"bisection": "Algorithm 1: bisection", "newton": "Algorithm 2: Newton-Raphson"}
    for method, name in names.items():
        # Newton's last iterate is the reference, and zero has no place on this axis.
        errors = np.abs(np.array(runs[method]) / runs["average_cost"] - 1)
        axes.semilogy(errors[errors > 0], "o-", markersize=4, label=name)
    axes.yaxis.set_major_formatter("{x:.0e}")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(xlabel="Iteration", ylabel="Relative error of the average cost")
    axes.set_title(f"{runs['scenario']}: Newton's plateaus end as the continuation point doubles")
    axes.legend()
    return figure


def _scaling(results: Record) -> Figure:
    figure, scaling = Figure((9.5, 3.9)), results["scaling"]
    titles = {"static": f"Static level {scaling['static']['level']} r", "dynamic": "Dynamic level"}
    for axes, (kind, title) in zip(figure.subplots(1, 2, sharey=True), titles.items(), strict=True):
        axes.set(xscale="log", xlabel="Scale r", ylabel="Mean jobs / r", title=title)
        axes.axhline(scaling[kind]["limit"], label="diffusion limit", **_GUIDE)
        for (name, series), line in zip(
            scaling[kind]["series"].items(), ("o-", ".--"), strict=True
        ):
            scales, simulated = series["scales"], "half_width" in series
            widths = np.divide(series["half_width"], scales) if simulated else None
            label = f"{name}, {'95% intervals' if simulated else 'exact'}"
            axes.errorbar(
                scales, np.divide(series["mean_jobs"], scales), widths, fmt=line, label=label
            )
        ticks = max((series["scales"] for series in scaling[kind]["series"].values()), key=len)
        axes.set_xticks(ticks, map(str, ticks))
        axes.minorticks_off()
        axes.legend(loc="lower right")
    figure.suptitle(f"Scaled copies of {scaling['scenario']} approach the diffusion")
    return figure


FIGURES: dict[str, Callable[[Record], Figure]] = {
    "rate-curve.png": _rate_curve,
    "static-levels.png": _static_levels,
    "hump-policies.png": _hump_policies,
    "algorithms.png": _algorithms,
    "scaling.png": _scaling,
}
