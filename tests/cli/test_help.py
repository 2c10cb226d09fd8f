"""Each ``--help`` is light and complete, with an example that parses, and the manual agrees."""

import os
import pkgutil
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
import typer.main

from sdlps_cli import commands
from sdlps_cli.main import build_app

COMMANDS = [module.name for module in pkgutil.iter_modules(commands.__path__)]
MANUAL = Path(__file__).parents[2] / "docs" / "reference" / "commands.md"


def parser(name):
    return typer.main.get_command(build_app()).commands[name]


@pytest.mark.parametrize("command", ["", *COMMANDS])
def test_help_is_light_and_has_an_example(command):
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "sdlps_cli", *command.split(), "--help"],
        capture_output=True,
        text=True,
        check=True,
        env=os.environ | {"COLUMNS": "500", "TERM": "dumb"},
    )
    loaded = set(re.findall(r"\| +(\w+)", done.stderr))
    assert loaded & {"typer", "torch", "matplotlib"} == {"typer"}

    example = re.search(r"Examples?:\s+sdlps (.*)", done.stdout)
    assert example, done.stdout
    name, *arguments = shlex.split(example[1])
    assert name == command or not command
    parser(name).make_context(name, arguments)  # Raises on an unknown or a missing option.


@pytest.mark.parametrize("command", COMMANDS)
def test_help_explains_every_option(command):
    assert [option.name for option in parser(command).params if not option.help] == []


@pytest.mark.parametrize("command", COMMANDS)
def test_the_manual_has_each_command_and_names_only_its_options(command):
    sections = re.split(r"(?m)^## `sdlps ", MANUAL.read_text(encoding="utf-8"))
    (section,) = (text for text in sections if text.startswith(f"{command}`"))
    options = {flag for option in parser(command).params for flag in option.opts}
    assert set(re.findall(r"--[a-z][a-z-]*", section)) <= options
