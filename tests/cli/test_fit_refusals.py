"""When ``sdlps fit`` stops, it shows the table, what it has tried, and a way on."""

import re
from pathlib import Path

import numpy as np
import pytest

from sdlps_cli.fitting.summary import summarise
from sdlps_gym.fitting import fit_scenario


def test_a_refusal_shows_each_column_and_the_figures_of_each_reading(run):
    counts = np.random.default_rng(0).poisson(40, 30)
    rows = (f"{1_750_000_000 + 20 * n},{c},eu,\x1b[2J{n % 2}\n" for n, c in enumerate(counts))
    Path("m.csv").write_text("at,calls,zone,shard\n" + "".join(rows))
    printed = run("fit", "--log", "m.csv", code=2)
    assert printed.startswith("Error: m.csv: ") and "\x1b" not in printed
    assert re.search(r"1 +at +1750000000 +1750000020 .*since 1970; rises; 30 values\n", printed)
    assert re.search(r"3 +zone +eu .*constant\n +4 +shard .*repeats 2 values", printed)
    assert f"--count-column calls: {counts.sum():,} requests in " in printed
    assert list(Path().iterdir()) == [Path("m.csv")]


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("nothing but words\n", ["--log"]),
        ('{"a": [1, 2]}', ["--curve"]),
        ("a,b\n4,x\n2,y\n9,z\n", ["--curve"]),
        ("time,verb\n5,GET\n5,PUT\n", ["--log"]),
        ("time,verb\n1,GET\n5,PUT\n", ["--where", "verb=HEAD", "--log"]),
    ],
)
def test_the_last_resort_is_a_plain_file_that_does_read(run, text, options):
    Path("in.txt").write_text(text)
    printed = run("fit", *options, "in.txt", code=2)
    assert "Tried" not in printed and ("Heading" in printed) == ("," in text[:5])
    header = re.search(r"write a CSV file with the columns (\w+,\w+)", printed)[1]
    Path("plain.csv").write_text(f"{header}\n1,5\n2,9\n7,20\n")
    assert fit_scenario(**{options[-1][2:]: "plain.csv"}).scenario.load > 0


@pytest.mark.parametrize(
    ("levels", "gap"),
    [([1, 2, 4, 8, 128], "8 and 128"), ([1, 4, 16, 22, 32, 45, 64, 90, 128], None)],
)
def test_a_level_in_a_wide_gap_says_so(levels, gap):
    n = np.array(levels)
    summary = summarise(fit_scenario((n, 100 * n / (1 + 0.02 * (n - 1) + 0.002 * n * (n - 1)))))
    assert 16 < summary["static"]["limit"] < 100
    assert re.findall(r"wide gap .* (\d+ and \d+)", " ".join(summary["warnings"])) == [gap] * bool(
        gap
    )
