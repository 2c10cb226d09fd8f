"""Rows that cannot be read: an error, unless the user lets a few be left out."""

from collections.abc import Collection

from sdlps_gym.errors import InputError
from sdlps_gym.readers.questions import Option, QuestionError

MOST_BAD_SHARE = 0.05
_MOST_NAMED = 20


class RowError(QuestionError):
    """A fault of the rows on these ``lines``, rather than of the table. It describes the first."""

    def __init__(self, message: str, lines: Collection[int] = ()) -> None:
        super().__init__(message, [Option("skip_bad_rows")])
        self.lines = lines


class BadRows:
    """The bad rows of one table, if the user has said to ``skip`` them."""

    def __init__(self, skip: bool) -> None:
        self.skip, self.lines, self.first = skip, set[int](), ""

    def add(self, error: RowError, rows: int) -> None:
        """Leave out the error's rows, unless they are too many for a table of ``rows`` rows."""
        if not self.skip:
            raise error
        self.first = self.first or str(error)
        self.lines.update(error.lines)
        self._check(rows)

    def _check(self, rows: int) -> None:
        if len(self.lines) > max(MOST_BAD_SHARE * rows, 1):
            raise InputError(
                f"{self.first}; at least {len(self.lines):,} rows are bad, and --skip-bad-rows "
                f"leaves out at most {MOST_BAD_SHARE:.0%} of them, or one"
            ) from None

    def left_out(self, rows: int, place: str) -> str:
        """Which of ``rows`` rows are left out. ``place`` is the word for a line."""
        self._check(rows)
        count, many = len(self.lines), "s" * (len(self.lines) > 1)
        named = ", ".join(map(str, sorted(self.lines)[:_MOST_NAMED]))
        more = f" and {count - _MOST_NAMED:,} more" * (count > _MOST_NAMED)
        return f"--skip-bad-rows left out {count:,} bad row{many}: {place}{many} {named}{more}."
