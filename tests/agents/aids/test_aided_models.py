"""``AidedPolicy`` around users' own models and objects."""

import numpy as np
import pytest
from sb3_contrib import MaskablePPO
from sb3_contrib.common.maskable.utils import get_action_masks
from stable_baselines3.common.vec_env import VecNormalize

from sdlps_agents import AdmitOrHold, Aid, AidedPolicy, ObservationScaling, StableLevels
from sdlps_agents import make_vec_env as make
from sdlps_gym import TablePolicy, load_scenario, tabulate

PAPER = load_scenario("paper-scv4-0.8")


@pytest.mark.parametrize("actions", [StableLevels(2, 6), AdmitOrHold(13)])
def test_a_model_keeps_its_normaliser_and_masks(actions):
    aids, options = (ObservationScaling.around(PAPER, 3), actions), {"start": {"waiting": 9}}
    env, plain = VecNormalize(make(PAPER, 4, aids=aids, **options)), make(PAPER, 4, **options)
    model = MaskablePPO("MlpPolicy", env, n_steps=16, n_epochs=1, seed=0).learn(64)
    policy, env.training = AidedPolicy(model, *aids), False
    env.seed(1), plain.seed(1)
    seen, observations = env.reset(), plain.reset()
    for _ in range(50):
        chosen, _ = model.predict(seen, deterministic=True, action_masks=get_action_masks(env))
        levels, _ = policy.predict(observations)
        np.testing.assert_array_equal(levels, actions.action(chosen, observations))
        seen, observations = env.step(chosen)[0], plain.step(levels)[0]
    assert policy.memoryless is True


def test_a_users_own_function_or_aid_is_tried_out():
    generator = np.random.default_rng(0)

    class Slips(Aid):
        def action(self, actions, observations):
            return actions + (generator.random(len(actions)) < 1e-4)

    def three(seen):
        return 3

    three.memoryless = True
    assert (tabulate(AidedPolicy(three, StableLevels(4, 6)), PAPER, 5).levels == 4).all()
    for policy in (
        AidedPolicy(lambda seen: 3 + int(generator.random() < 1e-4), StableLevels(2, 6)),
        AidedPolicy(three, Slips()),
        AidedPolicy(TablePolicy.static(3, 13), Slips()),
    ):
        assert tabulate(policy, PAPER, 5) is None
