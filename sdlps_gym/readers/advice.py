"""The only source of advice: an option is named once the file has been read with it."""

from collections.abc import Callable, Iterator
from itertools import islice
from typing import Annotated, Protocol, Self, TypeVar

from pydantic import BeforeValidator

from sdlps_gym.errors import InputError
from sdlps_gym.model.spec import Spec
from sdlps_gym.readers.numbers import DecimalMark
from sdlps_gym.readers.questions import Option, QuestionError
from sdlps_gym.readers.selection import Where
from sdlps_gym.readers.table import Table

_MOST_TRIED, _MOST_LISTED, _LONGEST = 40, 10, 4  # readings, and the options of one
_ROWS_TRIED, _FEWEST_TRIED = 5_000_000, 4  # A long file gets fewer trials.

ColumnChoice = Annotated[str, BeforeValidator(lambda n: str(n) if type(n) is int else n)]


class TableFormat(Spec):
    """The options that curves and logs share."""

    decimal: DecimalMark | None = None
    where: Where = ()
    skip_bad_rows: bool = False
    sheet: ColumnChoice | None = None

    def adding(self, option: Option) -> Self:
        """These options and one more."""
        column, _, value = str(option.value).partition("=")
        values = {"where": (*self.where, (column, value)), "skip_bad_rows": True}
        return self.model_copy(update={option.key: values.get(option.key, option.value)})


class RefusalError(InputError):
    """Why a ``table`` was not read, the ``readings`` that pass, and the ``plain`` file to write."""

    def __init__(self, cause: str, readings: list[str], plain: str, table: Table | None) -> None:
        super().__init__(cause)
        self.cause, self.readings, self.table = f"{cause.rstrip('.')}.", readings, table
        self.last_resort = f"If nothing else fits, write a CSV file with the columns {plain}."

    def __reduce__(self) -> tuple[type[InputError], tuple[str]]:
        return InputError, (str(self),)  # An open table cannot go to another process.

    def __str__(self) -> str:
        listing = self.table.listing() if self.table else ""
        cause = self.cause if listing in self.cause else f"{self.cause[:-1]}; {listing}."
        tried = f" Read with {'. With '.join(self.readings)}." if self.readings else ""
        return f"{cause}{tried} {self.last_resort}"


class _Result(Protocol):
    @property
    def figures(self) -> str: ...


Form = TypeVar("Form", bound=TableFormat)
Result = TypeVar("Result", bound=_Result)


def readings_that_pass(
    error: InputError, form: Form, attempt: Callable[[Form, bool], str], rows: int
) -> list[str]:
    """The error's options, and those that they lead to, under which ``attempt`` gives figures.

    It takes the options, and whether they are on trial. The files have so many ``rows``.
    """
    trials = iter(range(min(max(_ROWS_TRIED // (rows + 1), _FEWEST_TRIED), _MOST_TRIED)))

    def passing(error: InputError, form: Form, taken: tuple[Option, ...]) -> Iterator[str]:
        options = error.options[:_MOST_LISTED] if isinstance(error, QuestionError) else []
        # Advice does not overrule itself.
        settled = {each.key: each.value for each in taken if each.key != "where"}
        options = [each for each in options if settled.get(each.key, each.value) == each.value]
        for option, _ in zip(options if len(taken) < _LONGEST else (), trials, strict=False):
            tried, chain = form.adding(option), (*taken, option)
            try:
                figures = attempt(tried, not any(each.insists for each in chain))
            except InputError as further:
                yield from islice(passing(further, tried, chain), _MOST_LISTED // len(options))
            else:
                flags = " ".join(dict.fromkeys(map(str, chain)))
                provisos = dict.fromkeys(f", {each.proviso}" for each in chain if each.proviso)
                yield f"{flags}: {figures}{''.join(provisos)}"

    return list(dict.fromkeys(passing(error, form, ())))


def read_or_advise(
    table: Table, form: Form, read: Callable[[Table, Form], Result], plain: str
) -> Result:
    """What ``read`` makes of the table, or else a refusal with the readings that pass."""

    def attempt(tried: Form, on_trial: bool) -> str:
        return read(table.anew(tried.skip_bad_rows, on_trial).select(tried.where), tried).figures

    first = table.anew(form.skip_bad_rows)
    try:
        return read(first.select(form.where), form)
    except InputError as error:
        readings = readings_that_pass(error, form, attempt, table.most_rows)
        raise RefusalError(str(error), readings, plain, first) from None
