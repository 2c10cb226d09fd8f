"""``SdLPSUnseen-v0``: the queue for a controller that is told nothing, single and vector."""

from collections.abc import Sequence
from typing import Any

import gymnasium
import numpy as np
from gymnasium.vector import AutoresetMode
from numpy.typing import NDArray

from sdlps_gym.engine.batch import Source, StartOptions
from sdlps_gym.engine.unseen.batch import OUTCOME, UnseenBatch
from sdlps_gym.engine.unseen.summary import STEP_EVENTS
from sdlps_gym.envs.actions import checked_actions, note_actions
from sdlps_gym.envs.base import Columns, QueueEnv, QueueVectorEnv, sources_for
from sdlps_gym.model.spec import FieldError, suggest, whole_number
from sdlps_gym.scenarios.mixed_servers import MixedServers
from sdlps_gym.scenarios.random_servers import RandomServers, SurgingServers

EPISODE_JOBS = 3_000, 50_000
FAMILIES = {"jobs": RandomServers, "missed": SurgingServers}
"""For each objective, the family whose servers are the default."""

# A change is where an agent can lose most, and the suites have few in an episode.
_CHANGING, _HASTE = 0.75, 3.0
_WITH_BACKLOG, _BACKLOGS = 0.5, (30, 1000)
_REWARDS = ("twin", "plain")
_INFO = ("level", "duration", "clock", "arrivals", "cost", "twin_cost")
_GOES_ON = np.zeros(1, np.int64)


def trained_highest(action_space: Any) -> int | None:
    """The highest level of the ``SdLPSUnseen-v0`` that has this space; None for any other space."""
    return getattr(action_space, "sdlps_unseen_v0", None)


def _action_space(batch: UnseenBatch) -> gymnasium.spaces.Box:
    space: Any = gymnasium.spaces.Box(-1, 1, (1,), np.float32)
    space.sdlps_unseen_v0 = batch.max_level  # A saved model keeps its space, and so this too.
    return space


def _some_backlogs(generator: np.random.Generator) -> dict[str, int]:
    """A backlog fills the server at once, so that nothing is seen of the low levels."""
    least, most = _BACKLOGS
    backlog = least * (most / least) ** generator.random()
    return {"waiting": int(backlog * (generator.random() < _WITH_BACKLOG))}


def _batch(
    count: int,
    scenario: Any,
    objective: str | None,
    reward: str,
    episode_jobs: Any,
    start: StartOptions,
    on_entry: float,
) -> UnseenBatch:
    if reward not in _REWARDS:
        raise FieldError("reward", f"{reward!r} is unknown; {suggest(reward, _REWARDS)}")
    if objective not in (None, *FAMILIES):
        raise FieldError("objective", f"{objective!r} is unknown; {suggest(objective, FAMILIES)}")
    if scenario is None:
        scenario = MixedServers(FAMILIES[objective or "jobs"], _CHANGING, _HASTE, on_entry)
        start = _some_backlogs if start is None else start
    elif on_entry:
        raise FieldError("on_entry", "applies only to the default servers, with no scenario")
    lengths = _lengths(episode_jobs)
    batch = UnseenBatch(sources_for(count, scenario), start, reward == "twin", lengths)
    for each in batch.scenarios:
        if objective not in (None, each.cost.kind):
            problem = f"is {each.cost.kind!r} for {each.name}: only a line or clients can miss jobs"
            raise FieldError("objective", problem)
    return batch


def _lengths(jobs: Any) -> tuple[int, int] | None:
    if jobs is None:
        return None
    least, most = jobs if isinstance(jobs, list | tuple) and len(jobs) == 2 else (jobs, jobs)
    least = whole_number("episode_jobs", least, 1, 10**15)
    return least, whole_number("episode_jobs", most, least, 10**15)


