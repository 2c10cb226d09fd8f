"""Which pictures a benchmark's report has, and the names of their files."""

from typing import NamedTuple

from sdlps_cli.plotting import Picture
from sdlps_cli.report import figures
from sdlps_cli.report.folder import SUMMARY
from sdlps_cli.report.formats import unique_name
from sdlps_cli.report.goodput import goodput_picture
from sdlps_cli.results.summary import Comparison, Summary

_MOST_PANELS = 4  # A summary of more scenarios is too small to read on a printed page.


class Gallery(NamedTuple):
    """The gaps on all scenarios, a picture of each sweep, and each scenario's pictures by kind."""

    gaps: Picture
    sweeps: list[Picture]
    scenarios: list[dict[str, Picture]]


def draw(summary: Summary) -> Gallery:
    """The pictures that the page shows."""

    def of_scenario(each: Comparison) -> dict[str, Picture]:
        found = {
            "gaps": figures.gaps([each]) if len(summary.comparisons) > _MOST_PANELS else None,
            "learning": figures.learning_curves(each),
            "admission": figures.admit_regions(each),
        }
        return {kind: picture for kind, picture in found.items() if picture}

    return Gallery(
        figures.gaps(summary.comparisons),
        [
            goodput_picture([s]) if s.counts_misses else figures.sweep_gaps(s)
            for s in summary.sweeps
        ],
        list(map(of_scenario, summary.comparisons)),
    )


def by_file(summary: Summary, gallery: Gallery) -> dict[str, Picture]:
    """Those pictures, and that of goodput along all sweeps, by the paths of their PNG files."""
    overloads = [sweep for sweep in summary.sweeps if sweep.counts_misses]
    named = [
        (f"sweep {sweep.base} {sweep.vary}", picture)
        for sweep, picture in zip(summary.sweeps, gallery.sweeps, strict=True)
        if len(overloads) > 1 or not sweep.counts_misses
    ]
    for each, pictures in zip(summary.comparisons, gallery.scenarios, strict=True):
        named += [(f"{kind} {each.scenario}", picture) for kind, picture in pictures.items()]
    files = {SUMMARY: gallery.gaps}
    if overloads:
        files["goodput.png"] = goodput_picture(overloads)
    taken: set[str] = set()
    return files | {f"figures/{unique_name(name, taken)}.png": picture for name, picture in named}
