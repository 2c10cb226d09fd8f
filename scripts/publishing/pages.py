"""The marked places of the README and the docs."""

import re
from pathlib import Path

from publishing.evidence import ROOT, Evidence
from publishing.filling import fill
from sdlps_gym import InputError

# A place stops at the next comment of any kind, so that a lost end cannot swallow other text.
PLACE = re.compile(r"(?s)<!-- finding: ([a-z0-9-]+) -->(.*?)(<!--.*?-->|\Z)")
_END = "<!-- end -->"


def marked_pages() -> list[Path]:
    """The pages that have a place for a finding."""
    pages = ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))
    return [page for page in pages if PLACE.search(page.read_text(encoding="utf-8"))]


def filled(pages: list[Path], evidence: Evidence) -> dict[Path, str]:
    """Each page with its places filled. The error names every finding that cannot be.

    A place whose opening mark ends its line holds paragraphs; any other continues one, or an item.
    """
    faults = []

    def refill(place: re.Match[str]) -> str:
        name, old, end = place.groups()
        try:
            if end != _END:
                raise InputError(f"a place for the finding {name} lacks its {_END}")
            text = fill(name, evidence)
        except InputError as error:
            faults.append(str(error))
            return place[0]
        body = f"\n\n{text}\n\n" if old.startswith("\n") else text.replace("\n", "\n  ")
        return f"<!-- finding: {name} -->{body}{_END}"

    texts = {page: PLACE.sub(refill, page.read_text(encoding="utf-8")) for page in pages}
    if faults:
        advice = "Mend these, and then run: python scripts/publish.py"
        raise InputError("\n".join(("No finding was filled in.", *dict.fromkeys(faults), advice)))
    return texts