class SdLPSUnseenEnv(QueueEnv):
    """The queue of ``SdLPS-v0``, for a controller that is told only the highest level.

    A step is 128 events. Steps, actions and observations have no unit, and use only what a proxy
    sees: Z, Q, the time between events, and each finished job's time in service.

    ## Actions
    ``Box(-1, 1, (1,))``. The level is up to 1.5 octaves below or above an anchor, which starts at
    8 and follows the levels. It also sways by 0.2 to 0.7 octaves, so that the levels nearby are
    tried. A finite action outside the box counts as its nearest end.

    ## Observation
    76 numbers from -1 to 1: the speed seen around the anchor and its evidence, by three memories,
    and the state of the queue. ``engine/unseen/view.py`` has each.

    ## Reward
    With ``reward="twin"``, how much less the step cost than it cost a twin that has the same jobs,
    under the paper's static level. That uses the true server, and ``"plain"`` does not.

    | Objective | Cost | ``"plain"`` | ``"twin"`` |
    |---|---|---|---|
    | ``jobs`` | The integral of Z + Q | ``-log(1 + N)`` | ``log((u + twin's N) / (u + N))`` |
    | ``missed`` | Jobs missed | ``-cost / 64`` | ``(twin's cost - cost) / 64`` |

    N is the step's mean jobs, and u is the paper's formula for the twin's in the long run. For any
    other cost, N is its mean over the step, and u its rate with that many jobs, but never zero. A
    ``"twin"`` reward r below zero loses a further ``2.5 (1 - exp(r))`` for each octave that the
    level lies outside the range between the twin's and the curve's peak.

    ``info`` has ``level``, ``duration``, ``clock``, ``arrivals``, ``cost`` and ``twin_cost``.

    ## Start
    As in ``SdLPS-v0``, on a newly drawn server if the scenario is a family. With neither a
    ``scenario`` nor a ``start``, half of the episodes begin with 30 to 1,000 jobs waiting.

    ## End
    Never terminates. Truncates after ``episode_jobs`` arrivals, or once 3,000 jobs wait.

    ## Arguments
    - ``scenario``, ``start`` and ``render_mode``: as in ``SdLPS-v0``. The default is a family.
      Three quarters of its servers change, three times as often as those of the suite.
    - ``objective``: ``"jobs"`` or ``"missed"``, which makes that family ``RandomServers`` or
      ``SurgingServers``. A scenario that is given has its own.
    - ``reward``: ``"twin"`` or ``"plain"``.
    - ``episode_jobs``: a number, a range to draw it from, or None for episodes that never end.
    - ``on_entry``: the share of the default servers that are of the kind ``on-entry``.
    """

    batch: UnseenBatch

    def __init__(
        self,
        scenario: Source | None = None,
        objective: str | None = None,
        reward: str = "twin",
        episode_jobs: int | tuple[int, int] | None = EPISODE_JOBS,
        start: StartOptions = None,
        render_mode: str | None = None,
        on_entry: float = 0.0,
    ) -> None:
        batch = _batch(1, scenario, objective, reward, episode_jobs, start, on_entry)
        super().__init__(batch, (), render_mode)
        self.action_space = _action_space(batch)
        note_actions(self.observation_space, self.action_space)

    def _first_info(self) -> dict[str, Any]:
        return {name: np.zeros((), OUTCOME)[name].item() for name in _INFO}

    def step(self, action: Any) -> tuple[NDArray[np.float32], float, bool, bool, dict[str, Any]]:
        actions = checked_actions(action, 1)
        if not self._started:
            raise gymnasium.error.ResetNeeded("call reset() before step()")
        observations = np.empty((1, self.batch.width), np.float32)
        reward, ended, *figures, job_time = self.batch.step(actions, _GOES_ON, observations).item()
        info = dict(zip(_INFO, figures, strict=True))
        self._job_time += job_time
        self._time += info["duration"]
        self._events += STEP_EVENTS
        return observations[0], float(reward), False, bool(ended), info


class SdLPSUnseenVectorEnv(QueueVectorEnv):
    """``num_envs`` copies of ``SdLPSUnseenEnv``, with the other arguments of ``SdLPSVectorEnv``."""

    batch: UnseenBatch

    def __init__(
        self,
        num_envs: int = 1,
        scenario: Source | Sequence[Source] | None = None,
        objective: str | None = None,
        reward: str = "twin",
        episode_jobs: int | tuple[int, int] | None = EPISODE_JOBS,
        start: StartOptions = None,
        max_episode_steps: int | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        render_mode: str | None = None,
        threads: int | None = None,
        on_entry: float = 0.0,
    ) -> None:
        batch = _batch(num_envs, scenario, objective, reward, episode_jobs, start, on_entry)
        super().__init__(
            batch, _action_space(batch), (), max_episode_steps, autoreset_mode, render_mode, threads
        )
        note_actions(self.single_observation_space, self.single_action_space)

    def _first_columns(self) -> Columns:
        return _columns(np.zeros(self.num_envs, OUTCOME))

    def _advance(self, actions: Any) -> tuple[Any, Columns, Any, int]:
        actions = checked_actions(actions, self.num_envs)
        outcomes = self.batch.step(actions, self._step_limits, self._observations, self._threads)
        events = STEP_EVENTS * np.count_nonzero(outcomes["level"])
        self._totals[0] += outcomes["job_time"].sum(), outcomes["duration"].sum(), events
        truncated = outcomes["ended"].copy()
        return outcomes["reward"].copy(), _columns(outcomes), truncated, int(truncated.sum())


def _columns(outcomes: NDArray[np.void]) -> Columns:
    return {name: outcomes[name].copy() for name in _INFO}
