"""A finding's text, with its figures filled in and its claims checked."""

from collections.abc import Callable, Iterable
from pathlib import Path
from statistics import median

import jinja2
from jinja2 import nodes
from jinja2.ext import Extension
from jinja2.parser import Parser

from publishing.evidence import CHANGING, LIMITERS, NEAR, PRODUCTION, STATIC, Evidence
from publishing.figures import Full, Live, Unseen
from sdlps_cli.formatting import significant
from sdlps_cli.results.statistics import Difference
from sdlps_cli.results.summary import ENOUGH
from sdlps_gym import InputError

FINDINGS = Path(__file__).parent / "findings"


class _Claims(Extension):
    """The tag ``{% claim CONDITION %}``, which prints nothing, and refuses a false condition."""

    tags = {"claim"}  # noqa: RUF012

    def parse(self, parser: Parser) -> nodes.Node:
        line = next(parser.stream).lineno
        check = self.call_method("_check", [parser.parse_expression(), nodes.Const(line)])
        return nodes.Output([check], lineno=line)

    def _check(self, holds: object, line: int) -> str:
        if not holds:
            raise InputError(f"the claim on line {line} no longer holds")
        return ""


def _percent(share: float, places: int = 1) -> str:
    return f"{share:z.{places}%}"


def _ends(values: Iterable[float], text: Callable[[float], str]) -> str:
    ordered = sorted(values)
    return " to ".join(dict.fromkeys((text(ordered[0]), text(ordered[-1]))))


def _span(shares: Iterable[float], places: int = 1) -> str:
    return _ends(shares, lambda share: _percent(share, places))


def _size(change: Difference, places: int = 1) -> str:
    """With its interval and no sign: a claim beside it says which way it goes."""
    return f"{100 * abs(change.value):.{places}f} ± {_percent(change.half_width, places)}"


def _millions(counts: Iterable[float]) -> str:
    return _ends(counts, lambda count: significant(count / 1e6, 2)) + " million"


def _names(names: Iterable[str]) -> str:
    return ", ".join(f"`{name}`" for name in names)


def fill(name: str, evidence: Evidence) -> str:
    """The text of this finding. It is an error if the evidence does not bear it out."""
    path = FINDINGS / f"{name}.md"
    if not path.is_file():
        raise InputError(f"{path}: there is no such finding")
    templates = jinja2.Environment(
        extensions=[_Claims], trim_blocks=True, undefined=jinja2.StrictUndefined
    )
    templates.filters.update(
        percent=_percent,
        span=_span,
        size=_size,
        millions=_millions,
        names=_names,
        median=median,
        significant=significant,
    )
    try:
        text = templates.from_string(path.read_text(encoding="utf-8")).render(
            full=Full(evidence),
            unseen=Unseen(evidence.unseen),
            live=Live(evidence.workloads),
            paper=evidence.paper,
            fixed=evidence.fixed,
            changing=CHANGING,
            STATIC=STATIC,
            LIMITERS=LIMITERS,
            PRODUCTION=PRODUCTION,
            NEAR=NEAR,
            ENOUGH=ENOUGH,
        )
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return text.strip()
