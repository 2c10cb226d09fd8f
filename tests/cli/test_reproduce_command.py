"""``sdlps reproduce`` gives the paper's table and figures, and overwrites nothing unasked."""

import io
import json
from contextlib import redirect_stdout

import numpy as np
import pytest
from matplotlib.image import imread

from sdlps_cli.main import main
from sdlps_cli.reproduce import results as computation
from sdlps_cli.reproduce.figures import FIGURES

OPTIMA = [1.7391, 2.85349, 4.87246, 2.89916, 6.49922, 14.22208]


@pytest.fixture(scope="module")
def reproduced(tmp_path_factory):
    folder = tmp_path_factory.mktemp("paper")
    with redirect_stdout(io.StringIO()) as printed, pytest.raises(SystemExit, match=r"^0$"):
        main(["reproduce", "--out", str(folder), "--jobs", "20000", "--json"])
    return folder, json.loads(printed.getvalue())


def test_the_table_is_close_to_the_published_one(reproduced):
    table = reproduced[1]["table"]
    assert [row["optimal"] for row in table] == pytest.approx(OPTIMA, rel=1e-4)
    for row in table:
        assert row["optimal"] == pytest.approx(row["published"]["optimal"], rel=0.002)
        assert row["diffusion"] == pytest.approx(row["published"]["diffusion"], rel=0.012)
        assert row["optimal"] < min(row["diffusion"], row["static"], row["literal"])


def test_the_scaled_systems_approach_their_limits(reproduced):
    static, dynamic = (reproduced[1]["scaling"][kind] for kind in ("static", "dynamic"))
    pairs = [(static["limit"], static["series"]["H*"])]
    pairs += [(dynamic["limit"], series) for series in dynamic["series"].values()]
    for limit, series in pairs:
        errors = limit - np.divide(series["mean_jobs"], series["scales"])
        assert errors * series["scales"] == pytest.approx(errors[0], rel=0.25)


def test_the_folder_holds_the_data_and_a_picture_of_each_figure(reproduced):
    folder, results = reproduced
    assert json.loads((folder / "results.json").read_text()) == results
    pdfs = [name.replace(".png", ".pdf") for name in FIGURES]
    assert {path.name for path in folder.iterdir()} == {"results.json", *FIGURES, *pdfs}
    assert all(imread(folder / name).std() > 0.05 for name in FIGURES)


def test_a_file_is_replaced_only_when_forced(run, reproduced, tmp_path, monkeypatch):
    monkeypatch.setattr(computation, "compute", lambda *arguments: reproduced[1])
    (tmp_path / "scaling.png").write_text("mine")
    assert "already exists" in run("reproduce", "--out", tmp_path, code=2)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
    printed = run("reproduce", "--out", tmp_path, "--force")
    assert (tmp_path / "scaling.png").read_bytes().startswith(b"\x89PNG")
    diffusion = reproduced[1]["table"][-1]["diffusion"]
    assert f"14.222 (14.24) {diffusion:.3f} (14.33)" in " ".join(printed.split())
    assert reproduced[1]["choices"] in printed
