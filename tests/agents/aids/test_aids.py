import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

from sdlps_agents import (
    AdmitOrHold,
    AidedPolicy,
    AidWrapper,
    ObservationScaling,
    RewardCentring,
    RewardScaling,
    RolloutShaping,
    StableLevels,
    ValueShaping,
    VectorAidWrapper,
)
from sdlps_baselines import evaluate
from sdlps_gym import InputError, Scenario, SdLPSEnv, SdLPSVectorEnv, TablePolicy, load_scenario
from sdlps_gym.simulation.estimates import mean_estimate

PAPER = load_scenario("paper-scv4-0.8")
STATIC = TablePolicy.static(3, 13)


def policy_aids(scenario, features=()):
    scaling = ObservationScaling.around(scenario, 3, features)
    return scaling, AdmitOrHold(scenario.max_level), StableLevels.around(scenario, 3)


@pytest.mark.filterwarnings("ignore:.*different from the unwrapped")
def test_a_wrapped_environment_passes_the_checker():
    features = ["ages", "arrival_rate", "last_event", "system", "workload"]
    env = AidWrapper(SdLPSEnv(PAPER, features), *policy_aids(PAPER, features))
    check_env(env, skip_render_check=True, skip_close_check=True)
    assert env.action_space.n == 2


@pytest.mark.parametrize("mode", ["next_step", "same_step"])
@pytest.mark.parametrize(
    "payment",
    [
        lambda: RewardCentring(2.9),
        lambda: RolloutShaping(STATIC),
        lambda: ValueShaping(PAPER, STATIC),
    ],
)
def test_the_vector_wrapper_equals_single_wrappers(mode, payment):
    def aids():
        return payment(), RewardScaling(2.0), *policy_aids(PAPER)

    native = VectorAidWrapper(SdLPSVectorEnv(3, max_episode_steps=20, autoreset_mode=mode), *aids())
    singles = gymnasium.vector.SyncVectorEnv(
        [lambda: AidWrapper(gymnasium.make("SdLPS-v0", max_episode_steps=20), *aids())] * 3,
        autoreset_mode=native.metadata["autoreset_mode"],
    )
    np.testing.assert_array_equal(native.reset(seed=1)[0], singles.reset(seed=1)[0])
    for actions in np.random.default_rng(0).integers(2, size=(70, 3)):
        ours, theirs = native.step(actions), singles.step(actions)
        for mine, other in zip(ours[:4], theirs[:4], strict=True):
            np.testing.assert_allclose(mine, other, rtol=1e-6)
        if "final_obs" in theirs[4]:
            finals = (np.stack(step[4]["final_obs"]) for step in (ours, theirs))
            np.testing.assert_allclose(*finals, rtol=1e-6)


def test_stable_levels_are_the_unbroken_run_around_the_level():
    two_humps = Scenario(
        server={"rates": [0.5, 1.5, 1.6, 0.7, 1.4, 0.2]}, arrivals={"rate": 1}, sizes={"mean": 1}
    )
    assert StableLevels.around(two_humps, 3) == StableLevels(2, 3)
    assert StableLevels.around(two_humps, 5) == StableLevels(5, 5)
    with pytest.raises(InputError, match="cannot carry"):
        StableLevels.around(two_humps, 4)


def test_a_model_that_always_admits_is_stable_and_says_what_is_forced():
    class Greedy:
        def predict(self, observation, *arguments):
            return np.ones(len(observation), int), None

    assert not evaluate(PAPER, AidedPolicy(Greedy(), AdmitOrHold(13))).stable
    policy = AidedPolicy(Greedy(), *policy_aids(PAPER))
    assert evaluate(PAPER, policy).mean_jobs == pytest.approx(51.6119, rel=1e-4)  # static level 8
    assert "from 1 to 8" in policy.note


def test_scaled_observations_and_rewards_do_not_depend_on_the_time_unit():
    features = ["ages", "arrival_rate", "last_event", "system", "workload"]
    runs = []
    for unit in (1.0, 0.001):
        scenario = PAPER.replace({"arrivals.rate": 0.8 / unit, "sizes.mean": unit})
        aids = ValueShaping(scenario, STATIC), RewardScaling(unit), *policy_aids(scenario, features)
        env = AidWrapper(SdLPSEnv(scenario, features), *aids)
        env.reset(seed=2)
        runs.append([np.append(*env.step(step % 2)[:2]) for step in range(200)])
    np.testing.assert_allclose(*runs, atol=1e-4)


