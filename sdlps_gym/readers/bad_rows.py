"""Rows that cannot be read: an error, unless the user lets a few be left out."""

from collections.abc import Collection

from sdlps_gym.errors import InputError

MOST_BAD_SHARE = 0.05
_MOST_NAMED = 20
_OPTION = "--skip-bad-rows (the key skip_bad_rows in a scenario file)"


class RowError(InputError):
    """A fault of the rows on these ``lines``, rather than of the table. It describes the first."""

    def __init__(self, message: str, lines: Collection[int]) -> None:
        super().__init__(message)
        self.lines = lines


class BadRows:
    """The bad rows of one table. ``skip`` is None where leaving rows out is never right.

    They are gathered even if ``skip`` is False, since it is advised only where it would work.
    """

    def __init__(self, skip: bool | None) -> None:
        self.skip = skip
        self.lines: set[int] = set()
        self.first = ""

    def add(self, error: RowError, rows: int) -> None:
        """Take note of the error's rows, unless they are too many for a table of ``rows`` rows."""
        self.first = self.first or str(error)
        self.lines.update(error.lines)
        if self.skip is None:
            raise InputError(self.first) from None
        self._check(rows)

    def _check(self, rows: int) -> None:
        if len(self.lines) > max(MOST_BAD_SHARE * rows, 1):
            limit = f", and --skip-bad-rows leaves out at most {MOST_BAD_SHARE:.0%} of them, or one"
            count = f"at least {len(self.lines):,} rows are bad"
            raise InputError(f"{self.first}; {count}{limit if self.skip else ''}") from None

    def leave_out(self, rows: int, place: str) -> str:
        """Which of ``rows`` rows are left out, if they may be. ``place`` is the word for a line."""
        self._check(rows)
        if not self.skip:
            raise InputError(f"{self.first}; {_OPTION} leaves such rows out")
        count, many = len(self.lines), "s" * (len(self.lines) > 1)
        named = ", ".join(map(str, sorted(self.lines)[:_MOST_NAMED]))
        more = f" and {count - _MOST_NAMED:,} more" * (count > _MOST_NAMED)
        return f"--skip-bad-rows left out {count:,} bad row{many}: {place}{many} {named}{more}."
