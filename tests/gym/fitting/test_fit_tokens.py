"""A language model's server comes back from the table of llama-batched-bench and a log."""

import json
from itertools import product
from pathlib import Path

import numpy as np
import pytest

from sdlps_gym import InputError, Trace, load_scenario
from sdlps_gym.fitting import fit_scenario
from sdlps_gym.scenarios.scenario_file import write_scenario

PUBLIC = Path(__file__).parents[4] / "shared" / "data"
TRUTH = {"step_time": 0.02, "per_job": 0.0007, "per_held": 4e-7, "per_read": 0.0003}
RNG = np.random.default_rng(0)
TIMES = RNG.exponential(2, 300).cumsum().round(3)
PROMPTS, OUTPUTS = RNG.integers(100, 2000, 300), RNG.integers(10, 500, 300)


def line(jobs):
    return TRUTH["step_time"] + TRUTH["per_job"] * jobs


def batches(step=line, prompts=(256, 2048), shared=False):
    for prompt, jobs in product(prompts, (1, 2, 4, 8, 16)):
        read = prompt if shared else prompt * jobs
        reading = TRUTH["per_read"] * read
        making = sum(step(jobs) + TRUTH["per_held"] * jobs * (prompt + n + 0.5) for n in range(64))
        yield [prompt, 64, jobs, reading, read / reading, making, 64 * jobs / making]


def markdown(rows):
    lines = ["main: n_kv_max = 65536, n_batch = 2048", ""]
    lines += ["| PP | TG | B | T_PP s | S_PP t/s | T_TG s | S_TG t/s |", "|---" * 7 + "|"]
    lines += ["| {} | {} | {} | {:.3f} | {:.2f} | {:.3f} | {:.2f} |".format(*r) for r in rows]
    return "\n".join(lines) + "\n"


def json_lines(rows):
    keys = "pp", "tg", "pl", "t_pp", "speed_pp", "t_tg", "speed_tg"
    return "".join(json.dumps(dict(zip(keys, row, strict=True))) + "\n" for row in rows)


def in_milliseconds(rows):
    lines = (f"{r[2]};{r[0]};{r[1]};{1000 * r[3]:.0f};{1000 * r[5]:.0f}\n" for r in rows)
    return "B;PP;TG;T_PP (ms);T_TG (ms)\n" + "".join(lines)


@pytest.fixture
def fit(tmp_path):
    def fit(table=None, header="time,prompt_tokens,completion_tokens", prompts=PROMPTS, **options):
        (tmp_path / "steps.md").write_text(table or markdown(batches()))
        rows = (f"{t},{p},{n}\n" for t, p, n in zip(TIMES, prompts, OUTPUTS, strict=True))
        (tmp_path / "log.csv").write_text(f"{header}\n" + "".join(rows))
        return fit_scenario(
            tmp_path / "steps.md", tmp_path / "log.csv", **{"memory": 9000} | options
        )

    return fit


@pytest.mark.parametrize("write", [markdown, json_lines, in_milliseconds])
def test_a_known_server_comes_back(fit, write):
    found = fit(write(batches()))
    server = found.scenario.server
    assert {key: getattr(server, key) for key in TRUTH} == pytest.approx(TRUTH, rel=0.005)
    assert (server.kind, server.memory, server.max_level) == ("tokens", 9000, 256)
    assert found.steps.step_errors.max() < 0.001 and not found.warnings


def test_steps_that_are_no_line_get_a_time_for_each_size(fit):
    found = fit(markdown(batches(lambda jobs: 0.01 * np.sqrt(jobs))), levels=24)
    times = np.array(found.scenario.server.step_times)
    # Measured sizes, one between two of them, and the last slope carried on.
    expected = [0.01, 0.02, 0.04, (0.02 + np.sqrt(8e-4)) / 2, 0.08 - np.sqrt(8e-4)]
    np.testing.assert_allclose(times[[0, 3, 15, 5, 23]], expected, rtol=0.002)
    assert found.scenario.server.per_held == pytest.approx(TRUTH["per_held"], rel=0.005)


