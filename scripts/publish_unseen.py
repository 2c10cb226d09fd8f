"""Write the figures of the page on the self-tuning limiter from the published results.

Usage: python scripts/publish_unseen.py [FOLDER]

The results of `sdlps benchmark unseen` in FOLDER first replace the published ones, and the limiter
is scored on the built-in scenarios again. The results page and the README follow.
"""

import re
import sys
from collections import defaultdict
from itertools import product
from pathlib import Path

import numpy as np

from publishing.pages import publish_pages
from sdlps_baselines import make_baseline
from sdlps_cli.report.formats import markdown
from sdlps_cli.report.tables import Table
from sdlps_cli.unseen import UnseenResults, read_unseen
from sdlps_cli.unseen.picture import scores_picture
from sdlps_cli.unseen.scoring import cold_cost, server_record
from sdlps_cli.unseen.statistics import geometric_mean
from sdlps_cli.unseen.suites import REPORTED
from sdlps_cli.unseen.tables import interval_text, score_table, score_text
from sdlps_gym import InputError, load_scenario, scenario_names
from sdlps_gym.storage.files import write_atomic

DOCS = Path(__file__).parents[1] / "docs"
PAGE, PICTURE = DOCS / "self-tuning.md", DOCS / "pictures" / "unseen.png"
RANDOM, BUILT_IN = DOCS / "results" / "unseen.json", DOCS / "results" / "unseen-built-in.json"
_LIMITER, _SEEDS = "self-tuning", 8
_PLACE = re.compile(r"(?s)(?<=<!-- unseen -->\n).*?(?=<!-- end -->)")


def score_built_in(results: UnseenResults) -> UnseenResults:
    """The limiter of these results on each built-in scenario that misses no job, for each seed."""
    servers, costs = {}, {}
    names = [name for name in scenario_names() if load_scenario(name).objective == "jobs"]
    for name, seed in product(names, range(_SEEDS)):
        scenario, label = load_scenario(name), f"{name}/{seed}"
        record = server_record(scenario, seed, results.jobs)
        servers[label] = record.model_copy(update={"description": name})
        policy = make_baseline(_LIMITER, scenario)
        costs[label] = cold_cost(scenario, policy, seed, results.jobs)
    (limiter,) = (policy for policy in results.policies if policy.name == _LIMITER)
    policies = [limiter.model_copy(update={"mean_jobs": costs})]
    return results.model_copy(
        update={"suite": "built-in", "servers": servers, "policies": policies}
    )


def _built_in_table(results: UnseenResults) -> Table:
    scores = defaultdict(list)
    for label, score in results.scores_by_server(results.policies[0]).items():
        scores[results.servers[label].description].append(score)
    rows = [
        [name, interval_text(geometric_mean(np.array(own))), score_text(max(own))]
        for name, own in scores.items()
    ]
    title = f"Its scores on the built-in scenarios, over {_SEEDS} seeds"
    return Table(title, ["Scenario", "Geometric mean", "Worst"], rows)


def page_text() -> str:
    """The page, with its marked place filled from the published results."""
    results = read_unseen(RANDOM)
    tables = [
        *(score_table(results, kind) for kind in results.kinds),
        _built_in_table(read_unseen(BUILT_IN)),
    ]
    filling = "".join(f"\n{markdown(table, '###')}" for table in tables) + "\n"
    return _PLACE.sub(lambda _: filling, PAGE.read_text(encoding="utf-8"))


def publish(folder: Path | None) -> None:
    """Replace the published results with any in this folder, and what is made from them."""
    if folder:
        results = read_unseen(folder / "results.json")
        if results.suite != REPORTED or _LIMITER not in (each.name for each in results.policies):
            raise InputError(f"{folder}: must hold the suite {REPORTED}, with {_LIMITER}")
        for path, content in ((BUILT_IN, score_built_in(results)), (RANDOM, results)):
            write_atomic(path, content.to_json(), overwrite=True)
    write_atomic(PAGE, page_text(), overwrite=True)
    write_atomic(PICTURE, scores_picture(read_unseen(RANDOM)), overwrite=True)
    publish_pages()


if __name__ == "__main__":
    try:
        publish(Path(sys.argv[1]) if sys.argv[1:] else None)
    except InputError as error:
        sys.exit(f"Error: {error}")
