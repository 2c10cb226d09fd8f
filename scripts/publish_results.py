"""Publish the full suite's results, with the plots and the findings that are made from them.

Usage: python scripts/publish_results.py runs/full [--only LABEL ...]

With the folder docs/results, it draws the published results again. The findings' words are in
``publishing/findings``.
"""

import argparse
import sys
from pathlib import Path

from publishing.evidence import RESULTS, ROOT
from publishing.pages import publish_pages
from sdlps_cli import console
from sdlps_cli.benchmark import load_suite, read_results
from sdlps_cli.benchmark.updating import update_results
from sdlps_gym import InputError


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
                read_results(ROOT / RESULTS),
                load_suite("full"),
                given.only,
                given.folder,
                runs=given.runs,
                workers=given.workers,
                progress=progress,
            )
    else:
        results = read_results(given.folder / "results.json")
    if results.suite != "full":
        raise InputError(f"{given.folder}: must hold the suite full, not {results.suite}")
    publish_pages(results)


if __name__ == "__main__":
    try:
        main()
    except InputError as error:
        sys.exit(str(error))
