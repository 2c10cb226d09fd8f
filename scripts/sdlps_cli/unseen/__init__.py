"""The suite ``unseen``: policies from a cold start on random servers, against hindsight."""

from sdlps_cli.unseen.records import UnseenResults, read_unseen
from sdlps_cli.unseen.runner import run_unseen

__all__ = ["UnseenResults", "read_unseen", "run_unseen"]
