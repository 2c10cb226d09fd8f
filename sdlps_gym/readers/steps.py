"""The table of ``llama-batched-bench``: how long a batch takes to read prompts and make tokens."""

from dataclasses import dataclass, replace

import numpy as np

from sdlps_gym.arrays import Floats
from sdlps_gym.errors import InputError
from sdlps_gym.readers.advice import TableFormat, read_or_advise
from sdlps_gym.readers.column import Column
from sdlps_gym.readers.numbers import read_numbers
from sdlps_gym.readers.table import Table
from sdlps_gym.readers.units import SECONDS, time_unit_of

# The headings of the tool's Markdown table, each with its key in the tool's JSON Lines.
_NEEDED = ("PP",), ("TG",), ("B", "pl"), ("T_PP",), ("T_TG",)
_SPEEDS = ("S_PP t/s", "speed_pp"), ("S_TG t/s", "speed_tg")
STEP_NAMES = "T_PP", "T_TG"
PLAIN_STEPS = (
    "PP,TG,B,T_PP,T_TG: a row for each batch of B requests, with the tokens of one prompt and of "
    "one output, and the seconds to read all prompts and to make all outputs"
)
_ROUNDING, _SLACK = 0.001, 0.02  # of a time, in its own unit and as a share


@dataclass(frozen=True)
class StepTimes:
    """For each batch, its ``jobs``, each one's ``prompt``, and the mean tokens that they ``held``.

    ``step`` is the seconds to make one token for every job, and ``reading`` to read one token.
    """

    jobs: Floats
    prompt: Floats
    held: Floats
    step: Floats
    reading: Floats
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    @property
    def figures(self) -> str:
        """What tells this reading of a file from another."""
        return f"{self.jobs.size:,} batches of {self.jobs.min():g} to {self.jobs.max():g} requests"


def has_steps(table: Table) -> bool:
    """Whether a table has the tool's columns."""
    return all(table.find(names) is not None for names in _NEEDED)


def read_steps(table: Table, form: TableFormat) -> StepTimes:
    """The batches in a table."""
    return read_or_advise(table, form, _read, PLAIN_STEPS)


def _read(table: Table, form: TableFormat) -> StepTimes:
    found = [table.find(names) for names in (*_NEEDED, *_SPEEDS)]
    if missing := [names[0] for names, n in zip(_NEEDED, found, strict=False) if n is None]:
        raise InputError(
            f"{table.path}: with --memory, the curve must be the table of llama-batched-bench, "
            f"but it has no column {' or '.join(map(repr, missing))}"
        )
    chosen = [n for n in found if n is not None]

    def parse(columns: list[Column]) -> StepTimes:
        numbers = [read_numbers(column, form.decimal) for column in columns]
        for place, (column, values) in enumerate(zip(columns, numbers, strict=True)):
            column.require(values > 0, "must be above zero")
            column.require((values % 1 == 0) | (place > 2), "is not a whole number")
        prompt, made, jobs = numbers[:3]
        times = []
        for tokens, place, speed in zip((prompt, made), (3, 4), found[5:], strict=True):
            unit = SECONDS[time_unit_of(columns[place].name) or "s"]
            times.append(numbers[place] * unit / tokens)
            if speed is not None:
                implied = jobs * tokens / numbers[chosen.index(speed)] / unit
                _check_speed(columns[place], numbers[place], implied, table.names[speed])
        return StepTimes(jobs, prompt, jobs * (prompt + made / 2), times[1], times[0] / jobs)

    steps = table.read(chosen, parse)
    if np.unique(steps.jobs).size < 2:
        raise InputError(f"{table.path}: needs batches of two or more sizes; vary -npl")
    table.notes.append(f"{table.path}: is read as the table of llama-batched-bench.")
    return replace(steps, notes=tuple(table.notes), warnings=tuple(table.warnings))


def _check_speed(column: Column, times: Floats, implied: Floats, speed: str) -> None:
    """The tool gives each time twice, the second time as a speed."""
    agree = abs(times - implied) <= _ROUNDING + _SLACK * times
    problem = f"is not the time that the batch's tokens take at {speed!r}"
    if agree.mean() > 0.5:
        column.require(agree, problem)
    else:
        cause = "check its unit, and measure without -pps, which shares one prompt"
        raise InputError(f"{column.error(int(agree.argmin()), problem)}; {cause}")
