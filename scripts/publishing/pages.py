"""The pages, from the templates beside this file, and their writing."""

import re
from pathlib import Path

import jinja2

from publishing.dots import image
from publishing.evidence import NEAR, RESULTS, ROOT, Evidence
from publishing.phrases import Phrases
from publishing.plots import plots
from sdlps_cli.benchmark import Results
from sdlps_gym.storage.files import write_atomic

_ANSWERS = re.compile(r"(?s)(?<=<!-- answers -->\n).*?(?=<!-- end -->)")


def texts(evidence: Evidence) -> dict[str, str]:
    """The text of each file that shows this evidence, by its path in the checkout."""
    templates = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        keep_trailing_newline=True,
        undefined=jinja2.StrictUndefined,
    )
    page, answers = (
        templates.get_template(name).render(say=Phrases(evidence), on=evidence, near=f"{NEAR:.0%}")
        for name in ("results.md", "answers.md")
    )
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    return {
        RESULTS: evidence.full.to_json(),
        "docs/results.md": page,
        "README.md": _ANSWERS.sub(lambda _: f"\n{answers}\n", readme),
    }


def publish_pages(full: Results | None = None) -> None:
    """Bring the pages and plots into step with the published results, or with a new full suite."""
    evidence = Evidence.read(full)
    images = {name: image(plot) for name, plot in plots(evidence).items()}
    files: dict[str, str | bytes] = {**texts(evidence), **images}
    for name, content in files.items():
        write_atomic(ROOT / name, content, overwrite=True)
