"""Telling this project's code from a user's."""

from typing import Any

OUR_PACKAGES = ("sdlps_gym", "sdlps_baselines", "sdlps_agents", "sdlps_cli")


def package(thing: Any) -> str:
    """The top-level package of a class or function."""
    return str(getattr(thing, "__module__", "")).partition(".")[0]


def is_ours(thing: Any) -> bool:
    """Whether one of our packages defines this class or function."""
    return package(thing) in OUR_PACKAGES
