"""Write the docs' results page, and the README's headline, from the full suite's results.

Usage: python scripts/publish_results.py runs/full [--only LABEL ...]

The page's words are in ``results_page.md``, beside this file. Its figures all come from here.
"""

import argparse
import re
import statistics
import sys
from collections.abc import Iterable, Sequence
from itertools import chain
from pathlib import Path

import jinja2

from sdlps_cli import console
from sdlps_cli.benchmark import Results, load_suite, read_results, summarise
from sdlps_cli.benchmark.updating import update_results
from sdlps_cli.formatting import observations, percent, with_interval
from sdlps_cli.report import tables
from sdlps_cli.results.records import HELD
from sdlps_cli.results.rows import Row
from sdlps_cli.results.summary import Comparison
from sdlps_gym import InputError
from sdlps_gym.storage.files import write_atomic

_ROOT = Path(__file__).parents[1]
_RESULTS = "docs/results/results.json"
_SEEDS = 5
_CHANGING = ("shifting-mix", "cold-cache")
_HEADLINE = {
    "paper-scv4-0.8": "ars",
    "paper-scv19-0.8": "ars",
    "paper-scv19-0.9": "ars",
    "bursty": "ars-rate-ages",
    "shifting-mix": "ars-speed",
}


def _table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = headings, ["---"] * len(headings), *rows
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _versus(each: Comparison, policy: str, other: Row | None) -> str:
    row = each.row(policy)
    if row is None or other is None:
        return ""
    return "0" if row is other else tables.versus(row, other) or "unstable"


def _gaps(each: Comparison, policy: str) -> str:
    """The median gap to the optimum and, of several seeds, the worst."""
    if (row := each.row(policy)) is None or (median := each.median_gap(row)) is None:
        return ""
    worst = tables.seeds(row) if row.diverged else percent(each.seed_gaps(row).max())
    return percent(median.value) + (f" ({worst})" if len(row.cells) > 1 else "")


def _learning(comparisons: list[Comparison]) -> str:
    policies = "static-tuned", "diffusion", "ars", "ppo-model-free", "ppo"
    rows = [
        (each.scenario, with_interval(*each.optimum.mean_jobs), *(_gaps(each, p) for p in policies))
        for each in comparisons
        if each.optimum
    ]
    names = "Best static level", *(f"`{policy}`" for policy in policies[1:])
    return _table(("Scenario", "Optimal mean jobs", *names), rows)


def _stock_agents(each: Comparison) -> list[str]:
    """The labels of PPO and SAC at intervals, and of the search that sees what they see."""
    end = "-speed" if each.scenario in _CHANGING else ""
    return [name + end for name in ("ppo-interval", "sac-interval", "ars")]


def _median(each: Comparison, policy: str, other: Row | None) -> str:
    """The median seed against another policy, with any interval that simulation leaves."""
    row = each.row(policy)
    found = row.median_against(other) if row else None
    return "" if found is None else percent(found.value, found.half_width)


def _stock_learners(comparisons: list[Comparison]) -> dict[str, str]:
    exact, simulated, events = [], [], []
    for each in comparisons:
        ppo, sac, search = agents = _stock_agents(each)
        if not each.row(ppo):
            continue
        if optimum := each.optimum:
            both = ((_gaps(each, a), _median(each, a + HELD, optimum)) for a in (ppo, sac))
            static = _gaps(each, "static-tuned")
            exact.append((each.scenario, static, *chain(*both), _gaps(each, search)))
        else:
            labels = ppo, ppo + HELD, sac, sac + HELD, search
            simulated.append((each.scenario, *(_median(each, a, each.best_static) for a in labels)))
        trained = (row.training for agent in agents if (row := each.row(agent)))
        events.append((each.scenario, *(_millions(how.events) for how in trained if how)))
    ways = "PPO", "PPO, held", "SAC", "SAC, held", "Search"
    return {
        "stock_exact": _table(("Scenario", "Best static level", *ways), exact),
        "stock_simulated": _table(("Scenario", *ways), simulated),
        "stock_events": _table(("Scenario", *ways[::2]), events),
    }


def _millions(count: float) -> str:
    return f"{float(f'{count / 1e6:.2g}'):,g} million"


def _against_theory(comparisons: list[Comparison]) -> str:
    agents, rows = ("ars", "ars-rate-ages"), []
    for each in comparisons:
        best, others = each.best_classical, (each.best_static, each.baseline("diffusion-tuned"))
        assert best is not None
        verdicts = each.learning_verdicts(uses_model=False)
        rows.append(
            (
                each.scenario,
                f"`{best.policy}` {tables.versus(best, each.best_static)}".strip(),
                *(_versus(each, agent, other) for agent in agents for other in others),
                ", ".join(verdicts[agent] for agent in agents if agent in verdicts),
            )
        )
    pairs = (f"`{a}` vs {other}" for a in agents for other in ("static", "`diffusion-tuned`"))
    return _table(("Scenario", "Best classical, vs static", *pairs, "Each beats the best?"), rows)


def _static(comparisons: list[Comparison]) -> str:
    rows = []
    for each in comparisons:
        static = each.best_static
        assert static is not None
        free = [r for r in each.rows if r.training and not r.training.uses_model and r.sound]
        best = min(free, key=lambda row: row.costs.mean())
        share = tables.share_of_room(each, best)
        rows.append(
            (
                each.scenario,
                str(static.cells[0].level),
                with_interval(*static.mean_jobs),
                "" if each.room is None else f"{each.room:.2%}",
                share and f"{share} (`{best.policy}`)",
                each.static_verdict,
            )
        )
    headings = "Scenario", "Best level", "Its mean jobs", "Room", "Taken without the model"
    return _table((*headings, "Enough?"), rows)