def test_one_length_of_prompt_cannot_show_the_cost_of_holding(fit):
    found = fit(markdown(batches(prompts=[1024])))
    assert found.scenario.server.per_held == 0 and "several lengths" in found.warnings[0]
    assert found.steps.step_errors.max() < 0.001


@pytest.mark.parametrize("header", ["t,ContextTokens,GeneratedTokens", "time,input_len,output_len"])
def test_the_scenario_replays_the_log_and_survives_its_file(fit, header, tmp_path):
    write_scenario(fit(header=header).scenario, tmp_path / "s.toml")
    scenario = load_scenario(tmp_path / "s.toml")
    assert scenario.trace_prompts().tolist() == PROMPTS[210:].tolist()
    assert scenario.for_training().trace_sizes().tolist() == OUTPUTS[:210].tolist()


@pytest.mark.parametrize("sizes", [None, "fitted"])
def test_fitted_traffic_keeps_its_tokens_at_any_load(fit, sizes):
    found = fit(arrivals="renewal", sizes=sizes, holdout=0, load=0.6)
    means = found.scenario.mean_prompt, found.scenario.mean_size, found.load
    assert means == pytest.approx((PROMPTS.mean(), OUTPUTS.mean(), 0.6), rel=1e-4)


def test_requests_that_cannot_fit_are_counted(fit):
    count = np.sum(PROMPTS + OUTPUTS > 2000)
    assert fit(memory=2000, load=0.5).warnings[0].startswith(f"{count} of the 300 requests")


GOOD = markdown(batches())


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"memory": None}, "table of llama-batched-bench; give .* --memory"),
        ({"memory": 24}, "memory: 24 tokens cannot hold 100% of the requests"),
        ({"memory": -1}, "memory: "),
        ({"model": "usl"}, "model: does not apply with --memory"),
        ({"header": "time,a,output"}, "no column seems to have the prompt tokens"),
        ({"header": "time,input,prompt"}, "any of 'input', 'prompt' may have"),
        ({"prompts": 0 * PROMPTS}, "prompt_column: is zero throughout"),
        ({"prompts": -PROMPTS}, "line 2, column 'prompt_tokens'.* is negative"),
        ({"table": "n,tps\n1,5\n2,9\n"}, "has no column 'PP' or 'TG'"),
        ({"table": GOOD.replace("| 0.077", "| -0.077")}, "line 5.*must be above zero"),
        ({"table": GOOD.replace("| 0.077", "| 0.77")}, "line 5.*at 'S_PP t/s'"),
        ({"table": markdown(batches(shared=True))}, "without -pps"),
        ({"where": "B=4"}, "two or more sizes"),
        ({"time_unit": "ms"}, "no level can carry it.*--load 0.8"),
    ],
    ids=range(14),
)
def test_bad_input_names_its_cause(fit, given, cause):
    with pytest.raises(InputError, match=cause):
        fit(**given)


def test_a_trace_needs_its_prompts(tmp_path):
    (table := tmp_path / "steps.md").write_text(GOOD)
    for log, cause in ((None, "a log with prompts"), (Trace(times=TIMES), "each request's prompt")):
        with pytest.raises(InputError, match=cause):
            fit_scenario(table, log, memory=9000)
    log = Trace(times=TIMES, sizes=OUTPUTS, prompts=PROMPTS)
    assert fit_scenario(table, log, memory=9000, holdout=0).scenario.mean_prompt == PROMPTS.mean()


@pytest.mark.skipif(not PUBLIC.exists(), reason="the public measurements are not here")
@pytest.mark.parametrize("model", ["dense", "experts"])
def test_published_steps_are_fitted_within_four_per_cent(model):
    files = PUBLIC / f"llama_batched_{model}.md", PUBLIC / "AzureLLMInferenceTrace_code.csv"
    steps = fit_scenario(*files, memory=24_000, load=0.5).steps
    assert steps.step_errors.mean() < 0.04 and bool(steps.server.step_times) == (model == "experts")
