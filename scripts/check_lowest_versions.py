"""Install the lowest versions that pyproject.toml allows, and run the quick benchmark on them.

It covers the dependencies and the extras ``client``, ``live`` and ``tables``. PyTorch alone is
taken at its version in constraints.txt, since any other is a download of gigabytes, so its lower
bound is not checked.
"""

import re
import subprocess
import sys
import tempfile
import tomllib
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]

# The quick suite reads no table, and none of its commands is mistyped.
TABLES = """
import pyarrow, pyarrow.parquet, xlsxwriter
from sdlps_gym.fitting import fit_scenario

pyarrow.parquet.write_table(pyarrow.table({"time": [0, 1, 3], "path": ["a"] * 3}), "log.parquet")
with xlsxwriter.Workbook("curve.xlsx") as book:
    sheet = book.add_worksheet()
    for number, row in enumerate([("users", "rps"), (1, 5), (2, 8)], start=2):
        sheet.write_row(number, 1, row)
fit = fit_scenario("curve.xlsx", "log.parquet")
assert (fit.curve.throughput.tolist(), fit.log.times.tolist()) == ([5, 8], [0, 1, 3])
"""

# Nor does it make load.
LIVE = """
import httpx
from embedded_postgres import Scans, postgres
from sdlps_cli.live.generator import Generator
from sdlps_gym.live import Gate
from sdlps_gym.live.transport import GateTransport

gate, mock = Gate(lambda seen: 1), httpx.MockTransport(lambda request: httpx.Response(200))
httpx.Client(transport=GateTransport(gate, mock)).get("http://127.0.0.1")
assert gate.counts.finished == 1
with postgres() as address, Generator(Scans(address, 2), 30) as generator:
    assert generator.hold(2, 0.2).finished
"""


def lowest_requirements() -> list[str]:
    """Each requirement, pinned to its lower bound."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    tested = (ROOT / "constraints.txt").read_text(encoding="utf-8").splitlines()
    pins = [pin for pin in tested if pin.startswith(("torch==", "xlsxwriter=="))]
    extras = project["optional-dependencies"]
    optional = [line for name in ("client", "live", "tables") for line in extras[name]]
    for requirement in project["dependencies"] + optional:
        if requirement.startswith(project["name"]):  # One extra includes another.
            continue
        bound = re.match(r"(.+?)>=([^,]+)", requirement)
        if bound is None:
            sys.exit(f"pyproject.toml: {requirement} has no lower bound")
        if bound[1] != "torch":
            pins.append(f"{bound[1]}=={bound[2]}")
    return pins


def main() -> None:
    """Exit with an error unless everything installs and runs."""
    pins = lowest_requirements()
    print("Installing", *pins, flush=True)
    with tempfile.TemporaryDirectory() as folder:
        venv.create(Path(folder, "env"), with_pip=True)
        python, sdlps = (Path(folder, "env", "bin", name) for name in ("python", "sdlps"))
        install: list[str | Path] = [python, "-m", "pip", "install", "--quiet", "--no-compile"]
        subprocess.run([*install, ROOT, *pins], check=True)
        subprocess.run([python, "-c", TABLES], cwd=folder, check=True)
        subprocess.run([python, "-c", LIVE], cwd=ROOT / "scripts", check=True)
        mistake = subprocess.run([sdlps, "solve"], cwd=folder, capture_output=True, text=True)
        if "Missing argument" not in mistake.stderr:
            sys.exit(f"A missing argument was not named:\n{mistake.stderr}")
        subprocess.run([sdlps, "benchmark", "quick", "--workers", "1"], cwd=folder, check=True)
    print("The lowest versions work.")


if __name__ == "__main__":
    main()
