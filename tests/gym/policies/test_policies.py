"""Tables, compiled rules, and the verdict that the rates alone give on a table."""

import pickle

import numpy as np
import pytest
from queue_cases import queue

from sdlps_gym import CompiledPolicy, InputError, TablePolicy, compile_rule, simulate, tabulate
from sdlps_gym.simulation.stability import table_is_stable


@compile_rule
def counter(settings, memory, observation):
    memory[0] += settings[0]
    return int(memory[0])


class Predicts:
    """A policy that is only a ``predict`` method."""

    def __init__(self, levels_of, **attributes):
        self.levels_of = levels_of
        vars(self).update(attributes)

    def predict(self, observation, state=None, episode_start=None, deterministic=True):
        return self.levels_of(observation), None


def test_a_table_holds_its_last_column_for_longer_queues():
    table = TablePolicy([[0, 1], [1, 2], [2, 0]])
    assert table.predict(np.array([[1, 0, 9], [1, 500, 9], [2, 7, 9]]))[0].tolist() == [1, 2, 0]
    assert table.predict(np.array([0, 1, 9]))[0] == 1
    with pytest.raises(InputError, match="is for 2 levels"):
        table.predict(np.array([3, 1, 9]))


def test_only_a_function_of_the_state_becomes_a_table():
    by_queue = Predicts(lambda seen: np.minimum(seen[:, 1], 3).astype(int))
    assert tabulate(by_queue, queue(), 5).levels.tolist() == [[0, 1, 2, 3, 3]] * 4
    generator = np.random.default_rng(0)
    assert (
        tabulate(Predicts(lambda seen: generator.integers(3, size=len(seen))), queue(), 5) is None
    )
    assert tabulate(Predicts(by_queue.levels_of, features=["ages"]), queue(), 5) is None
    with pytest.raises(InputError, match="from 0 to 3, not 4"):
        tabulate(Predicts(lambda seen: np.full(len(seen), 4)), queue(), 5)


def test_a_rule_keeps_one_memory_for_each_environment():
    policy, seen = CompiledPolicy(counter, [1], [0]), np.zeros((2, 3))
    _, state = policy.predict(seen)
    assert policy.predict(seen, state, np.array([False, True]))[0].tolist() == [2, 1]
    with pytest.raises(InputError, match="state"):
        policy.predict(np.zeros((5, 3)), state)


@pytest.mark.parametrize(("change", "level"), [(1000, 2), (-1000, 0)])
def test_predict_and_the_compiled_loop_clip_a_rule_alike(change, level):
    policy = CompiledPolicy(counter, [change], [0], max_level=2)
    assert policy.predict(np.zeros(3))[0] == level
    static = TablePolicy.static(level, 3)
    assert simulate(queue(), policy, jobs=5000) == simulate(queue(), static, jobs=5000)


def test_a_level_that_the_server_lacks_is_an_error_in_the_compiled_loop_too():
    with pytest.raises(InputError, match="from 0 to 3, not 4"):
        simulate(queue(), CompiledPolicy(counter, [1], [0]), jobs=5000)


def test_rules_pickle_wherever_they_were_written():
    typed_in = {}
    exec("def rule(settings, memory, observation): return int(settings[0]) + 1", typed_in)
    for rule, level in ((counter, 2), (compile_rule(typed_in["rule"]), 3)):
        policy = pickle.loads(pickle.dumps(CompiledPolicy(rule, [2], [0])))
        assert policy.predict(np.zeros(3))[0] == level


def test_a_rule_sees_the_current_value_of_a_global(tmp_path):
    source = tmp_path / "rule.py"
    source.write_text("def rule(settings, memory, observation):\n    return LEVEL\n")
    for level in (1, 2):
        names = {"LEVEL": level, "__name__": __name__}
        exec(compile(source.read_text(), source, "exec"), names)
        assert CompiledPolicy(compile_rule(names["rule"]), [], []).predict(np.zeros(3))[0] == level


def test_a_bad_rule_is_named():
    with pytest.raises(InputError, match=r"rule: numba cannot compile it: .*Predicts"):
        compile_rule(lambda settings, memory, observation: Predicts(1))
    with pytest.raises(InputError, match="plain function"):
        compile_rule(lambda observation: 1)
    with pytest.raises(InputError, match="from compile_rule"):
        CompiledPolicy(lambda settings, memory, observation: 1, [], [])


@pytest.mark.parametrize(
    ("levels", "verdict"),
    [
        ([[2]] * 4, True),
        ([[3]] * 4, False),
        ([[3, 3, 3, 2]] * 4, True),  # an unstable level, but only under a short queue
        ([[2, 2, 2, 3]] * 4, False),
        ([[2], [2], [2], [3]], True),  # an unstable level that is never reached
        ([[3], [3], [1], [1]], None),  # fills up, drains to one, and fills up again
    ],
)
def test_the_verdict_on_a_table(levels, verdict):
    assert table_is_stable(TablePolicy(levels), queue([1.0, 1.5, 0.5])) is verdict
