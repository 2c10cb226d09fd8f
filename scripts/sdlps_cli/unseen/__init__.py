"""The suites of random servers: policies that start cold, against the best level in hindsight."""

from sdlps_cli.unseen.records import UnseenResults, read_unseen
from sdlps_cli.unseen.runner import run_unseen

__all__ = ["UnseenResults", "read_unseen", "run_unseen"]
