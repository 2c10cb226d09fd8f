"""No limiter ignores a constant, and all get the same tuning."""

import pytest

from sdlps_baselines import AIMD, Envoy, Gradient, HillClimber, MongoDB, SpeedLimiter, Vegas
from sdlps_baselines.limiters import LIMITERS, TUNED_LIMITERS, base
from sdlps_gym import load_scenario, simulate_many

BOUNDS = {"initial": 12, "lowest": 8, "highest": 16}
OTHER_BOUNDS = {"initial": 15, "lowest": 12, "highest": 12}
CHANGES = {
    AIMD: {"window": 2, "timeout": 4, "increase": 2, "backoff": 0.8},
    Vegas: {"window": 2, "scale": 2, "forget_after": 100, "probe_multiplier": 10},
    Gradient: {"window": 2, "headroom": 2, "tolerance": 2, "smoothing": 0.3, "long_window": 500},
    Envoy: {"window": 40, "probe_jobs": 40, "probe_every": 30, "buffer": 0.1, "percentile": 90},
    HillClimber: {"window": 100, "step": 2},
    MongoDB: {"window": 40, "step_multiple": 0.2, "weight": 0.5},
    SpeedLimiter: {"tolerance": 1, "patience": 1, "forget_after": 5},
}
OWN = {AIMD: {"timeout": 8}, MongoDB: {"lowest": 11}, SpeedLimiter: {"tolerance": 0.3}}


@pytest.mark.parametrize("kind", CHANGES)
def test_every_constant_changes_the_cost(kind):
    usual, changes = BOUNDS | OWN.get(kind, {}), OTHER_BOUNDS | CHANGES[kind]
    assert changes.keys() == kind.model_fields.keys()
    starts = [kind(**usual | {"initial": level}).policy().memory[0] for level in (12, 15)]
    assert starts == [12, changes.pop("initial")]
    limiters = [kind(**usual), *(kind(**usual | {name: new}) for name, new in changes.items())]
    policies = [limiter.policy() for limiter in limiters]
    found = simulate_many("shifting-mix", policies, jobs=40_000, replications=2, threads=1)
    same = [each.replicates == found[0].replicates for each in found[1:]]
    assert dict(zip(changes, same, strict=True)) == dict.fromkeys(changes, False)


@pytest.mark.parametrize("scenario", ["paper-scv4-0.8", "database"])
def test_each_tuned_limiter_tries_24_settings_within_the_same_bounds(scenario, monkeypatch):
    tried = []
    monkeypatch.setattr(base, "best_of", lambda _, policies: tried.append(policies) or policies[0])
    for name in TUNED_LIMITERS:
        LIMITERS[name](load_scenario(scenario))
    assert [len({tuple(each.settings) for each in policies}) for policies in tried] == [24] * 6
    told = {(*p.settings[:2], p.memory[0], p.features) for policies in tried for p in policies}
    assert len(told) == 1
