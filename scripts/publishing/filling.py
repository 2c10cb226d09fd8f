"""A finding's text, with its figures filled in and its claims checked."""

from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from statistics import median

import jinja2
from jinja2 import nodes
from jinja2.ext import Extension
from jinja2.parser import Parser

from publishing.evidence import (
    CHANGING,
    LIMITERS,
    NO_LIMIT,
    STATIC,
    WATERMARK,
    WORKLOADS,
    Evidence,
)
from publishing.figures.benchmarks import Full, Goodput, Llm, Tail
from publishing.figures.live import Live, Run
from publishing.figures.servers import Servers, built_in_table
from sdlps_cli.formatting import share_text, significant, with_interval
from sdlps_cli.report.formats import Table, markdown
from sdlps_cli.results.statistics import Difference
from sdlps_cli.results.summary import ENOUGH
from sdlps_cli.unseen.records import HINDSIGHT, RUNAWAY
from sdlps_cli.unseen.statistics import NEAR
from sdlps_cli.unseen.tables import interval_text, score_text, servers_text
from sdlps_gym import InputError

FINDINGS = Path(__file__).parent / "findings"


class _UnpublishedError(jinja2.TemplateRuntimeError):
    """A finding needs results that are not there. The message stands in its place."""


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


def _signed(change: Difference, places: int = 1) -> str:
    """With its sign, and its interval unless it is exact."""
    interval = f" ± {100 * change.half_width:.{places}f}" if change.half_width else ""
    return f"{100 * change.value:+z.{places}f}{interval}%"


def _millions(counts: Iterable[float]) -> str:
    return _ends(counts, lambda count: significant(count / 1e6, 2)) + " million"


def _names(names: Iterable[str]) -> str:
    return ", ".join(f"`{name}`" for name in names)


def _table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    return markdown(Table("", headings, [[*map(str, row)] for row in rows]), escape=False)


def _figures(evidence: Evidence) -> dict[str, object]:
    def unpublished(command: str) -> jinja2.Undefined:
        words = f"No run is published. `{command}` makes one."
        return jinja2.StrictUndefined(words, exc=_UnpublishedError)

    goodput, overload = evidence.goodput, evidence.overload
    return {
        "full": Full(evidence.full),
        "goodput": Goodput(goodput) if goodput else unpublished("make goodput"),
        "tail": Tail(evidence.tail) if evidence.tail else unpublished("make tail"),
        "llm": Llm(evidence.llm) if evidence.llm else unpublished("make llm"),
        "unseen": Servers(evidence.unseen),
        "built_in": built_in_table(evidence.built_in),
        "overload": Servers(overload) if overload else unpublished("make overload"),
        "live": Live([evidence.live[name] for name in WORKLOADS]),
        "surge": unpublished("make live"),
        "stand_in": unpublished("sdlps live"),
        **{name.replace("-", "_"): Run(each) for name, each in evidence.live.items()},
    }


def fill(name: str, evidence: Evidence) -> str:
    """The text of this finding. It is an error if the evidence does not bear it out."""
    path = FINDINGS / f"{name}.md"
    if not path.is_file():
        raise InputError(f"{path}: there is no such finding")
    templates = jinja2.Environment(
        extensions=[_Claims, "jinja2.ext.do"], trim_blocks=True, undefined=jinja2.StrictUndefined
    )
    templates.filters.update(
        percent=_percent,
        span=_span,
        size=_size,
        millions=_millions,
        names=_names,
        median=median,
        significant=significant,
        share=lambda figure: share_text(*figure),
        signed=_signed,
        score=score_text,
        servers=servers_text,
        interval=interval_text,
        estimate=lambda figure: with_interval(*figure),
        markdown=lambda table: markdown(table, "###"),
    )
    try:
        text = templates.from_string(path.read_text(encoding="utf-8")).render(
            **_figures(evidence),
            table=_table,
            paper=evidence.full.paper,
            fixed=evidence.full.fixed,
            changing=CHANGING,
            STATIC=STATIC,
            NO_LIMIT=NO_LIMIT,
            WATERMARK=WATERMARK,
            LIMITERS=LIMITERS,
            NEAR=NEAR,
            RUNAWAY=RUNAWAY,
            HINDSIGHT=HINDSIGHT,
            ENOUGH=ENOUGH,
        )
    except _UnpublishedError as error:
        return str(error)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return text.strip()
