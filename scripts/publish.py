"""Publish results under docs/results, redraw every plot and picture, and fill in every finding.

Each FOLDER holds the suite full, goodput, tail, llm, unseen or overload, or a live run, which goes
by the folder's name. With no folder this only redraws. The findings are in publishing/findings.
"""

import argparse
import sys
from pathlib import Path

from publishing.dots import image
from publishing.evidence import ROOT, Evidence
from publishing.pages import filled, marked_pages
from publishing.pictures import draw_agent, pictures
from publishing.plots import plots
from publishing.storing import store, store_labels
from sdlps_gym import InputError
from sdlps_gym.storage.files import write_atomic


def redraw() -> None:
    """Bring the images and the pages into step with the published results.

    The images come first, since a finding that fails is rewritten from them.
    """
    evidence = Evidence.read()
    images = {name: image(plot) for name, plot in plots(evidence).items()} | pictures(evidence)
    for name, content in images.items():
        write_atomic(ROOT / name, content, overwrite=True)
    for page, text in filled(marked_pages(), evidence).items():
        write_atomic(page, text, overwrite=True)


def main(arguments: list[str] | None = None) -> None:
    """Store what the command line names, and redraw."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="*", type=Path, metavar="FOLDER")
    parser.add_argument("--only", nargs="+", metavar="LABEL", help="run these; keep the others")
    parser.add_argument("--runs", type=Path, default="runs/agents", help="where agents are kept")
    parser.add_argument("--workers", type=int, help="local processes")
    parser.add_argument("--quick", action="store_true", help="keep the pretrained agent's pictures")
    given = parser.parse_args(arguments)
    if given.workers is not None and given.workers < 1:
        parser.error("--workers must be at least 1")
    if given.only and len(given.folders) != 1:
        parser.error("--only needs one folder, before it")
    if given.only:
        store_labels(given.folders[0], given.only, given.runs, given.workers)
    else:
        store(given.folders)
    redraw()
    if not given.quick:
        draw_agent()


if __name__ == "__main__":
    try:
        main()
    except InputError as error:
        sys.exit(f"Error: {error}")
