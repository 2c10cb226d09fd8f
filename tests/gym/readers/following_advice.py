"""Advice is followed here as a user would follow it."""

import re
import shlex

import pytest

from sdlps_gym.readers.advice import RefusalError
from sdlps_gym.readers.log import LogFormat, read_log


def log_of(path, **options):
    return read_log(path, LogFormat(**options))


def ask(read, path, **given):
    """The refusal, and what each piece of advice gives. Each must give what it promised."""
    with pytest.raises(RefusalError) as stop:
        read(path, **given)
    results = {}
    for reading in stop.value.readings:
        flags, figures = re.fullmatch(r"(.*?): (\d.*)", reading).groups()
        options = given | {"where": list(given.get("where", []))}
        for flag in f" {flags}".split(" --")[1:]:
            key, value = [*shlex.split(flag), True][:2]
            options |= {key.replace("-", "_"): [*options[key], value] if key == "where" else value}
        results[flags] = read(path, **options)
        assert figures.startswith(results[flags].figures)
    return stop.value, results
