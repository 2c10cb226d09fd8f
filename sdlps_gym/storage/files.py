"""Reading text as people save it, and writing results so that nothing is lost."""

import codecs
import contextlib
import gzip
import io
import json
import os
import re
import uuid
import zlib
from pathlib import Path
from typing import Any

from sdlps_gym.errors import InputError

PathLike = str | os.PathLike[str]
MEGABYTE = 1_000_000
MAX_JSON_BYTES = 256 * MEGABYTE

# UTF-32 comes first: its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_NOT_TEXT = {
    b"PK\x03\x04": "a workbook or a ZIP archive; save or unpack it as text",
    b"\xd0\xcf\x11\xe0": "an old or encrypted workbook; save it as CSV",
    b"\x1f\x8b": "compressed twice; unpack it first",
    b"BZh91AY": "compressed with bzip2; unpack it first",
    b"\xfd7zXZ": "compressed with xz; unpack it first",
    b"\x28\xb5\x2f\xfd": "compressed with zstd; unpack it first",
}


class CodePageError(InputError):
    """A file is in a legacy code page, and its bytes do not say which."""


def read_text(path: PathLike, *, max_bytes: int, code_page: bool = False) -> str:
    """The text of a UTF-8, UTF-16 or UTF-32 file, with plain newlines and no byte-order mark.

    Any other text is refused, unless ``code_page`` lets it be read as Windows-1252. That is for
    callers whose results depend only on the ASCII characters.
    """
    return decode_text(path, read_bytes(path, max_bytes=max_bytes), code_page=code_page)


def decode_text(path: PathLike, data: bytes, *, code_page: bool = False) -> str:
    """What ``read_text`` makes of these bytes of the file ``path``."""
    for start, kind in _NOT_TEXT.items():
        if data.startswith(start):
            raise InputError(f"{path}: is {kind}")
    encoding = _encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding != "utf-8" or b"\0" in data:
            raise InputError(f"{path}: is damaged, or is not a text file") from None
        if not code_page:
            line = data.count(b"\n", 0, error.start) + 1
            raise CodePageError(
                f"{path}, line {line}: byte {data[error.start]:#04x} is not UTF-8; "
                "save the file as UTF-8"
            ) from None
        text = data.decode("cp1252", errors="replace")
    if "\0" in text:
        raise InputError(f"{path}: is damaged, or is not a text file: it holds zero bytes")
    # Ctrl-Z is the end-of-file mark that `copy` leaves on Windows.
    text = text.lstrip("\ufeff").removesuffix("\x1a")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if text.startswith("```"):  # Copied from a web page with its code fence.
        text = re.sub(r"(?m)^```\w* *$", "", text)
    return text


def read_bytes(path: PathLike, *, max_bytes: int) -> bytes:
    """The content of a file, unpacked if it is compressed with gzip."""
    try:
        with Path(path).open("rb") as file:
            if os.fstat(file.fileno()).st_size > max_bytes:
                raise too_large(path, max_bytes)
            packed = file.peek(2).startswith(b"\x1f\x8b")
            # Neither a pipe nor gzip reports a size, so the read is bounded too.
            data = _read_up_to(gzip.GzipFile(fileobj=file) if packed else file, max_bytes)
    except FileNotFoundError:
        raise InputError(f"{path}: no such file") from None
    except (gzip.BadGzipFile, EOFError, zlib.error):
        raise InputError(f"{path}: is compressed with gzip, but damaged or cut short") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    if data is None:
        raise too_large(path, max_bytes, unpacked=packed)
    return data


def _read_up_to(file: io.BufferedIOBase, max_bytes: int) -> bytes | None:
    data = io.BytesIO()
    while part := file.read(MEGABYTE):
        if data.tell() + len(part) > max_bytes:
            return None
        data.write(part)
    return data.getvalue()


def too_large(path: PathLike, max_bytes: int, *, unpacked: bool = False) -> InputError:
    """The error for a file beyond its limit."""
    limit = f"the limit of {max_bytes / MEGABYTE:g} MB"
    return InputError(f"{path}: is larger than {limit}{' once unpacked' * unpacked}")


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero half of each Latin character.
    even, odd = data[0:1000:2].count(0), data[1:1000:2].count(0)
    if max(even, odd) > min(len(data), 1000) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"


def refuse_existing(path: PathLike, overwrite: bool) -> None:
    """Fail now if writing the file ``path`` later would; call it before long work."""
    target = Path(path)
    if target.exists() and not target.is_file():
        raise InputError(f"{path}: is a folder or a device, not a file that can be replaced")
    if target.exists() and not overwrite:
        raise InputError(f"{path}: already exists; --force (overwrite=True in Python) replaces it")
    nearest = next((parent for parent in target.parents if parent.exists()), None)
    if nearest is not None and not nearest.is_dir():
        raise InputError(f"{path}: cannot be written: {nearest} is not a folder")


def write_atomic(path: PathLike, content: str | bytes, *, overwrite: bool = False) -> None:
    """Write the whole file or leave things as they were. Text is UTF-8; parents are created."""
    refuse_existing(path, overwrite)
    target = Path(path).resolve()
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with draft.open("xb") as file:
            file.write(content.encode(errors="replace") if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        if not overwrite:
            # Unlike a rename, a link fails if another process has taken the name meanwhile.
            with contextlib.suppress(OSError):
                os.link(draft, target)
                return
            refuse_existing(path, overwrite)  # If the name is free, the disk has no hard links.
        draft.replace(target)
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from None
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def write_json(path: PathLike, content: Any, *, overwrite: bool = False) -> None:
    """Write strict, indented JSON atomically."""
    text = json.dumps(content, indent=2, ensure_ascii=False, allow_nan=False)
    write_atomic(path, text + "\n", overwrite=overwrite)


def read_versioned_json(
    path: PathLike, format: str, newest_version: int, *, max_bytes: int = MAX_JSON_BYTES
) -> dict[str, Any]:
    """A JSON object that has this ``format`` name and a version that this release can read."""
    text = read_text(path, max_bytes=max_bytes)
    if not text.strip():
        raise InputError(f"{path}: is empty")
    try:
        content = json.loads(text, object_pairs_hook=_unique_keys)
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, line {error.lineno}: is not valid JSON: {error.msg}") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: is not valid JSON: {error}") from None
    header = content if isinstance(content, dict) else {}
    check_format(path, header.get("format"), header.get("version"), format, newest_version)
    return header


def _unique_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    content: dict[str, Any] = {}
    for key, value in pairs:
        if key in content:
            raise ValueError(f"the key {key!r} is given twice")
        content[key] = value
    return content


def check_format(path: PathLike, name: Any, version: Any, format: str, newest_version: int) -> None:
    """Refuse a file whose ``name`` is not ``format``, or whose ``version`` cannot be read."""
    if not isinstance(name, str) or name.strip().lower() != format:
        found = "it names no format" if name is None else f"its format is {name!r:.60}"
        raise InputError(f"{path}: is not a file of format {format!r}: {found}")
    if type(version) not in (int, float) or not (version >= 1 and version % 1 == 0):
        raise InputError(f"{path}: version: must be a whole number from 1, not {version!r:.60}")
    if version > newest_version:
        raise InputError(
            f"{path}: has version {int(version)} of the format {format!r}, and this release "
            f"reads up to version {newest_version}; upgrade sdlps-gym"
        )


def spreadsheet_safe(text: str) -> str:
    """``text`` for a CSV cell, behind an apostrophe if a spreadsheet would run it as a formula."""
    risky = text.startswith(("\t", "\r")) or text.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{text}" if risky else text
