"""Benchmarks over scenarios, policies and training seeds."""

from sdlps_cli.benchmark.runner import run_benchmark
from sdlps_cli.benchmark.suite import Suite, load_suite
from sdlps_cli.results.records import Results, read_results
from sdlps_cli.results.summary import summarise

__all__ = ["Results", "Suite", "load_suite", "read_results", "run_benchmark", "summarise"]
