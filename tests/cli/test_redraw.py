"""``sdlps benchmark FILE.json`` redraws results of every kind and version in the same way."""

import json
from pathlib import Path

import pytest

from sdlps_cli.kinds import KINDS, read_any
from sdlps_cli.report.folder import TEXTS

SAMPLES = Path(__file__).parents[1] / "formats"
STORED = [
    path
    for path in sorted(SAMPLES.glob("*.json"))
    if json.loads(path.read_text(encoding="utf-8")).get("format") in KINDS
]


@pytest.mark.parametrize("path", STORED, ids=lambda path: path.stem)
def test_every_sample_has_tables_and_data(path):
    kind = KINDS[(results := read_any(path)).format]
    assert kind.tables(results)[0].rows and json.dumps(kind.data(results), allow_nan=False)


def test_a_live_run_redraws_and_its_names_stay_text(run):
    results = read_any(SAMPLES / "live-v2.json")
    results.target, results.trials[0].name = "<b>", "=a|b"
    Path("live.json").write_text(results.to_json(), encoding="utf-8")
    assert "Answers in time on <b>" in run("benchmark", "live.json", "--out", "out")
    assert read_any("out/results.json") == results and Path("out/results.png").exists()
    csv, markdown, latex, page = (Path("out", name).read_text(encoding="utf-8") for name in TEXTS)
    assert csv.count("\n'=a|b,") == results.rounds
    assert r"| =a\|b |" in markdown and r"\textbar" in latex and "<b>" not in page


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"capacities": []}, "needs a measured capacity"),
        ({"trials": [{"name": "a", "predicted": None}]}, "needs two rounds"),
        ({"block_seconds": 0}, "block_seconds"),
        ({"version": 99}, "99"),
        ({"format": ["sdlps-live"]}, "format"),
    ],
)
def test_damaged_live_results_are_refused_before_anything_is_written(run, change, cause):
    content = json.loads((SAMPLES / "live-v2.json").read_text(encoding="utf-8"))
    Path("live.json").write_text(json.dumps(content | change), encoding="utf-8")
    assert cause in run("benchmark", "live.json", code=2)
    assert not Path("runs").exists()
