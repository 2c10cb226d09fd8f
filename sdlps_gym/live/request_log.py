"""The gate's log: a row of CSV for each request, which ``sdlps fit --log`` reads."""

import errno
import logging
import os
import time
from contextlib import suppress
from pathlib import Path

from sdlps_gym.errors import InputError
from sdlps_gym.storage.files import PathLike

VERSION = 1
_HEADER = b"time,waiting_time,latency,outcome,request_size,format_version\n"
_LONGEST_ROW = 4096  # bytes


class RequestLogWriter:
    """Appends whole rows, so that a restarted service continues its log and a crash loses none."""

    def __init__(self, path: PathLike, now: float, logger: logging.Logger) -> None:
        self._path, self._epoch, self._logger = Path(path), time.time() - now, logger
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            self._file = self._path.open("a+b", buffering=0)
            self._file.seek(0)
            if is_log := _HEADER.startswith(self._file.read(len(_HEADER))):
                self._mend()
        except OSError as error:
            raise InputError(f"{path}: cannot be written: {error.strerror}") from None
        if not is_log:
            self.close()
            raise InputError(f"{path}: exists and is not a gate's log; choose another file")

    def write(
        self, arrived: float, admitted: float, ended: float, outcome: str, size: float | None
    ) -> None:
        """Add a row. If that fails, the log ends there and the requests go on."""
        if self._file.closed:
            return
        try:
            times = f"{self._epoch + arrived:.6f},{admitted - arrived:.6f},{ended - admitted:.6f}"
            work = "" if size is None else f"{float(size):.10g}"
            self._append(f"{times},{outcome},{work},{VERSION}\n".encode())
        except (OSError, TypeError, ValueError) as error:
            self._logger.error("%s: the request log ends here: %s", self._path, error)
            self.close()

    def _append(self, row: bytes) -> None:
        if (written := self._file.write(row)) < len(row):
            self._file.truncate(self._file.tell() - written)
            raise OSError(errno.ENOSPC, "there was no room for a whole row")

    def _mend(self) -> None:
        """End with a whole row, whatever a crash has left."""
        size = self._file.seek(0, os.SEEK_END)
        self._file.seek(max(size - _LONGEST_ROW, 0))
        torn = self._file.read(min(size, _LONGEST_ROW)).rpartition(b"\n")[2]
        if torn.count(b",") == _HEADER.count(b",") and torn[-1:].isdigit():
            self._append(b"\n")
        elif torn:
            size = self._file.truncate(size - len(torn))
        if not size:
            self._append(_HEADER)

    def close(self) -> None:
        """Write no more."""
        with suppress(OSError):
            self._file.close()
