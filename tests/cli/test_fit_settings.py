"""``sdlps fit`` recommends a language model's level and watermark, and says what each saves."""

from pathlib import Path

import numpy as np
import pytest

from sdlps_baselines import evaluate
from sdlps_gym import load_scenario

FIT = "fit", "--curve", "steps.csv", "--log", "log.csv", "--out", "s.toml", "--force"


@pytest.fixture
def write(run):
    rows = (
        f"{p},10,{b},{4e-4 * p * b},{0.3 + 0.005 * b + 3e-6 * p * b}\n"
        for p in (500, 2000)
        for b in (1, 8, 32)
    )
    Path("steps.csv").write_text("PP,TG,B,T_PP,T_TG\n" + "".join(rows))

    def write(held_out_prompts=1.0):
        rng = np.random.default_rng(0)
        prompts, outputs = rng.gamma(2, [[400], [150]], (2, 3000)).round()
        prompts[2100:] *= held_out_prompts
        columns = np.c_[rng.exponential(2.1, 3000).cumsum(), prompts, outputs]
        np.savetxt("log.csv", columns, "%.3f", ",", header="time,prompt,output", comments="")

    return write


def test_the_savings_are_those_of_the_written_scenario_s_held_out_requests(run, write):
    write()
    summary = run(*FIT, "--memory", 9000, "--json")
    scenario, static, marked = load_scenario("s.toml"), summary["static"], summary["watermark"]
    names = "static:256", f"static:{static['limit']}", f"watermark:{marked['share']}"
    free, level, watermark = (evaluate(scenario, name) for name in names)
    assert summary["jobs"] == 900 and watermark.evictions < free.evictions
    for found, ours, other in (
        (static["saving"], level, free),
        (marked["saving"], watermark, free),
        (marked["saving_on_static"], watermark, level),
    ):
        assert found["value"] == pytest.approx(1 - ours.mean_sojourn / other.mean_sojourn)
        assert found["half_width"] < other.half_width / other.mean_jobs  # Pairing narrows it.
    assert Path("s.png").read_bytes().startswith(b"\x89PNG")

    write(held_out_prompts=0.1)
    again = run(*FIT, "--memory", 9000, "--json")
    assert (again["static"]["limit"], again["watermark"]["share"]) == (
        static["limit"],
        marked["share"],
    )


@pytest.mark.long
def test_with_ample_memory_no_setting_is_advised(run, write):
    write()
    printed = run(*FIT, "--memory", 10**6, "--load", 0.3)
    assert "Neither setting is shown to save time" in printed and "0.0% on average" in printed
    assert "largest measured batch has 32" in run.warnings