def test_centred_rewards_add_the_mean_for_each_unit_of_time():
    plain, centred = SdLPSEnv(), AidWrapper(SdLPSEnv(), RewardCentring(2.5))
    plain.reset(seed=0), centred.reset(seed=0)
    steps = [(plain.step(3), centred.step(3)) for _ in range(100)]
    extra = sum(paid[1] - raw[1] for raw, paid in steps)
    assert extra == pytest.approx(2.5 * steps[-1][0][4]["clock"])


@pytest.mark.parametrize("name", ["lognormal-scv19-0.8", "bursty", "paper-scv19-0.7"])
def test_rollout_rewards_sum_to_the_saving_against_the_reference_on_the_same_jobs(name):
    def run(env, levels):
        """The total reward at each arrival that finds the system empty, by its time."""
        env.reset(seed=3)
        total, totals = 0.0, {}
        for level in levels:
            observation, reward, *_, info = env.step(level)
            total += reward
            if observation[:2].tolist() == [0, 1] and info["event"] == 1:
                totals[info["clock"]] = total
        return totals

    levels = np.random.default_rng(0).integers(1, 7, 1500)
    shaped = run(AidWrapper(SdLPSEnv(name), RolloutShaping(STATIC)), levels)
    agent, reference = run(SdLPSEnv(name), levels), run(SdLPSEnv(name), [3] * 1500)
    shared = sorted(agent.keys() & reference.keys())
    assert len(shared) > 20 and abs(shaped[shared[-1]]) > 1
    savings = [agent[time] - reference[time] for time in shared]
    np.testing.assert_allclose([shaped[time] for time in shared], savings, atol=1e-6)


@pytest.mark.parametrize(("level", "mean_jobs"), [(2, 3.08455), (3, 2.90388), (5, 3.17812)])
def test_value_shaping_pays_the_long_run_saving_against_the_reference(level, mean_jobs):
    env = VectorAidWrapper(SdLPSVectorEnv(256), ValueShaping(PAPER, STATIC))
    env.reset(seed=0)
    steps = [env.step(np.full(256, level)) for _ in range(2500)][500:]
    # A stable queue has two events for each job, whatever the policy.
    saving = mean_estimate(np.mean([step[1] for step in steps], axis=0) * 2 * PAPER.arrival_rate)
    assert saving.half_width < 0.1
    assert saving.value == pytest.approx(2.90388 - mean_jobs, abs=2 * saving.half_width + 1e-6)


def test_value_shaping_pays_the_saving_in_the_scenarios_own_cost():
    queue = PAPER.replace({"cost": {"kind": "tail", "above": 10}})
    env = VectorAidWrapper(SdLPSVectorEnv(256, queue), ValueShaping(queue, STATIC))
    env.reset(seed=0)
    steps = [env.step(np.full(256, 1)) for _ in range(2500)][500:]
    saving = mean_estimate(np.mean([step[1] for step in steps], axis=0) * 2 * PAPER.arrival_rate)
    assert saving.half_width < 0.002  # The exact costs are those of levels 3 and 1.
    assert saving.value == pytest.approx(0.070902 - 0.0868911, abs=2 * saving.half_width)


def test_misuse_is_named():
    with pytest.raises(InputError, match="Poisson"):
        ValueShaping(load_scenario("bursty"), STATIC)
    env = AidWrapper(SdLPSEnv(), ValueShaping(PAPER, STATIC))
    env.reset(seed=0, options={"waiting": 5})
    with pytest.raises(InputError, match="one admission"):
        env.step(4)
    with pytest.raises(InputError, match="action: must be a whole number from 0 to 1"):
        AidWrapper(SdLPSEnv(), AdmitOrHold(13)).step(2)
    with pytest.raises(InputError, match="for 3 columns, not 4"):
        AidWrapper(SdLPSEnv(features=["workload"]), ObservationScaling.around(PAPER, 3))
