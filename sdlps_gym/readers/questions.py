"""What a check raises when options could settle its doubt. They are tried before they are shown."""

import shlex
from collections.abc import Iterable
from typing import NamedTuple

from sdlps_gym.errors import InputError


class Option(NamedTuple):
    """An option of ``sdlps fit``, which is right only under its ``proviso``.

    One that ``insists`` overrules a check. Any other has to pass them all.
    """

    key: str
    value: str | float = ""
    proviso: str = ""
    insists: bool = False

    def __str__(self) -> str:
        return (
            f"--{self.key.replace('_', '-')} {self.value and shlex.quote(str(self.value))}".rstrip()
        )


class QuestionError(InputError):
    """A cause to stop, and the ``options`` that are worth trying."""

    def __init__(self, cause: str, options: Iterable[Option] = ()) -> None:
        super().__init__(cause)
        self.options = list(options)
