"""Write the tables and the picture of the guide to measuring a server from the published results.

Usage: python scripts/publish_live.py [FOLDER ...]

The results in each folder first replace the published ones of the folder's name. The results page
and the README follow.
"""

import re
import sys
from collections.abc import Iterable
from pathlib import Path

from publishing.evidence import WORKLOADS
from publishing.pages import publish_pages
from sdlps_cli.live.experiment import RESULTS
from sdlps_cli.live.figure import comparison_picture
from sdlps_cli.live.report import conditions, table, warnings
from sdlps_cli.live.results import read_comparison
from sdlps_gym import InputError
from sdlps_gym.storage.files import write_atomic, write_json

DOCS = Path(__file__).parents[1] / "docs"
GUIDE = DOCS / "guides" / "measure-a-server.md"
_PICTURED = *WORKLOADS, "surge"
_PLACE = re.compile(r"(?s)(<!-- live: ([\w-]+) -->\n).*?(<!-- end -->)")


def _file(name: str) -> Path:
    return DOCS / "results" / f"live-{name}.json"


def _section(name: str) -> str:
    if not _file(name).exists():
        return "\nNo run is published. `make live` makes one, and puts its table here.\n\n"
    results = read_comparison(_file(name))
    headings, *rows = table(results)
    lines = (
        "| " + " | ".join(cells) + " |" for cells in (headings, ["---"] * len(headings), *rows)
    )
    notes = " ".join([conditions(results), f"Measured on {results.machine}.", *warnings(results)])
    return "\n" + "\n".join(lines) + f"\n\n{notes}\n\n"


def guide_text() -> str:
    """The guide, with each marked place filled from its published results."""
    return _PLACE.sub(
        lambda place: place[1] + _section(place[2]) + place[3],
        GUIDE.read_text(encoding="utf-8"),
    )


def publish(folders: Iterable[Path]) -> None:
    """Replace the published results with those in these folders, and what is made from them."""
    names = [place[2] for place in _PLACE.finditer(GUIDE.read_text(encoding="utf-8"))]
    for folder in folders:
        if folder.name not in names:
            raise InputError(f"{folder}: the guide has a place only for {', '.join(names)}")
        results = read_comparison(folder / RESULTS)
        write_json(_file(folder.name), results.model_dump(), overwrite=True)
    files = filter(Path.exists, map(_file, _PICTURED))
    picture = comparison_picture([read_comparison(file) for file in files])
    write_atomic(GUIDE, guide_text(), overwrite=True)
    write_atomic(DOCS / "pictures" / "a-real-server.png", picture, overwrite=True)
    publish_pages()


if __name__ == "__main__":
    try:
        publish(map(Path, sys.argv[1:]))
    except InputError as error:
        sys.exit(f"Error: {error}")
