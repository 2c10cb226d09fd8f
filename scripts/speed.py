"""Time sdlps-gym beside Ciw and CartPole, and print each ratio with its target.

    python scripts/speed.py [--markdown] [--rounds N] [--only NAME ...]

Each round times both sides of a ratio one after the other, so that a busy machine slows both.
"""

import argparse
import os
import platform
from importlib.metadata import version

from rich.console import Console

from sdlps_cli.report.formats import Table, markdown, print_tables
from timing.environments import intervals, stepping, training
from timing.live import gate
from timing.simulation import evaluation, parts, scaling, self_tuning, sharing
from timing.waits import waits


def main() -> None:
    """Run the measurements that were asked for, and print their table."""
    every = evaluation, sharing, stepping, intervals, scaling, parts, self_tuning, waits, training
    groups = {group.__name__: group for group in (*every, gate)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--markdown", action="store_true", help="print the table as Markdown")
    parser.add_argument("--rounds", type=int, default=11, choices=range(1, 100), metavar="N")
    parser.add_argument("--only", nargs="+", choices=groups, default=groups)
    options = parser.parse_args()

    header = ["Ratio", "Medians", "Median ratio", "Range", "Target", "Met"]
    rows = []
    with Console(stderr=True).status("") as status:
        for name in options.only:
            status.update(f"Measuring {name}")
            rows += [row.cells() for row in groups[name](options.rounds)]
    table = Table("", header, rows, words=range(len(header)))
    if options.markdown:
        print(markdown(table, escape=False))
    else:
        print_tables([table])
    libraries = ", ".join(f"{name} {version(name)}" for name in ("numba", "gymnasium", "Ciw"))
    machine = f"{os.cpu_count()} {platform.machine()} cores; Python {platform.python_version()}"
    print(f"{options.rounds} rounds; {machine}, {libraries}.")


if __name__ == "__main__":
    main()
