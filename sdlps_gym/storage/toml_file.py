"""TOML as people type and paste it, with errors that say how to mend the line."""

import contextlib
import json
import re
import tomllib
import unicodedata
from collections.abc import Callable, Collection
from typing import Any

from sdlps_gym.errors import InputError
from sdlps_gym.model.spec import FieldError
from sdlps_gym.storage.files import MEGABYTE, CodePageError, PathLike, read_text

_DEEPEST = 6  # tables within tables; no format has more
_LIST = re.compile(r"^[ \t]*\w+ *= *\[([\d,\s]*)\]", re.MULTILINE)
_HINTS = {
    r"=[^#\"']*\d,\d": "numbers take a decimal point and no thousands mark",
    "[\u201c\u201d\u2018\u2019]": "use straight quotation marks",
    r'"[^"]*\\': "write a path with / or between single quotation marks",
    r"= *[^\W\d]": "text needs quotation marks",
    r"^[^=[]*$": "a line is key = value or a [table]; start a title or a comment with #",
}
_NO_BREAK_SPACES = re.compile("[\u00a0\u202f]")


def read_toml(
    path: PathLike,
    *,
    max_bytes: int = 64 * MEGABYTE,
    check: Callable[[PathLike, str], None] | None = None,
) -> dict[str, Any]:
    """The content of a TOML file. ``check`` sees the path and the text first, and may refuse."""

    def read(code_page: bool) -> dict[str, Any]:
        text = read_text(path, max_bytes=max_bytes, code_page=code_page)
        if check:
            check(path, text)
        _check_lists(path, text)
        return _parse(path, text)

    try:
        return read(code_page=False)
    except CodePageError:
        # The code page does not matter if only comments depend on it.
        with contextlib.suppress(InputError):
            content = read(code_page=True)
            if json.dumps(content, ensure_ascii=False, default=str).isascii():
                return content
        raise


def standard_keys(
    table: dict[str, Any], keywords: Collection[str] = (), verbatim: Collection[str] = ()
) -> dict[str, Any]:
    """The table with its keys, and the values of the keys ``keywords``, in standard spelling.

    Whatever stands under a key of ``verbatim`` is left as it was written.
    """

    def standard(value: Any, path: str) -> Any:
        if path.count(".") > _DEEPEST:
            return value
        if isinstance(value, list) and any(isinstance(item, dict) for item in value):
            return [standard(item, f"{path[:-1]}[{n}].") for n, item in enumerate(value)]
        if not isinstance(value, dict):
            return value
        fields = {}
        for written, item in value.items():
            key = _spelling(written, "_")
            if key in fields:
                raise FieldError(path + key, "is given twice, in different spellings")
            if isinstance(item, str) and key in keywords:
                item = _spelling(item, "-")
            fields[key] = item if key in verbatim else standard(item, f"{path}{key}.")
        return fields

    return standard(table, "")


def _spelling(word: str, joiner: str) -> str:
    return re.sub(r"[-_\s]+", joiner, unicodedata.normalize("NFKC", word).strip().lower())


def _parse(path: PathLike, text: str) -> dict[str, Any]:
    try:
        try:
            return tomllib.loads(text)
        except tomllib.TOMLDecodeError:
            # Text copied from a web page brings no-break spaces.
            text = _NO_BREAK_SPACES.sub(" ", text)
            return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        place = re.fullmatch(r"(.*) \(at line (\d+), column \d+\)", str(error))
        if place is None:
            raise InputError(f"{path}: is not valid TOML: {error}") from None
        line = text.split("\n")[int(place[2]) - 1].strip()[:80]
        hints = (hint for sign, hint in _HINTS.items() if re.search(sign, line))
        cause = place[1] if place[1].startswith("Cannot") else next(hints, place[1])
        raise InputError(f"{path}, line {place[2]}: {line!r} is not valid TOML: {cause}") from None


def _check_lists(path: PathLike, text: str) -> None:
    """Refuse lists that would be parsed into nonsense."""
    for numbers in _LIST.finditer(text):
        commas = [item.strip(",").count(",") for item in numbers[1].split()]
        if commas.count(1) > 1 and max(commas) == 1:
            line = text.count("\n", 0, numbers.start()) + 1
            raise InputError(
                f"{path}, line {line}: [{numbers[1].strip()[:40]}] seems to have decimal commas; "
                "write decimal points, and a space after each comma between numbers"
            )
