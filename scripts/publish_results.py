"""Write the docs' results page, and the README's headline, from a benchmark's ``results.json``.

Usage: python scripts/publish_results.py runs/full
"""

import re
import statistics
import sys
from pathlib import Path

from sdlps_cli.benchmark import Results, read_results, summarise
from sdlps_cli.benchmark.summary import Comparison, Summary
from sdlps_cli.formatting import percent, with_interval
from sdlps_cli.report import figures, formats, tables
from sdlps_gym.files import write_atomic

_ROOT = Path(__file__).parents[1]
_AGENT = "ppo"
_HEADLINE = ("static", "diffusion", _AGENT, "ppo-guided")

_INTRODUCTION = """\
# Results

`make results` runs the `full` suite and writes this page from its
[raw results](results/results.json). To redraw them as an HTML report, with learning curves and
admit regions, run `sdlps benchmark docs/results/results.json --out runs/published`.

The cost is the long-run mean number of jobs, and ± is the half width of a 95% interval; a figure
without one is exact. An agent's mean jobs and gap are its median seed's. The "vs" columns compare
means over seeds, on the same jobs ([method](reference/benchmark.md)). `ppo`, `dqn` and `a2c` are
`scratch` agents, which use the scenario's model for [shaping](learning.md); `ppo-rate` also sees
the recent arrival rate.
"""


def _names(comparisons: list[Comparison]) -> str:
    return ", ".join(f"`{each.scenario}`" for each in comparisons) or "no scenario"


def _answers(summary: Summary) -> str:
    """The two questions, answered for the default agent."""
    ahead, behind, tied, only_static = [], [], [], []
    for each in summary.comparisons:
        agent = next(row for row in each.rows if row.policy == _AGENT)
        found = agent.against(each.baseline("diffusion"))
        if found and found.below(0):
            ahead.append(each)
            if not ((over_static := agent.against(each.best_static)) and over_static.below(0)):
                only_static.append(each)
        elif found and not found.above(0):
            tied.append(each)
        else:
            behind.append(each)
    static = {
        answer: _names([each for each in summary.comparisons if each.static_is_enough is answer])
        for answer in (True, False, None)
    }
    return f"""\
## In short

- **Learning (`{_AGENT}`) beats diffusion control** on {_names(ahead)}.
- **That is no gain from learning** on {_names(only_static)}, where the agent starts from the best
  static level and is not measurably better than it.
- **Learning does not beat diffusion control** on {_names(behind)}, where it loses, nor on
  {_names(tied)}, where the two cannot be told apart.
- **A static level is enough** (nothing here saves 1% on the best one) on {static[True]}.
- **A static level is not enough** on {static[False]}.
  The intervals leave this open on {static[None]}.

![Each policy's gap on each scenario](results/gaps.png)
"""


def _headline(comparisons: list[Comparison]) -> tables.Table:
    lines = []
    for each in comparisons:
        rows = {row.policy: row for row in each.rows}
        gaps = [each.median_gap(rows[policy]) for policy in _HEADLINE]
        optimum = with_interval(*rows["optimal"].mean_jobs)
        lines.append([each.scenario, optimum, *(percent(gap and gap.value) for gap in gaps)])
    return tables.Table("", ("Scenario", "Optimal mean jobs", *_HEADLINE), lines)


def _training(results: Results) -> tables.Table:
    runs: dict[tuple[str, str, str], list[float]] = {}
    for cell in results.cells:
        if cell.role == "agent" and cell.training_seconds is not None:
            kind = cell.policy, cell.settings["shaping"], f"{cell.settings['steps']:,}"
            runs.setdefault(kind, []).append(cell.training_seconds)
    lines = [
        (*kind, str(len(seconds)), f"{statistics.median(seconds):.0f}", f"{max(seconds):.0f}")
        for kind, seconds in runs.items()
    ]
    headings = "Agent", "Shaping", "Steps", "Runs", "Median", "Longest"
    versions = ", ".join(f"{name} {version}" for name, version in results.versions.items())
    notes = [
        "Processor seconds on one core, validation included, with the other core busy.",
        f"Made with {versions}.",
    ]
    return tables.Table("Training time", headings, lines, notes)


def main(folder: str) -> None:
    """Replace the published results with those in this benchmark folder."""
    results = read_results(Path(folder) / "results.json")
    summary = summarise(results)
    paper = [each for each in summary.comparisons if each.scenario.startswith("paper")]
    sections = map(formats.markdown, [*tables.all_tables(summary), _training(results)])
    headline = formats.markdown(_headline(paper)).split("\n", 2)[2]
    readme = re.sub(
        r"(?s)(?<=<!-- headline -->\n).*(?=<!-- /headline -->)",
        lambda _: f"\n{headline}\n",
        (_ROOT / "README.md").read_text(encoding="utf-8"),
    )
    shown = [
        Comparison(each.scenario, [r for r in each.rows if r.policy in ("optimal", *_HEADLINE)])
        for each in paper
    ]
    published: dict[str, str | bytes] = {
        "docs/results.md": "\n".join([_INTRODUCTION, _answers(summary), *sections]),
        "docs/results/results.json": results.to_json(),
        "docs/results/gaps.png": figures.gaps(summary.comparisons),
        "docs/results/headline.png": figures.gaps(shown),
        "README.md": readme,
    }
    for name, content in published.items():
        write_atomic(_ROOT / name, content, overwrite=True)


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(sys.argv[1])
