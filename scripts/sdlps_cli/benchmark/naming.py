"""A row under the user's own label: one policy, or several training seeds of one model."""

import glob
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any, Self

from pydantic import Field, field_validator, model_validator

from sdlps_baselines.registry import is_baseline
from sdlps_gym import InputError
from sdlps_gym.model.spec import FieldError, Spec

_PATH_END = re.compile(r",\s*\w+=|(?<=\.py):")  # A model's options, or a factory's name, follow.


class Named(Spec):
    """The row ``label``. Several names in ``policy`` are the training seeds of one model.

    A path may have wildcards, and then stands for every file or folder that matches it.
    """

    label: str
    policy: tuple[str, ...] = Field(min_length=1)

    @field_validator("policy", mode="before")
    @classmethod
    def _accept_one(cls, names: Any) -> Any:
        return (names,) if isinstance(names, str) else names

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not self.label.strip():
            raise FieldError("label", "is empty")
        if not all(self.policy):
            raise FieldError("policy", f"is missing for {self.label!r}")
        if is_baseline(self.label) and self.policy != (self.label,):
            raise FieldError("label", f"{self.label!r} is the name of a baseline; choose another")
        return self


def _path(name: str) -> str:
    return _PATH_END.split(name, maxsplit=1)[0]


def _exists(path: Path) -> bool:
    try:
        return path.exists()
    except OSError:  # such as a name that is too long
        return False


def split_label(text: str, folder: Path = Path()) -> tuple[str | None, str]:
    """The label, if any, and the policy of ``LABEL=POLICY``.

    An equals sign in a model's options, or in a path from here or from ``folder``, starts no label.
    """
    label, found, name = text.partition("=")
    paths = [_path(text), *([label.rpartition("/")[0] + "/"] if "/" in label else [])]
    is_path = any(_exists(base / path) for base in (folder, Path()) for path in paths)
    return (
        (label.strip(), name.strip()) if found and not ("," in label or is_path) else (None, text)
    )


def as_entry(given: Any) -> str | Named:
    """A policy's plain name, or what ``LABEL=POLICY`` or the fields of ``Named`` describe."""
    if isinstance(given, str):
        label, name = split_label(given)
        return given if label is None else Named.from_dict({"label": label, "policy": name})
    if not isinstance(given, dict | Named):
        raise ValueError(f"must be a name, or a table with label and policy, not {given!r:.60}")
    return Named.from_dict(dict(given))


def matches(name: str, folder: Path = Path()) -> list[str]:
    """The names that a path with wildcards stands for, from ``folder``; otherwise none."""
    path = _path(name)
    if not re.search(r"[*?[]", path) or _exists(folder / path):
        return []
    found = sorted(glob.glob(path, root_dir=folder))  # noqa: PTH207
    return [each + name.removeprefix(path) for each in found]


def _expanded(name: str) -> list[str]:
    found, path = matches(name), _path(name)
    if not found and re.search(r"[*?]", path) and not _exists(Path(path)):
        raise InputError(f"policies: no file or folder matches {path}")
    return found or [name]


def rows_of(entries: Iterable[str | Named]) -> dict[str, list[str]]:
    """The policies of each row, by label. A policy that is given a label loses its plain row."""
    entries = list(dict.fromkeys(entries))
    named: dict[str, list[str]] = {}
    for entry in entries:
        if isinstance(entry, Named):
            named.setdefault(entry.label, []).extend(n for p in entry.policy for n in _expanded(p))
    renamed = {names[0]: label for label, names in named.items() if len(names) == 1}
    rows: dict[str, list[str]] = {}
    for entry in entries:
        if isinstance(entry, Named) or entry in renamed:
            label = entry.label if isinstance(entry, Named) else renamed[entry]
            rows[label] = named[label]
        elif entry in named:
            raise InputError(f"policies: {entry!r} is both a policy and another's label")
        elif matches(entry):
            raise InputError(f"policies: to pool the seeds in {entry}, label it: LABEL={entry}")
        else:
            rows[entry] = [entry]
    return rows