def _mean_jobs(row: Row | None) -> str:
    if row is None:
        return ""
    value, half_width = row.mean_jobs
    if value and half_width and half_width > value / 2:
        return f"about {float(f'{value:.1g}'):,.0f}"
    return with_interval(value, half_width)


def _changing(by_name: dict[str, Comparison]) -> str:
    agents, rows = ("ars-speed", "ars-completions"), []
    left_out = ("static", "diffusion", "ars-rate-ages")
    for row in by_name[_CHANGING[0]].rows:
        if row.policy not in left_out and "-interval" not in row.policy:
            line = [f"`{row.policy}`", _mean_jobs(by_name["database"].row(row.policy))]
            for each in map(by_name.__getitem__, _CHANGING):
                own = each.row(row.policy)
                rival = own if own and own.role == "baseline" and own.sound else None
                line += [_mean_jobs(own), *(_versus(each, agent, rival) for agent in agents)]
            rows.append(line)
    versus = [f"`{agent}` vs it" for agent in agents]
    headings = [heading for name in _CHANGING for heading in (name, *versus)]
    return _table(("Policy", "database (fixed)", *headings), rows)


def _training(results: Results) -> str:
    groups: dict[str, list[tuple[bool, str, int, float]]] = {}
    for cell in results.cells:
        if (how := cell.training) and not cell.policy.endswith(HELD):
            facts = how.uses_model, observations(cell.observed or ()), how.steps, how.seconds
            groups.setdefault(cell.policy, []).append(facts)
    rows = []
    for policy, runs in groups.items():
        uses_model, sees, steps, seconds = zip(*runs, strict=True)
        rows.append(
            (
                f"`{policy}`",
                "yes" if uses_model[0] else "no",
                sees[0],
                _millions(statistics.median(steps)),
                f"{statistics.median(seconds):.0f} ({max(seconds):.0f})",
            )
        )
    return _table(("Agent", "Uses the model", "Observes", "Steps", "Seconds (longest)"), rows)


def _fewer_seeds(comparisons: list[Comparison]) -> str:
    places: dict[tuple[int, str], list[str]] = {}
    for each in comparisons:
        for row in each.rows:
            if row.training and len(row.cells) < _SEEDS and not row.policy.endswith(HELD):
                places.setdefault((len(row.cells), row.policy), []).append(each.scenario)
    rows = [(f"`{policy}`", str(n), ", ".join(names)) for (n, policy), names in places.items()]
    return _table(("Agent", "Seeds", "On"), sorted(rows))


def _headline(by_name: dict[str, Comparison]) -> str:
    rows = []
    for name, agent in _HEADLINE.items():
        each = by_name[name]
        static, classical = each.best_static, each.best_classical
        assert static is not None and classical is not None
        policies = "diffusion", classical.policy, "ppo", agent
        floor = "unknown" if each.room is None else percent(-each.room)
        differences = [_versus(each, policy, static) for policy in policies]
        if (
            diffusion := each.row("diffusion")
        ) and diffusion.costs.mean() > 2 * static.costs.mean():
            differences[0] = f"{diffusion.costs.mean() / static.costs.mean():.0f} times as many"
        rows.append((name, with_interval(*static.mean_jobs), *differences, floor))
    names = "Diffusion", "Best classical", "PPO, with the model", "**ARS, model-free**", "Limit"
    return _table(("Scenario", "Best static level", *names), rows)


def published_files(results: Results) -> dict[str, str]:
    """The text of each file that shows these results, by its path in the checkout."""
    comparisons = summarise(results).comparisons
    by_name = {each.scenario: each for each in comparisons}
    words = Path(__file__).with_name("results_page.md").read_text(encoding="utf-8")
    page = jinja2.Template(words, keep_trailing_newline=True).render(
        **_stock_learners(comparisons),
        learning=_learning(comparisons),
        against_theory=_against_theory(comparisons),
        static=_static(comparisons),
        changing=_changing(by_name),
        training=_training(results),
        fewer_seeds=_fewer_seeds(comparisons),
        versions=", ".join(f"{name} {version}" for name, version in results.versions.items()),
    )
    readme = re.sub(
        r"(?s)(?<=<!-- headline -->\n).*(?=<!-- /headline -->)",
        lambda _: f"\n{_headline(by_name)}\n\n",
        (_ROOT / "README.md").read_text(encoding="utf-8"),
    )
    return {"docs/results.md": page, _RESULTS: results.to_json(), "README.md": readme}


def main() -> None:
    """Publish the results in a benchmark folder, or run some labels and publish only those."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="the full suite's benchmark folder")
    parser.add_argument("--only", nargs="+", metavar="LABEL", help="run these; keep the others")
    parser.add_argument("--runs", type=Path, default="runs/agents", help="where agents are kept")
    parser.add_argument("--workers", type=int, help="local processes")
    given = parser.parse_args()
    if given.workers is not None and given.workers < 1:
        parser.error("--workers must be at least 1")
    if given.only:
        with console.progress_bar("Running cells") as progress:
            results = update_results(
                read_results(_ROOT / _RESULTS),
                load_suite("full"),
                given.only,
                given.folder,
                runs=given.runs,
                workers=given.workers,
                progress=progress,
            )
    else:
        results = read_results(given.folder / "results.json")
    for name, content in published_files(results).items():
        write_atomic(_ROOT / name, content, overwrite=True)


if __name__ == "__main__":
    try:
        main()
    except InputError as error:
        sys.exit(str(error))
