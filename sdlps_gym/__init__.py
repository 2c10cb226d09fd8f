"""The state-dependent limited processor sharing (Sd-LPS) queue, as a Gymnasium environment.

A policy sets the server's concurrency limit, which we call the *level*. Z is the number of jobs in
service, and Q the number waiting in the *line*. A server's *curve* is its total service rate
against Z. An SCV is a squared coefficient of variation: variance over squared mean. H* sizes are
zero with some probability, and otherwise exponential. "The paper" is Gupta and Zhang's.
"""

import gymnasium

from sdlps_gym.compiling.rules import compile_rule
from sdlps_gym.engine.holding import Hold
from sdlps_gym.engine.records import Event
from sdlps_gym.envs.interval import (
    INTERVAL_STEPS,
    SdLPSIntervalEnv,
    SdLPSIntervalVectorEnv,
    level_of_action,
)
from sdlps_gym.envs.single import EPISODE_STEPS, SdLPSEnv
from sdlps_gym.envs.unseen import SdLPSUnseenEnv, SdLPSUnseenVectorEnv
from sdlps_gym.envs.vector import SdLPSVectorEnv
from sdlps_gym.errors import ConvergenceError, InputError
from sdlps_gym.model.arrivals import Arrivals, Schedule
from sdlps_gym.model.cost import Cost
from sdlps_gym.model.distribution import Sizes
from sdlps_gym.model.losses import Clients, Line
from sdlps_gym.model.scenario import Scenario
from sdlps_gym.model.server import Server, ServerSchedule
from sdlps_gym.model.trace import Trace
from sdlps_gym.moved import keep_old_paths
from sdlps_gym.policies.kinds import CompiledPolicy, Policy, TablePolicy
from sdlps_gym.policies.tabulating import tabulate
from sdlps_gym.scenarios.catalog import load_scenario, scenario_names
from sdlps_gym.scenarios.random_servers import (
    RandomServers,
    SurgingServers,
    random_server,
    surging_server,
)
from sdlps_gym.scenarios.ranges import ScenarioRanges
from sdlps_gym.simulation.estimates import Estimate
from sdlps_gym.simulation.evaluation import Evaluation, paired_difference
from sdlps_gym.simulation.pipeline import DEFAULT_JOBS, simulate, simulate_many

__all__ = [
    "DEFAULT_JOBS",
    "Arrivals",
    "Clients",
    "CompiledPolicy",
    "ConvergenceError",
    "Cost",
    "Estimate",
    "Evaluation",
    "Event",
    "Hold",
    "InputError",
    "Line",
    "Policy",
    "RandomServers",
    "Scenario",
    "ScenarioRanges",
    "Schedule",
    "SdLPSEnv",
    "SdLPSIntervalEnv",
    "SdLPSIntervalVectorEnv",
    "SdLPSUnseenEnv",
    "SdLPSUnseenVectorEnv",
    "SdLPSVectorEnv",
    "Server",
    "ServerSchedule",
    "Sizes",
    "SurgingServers",
    "TablePolicy",
    "Trace",
    "compile_rule",
    "level_of_action",
    "load_scenario",
    "paired_difference",
    "random_server",
    "scenario_names",
    "simulate",
    "simulate_many",
    "surging_server",
    "tabulate",
]

keep_old_paths(__name__)

gymnasium.register(
    "SdLPS-v0",
    entry_point="sdlps_gym.envs.single:SdLPSEnv",
    vector_entry_point="sdlps_gym.envs.vector:SdLPSVectorEnv",
    max_episode_steps=EPISODE_STEPS,
)
gymnasium.register(
    "SdLPSInterval-v0",
    entry_point="sdlps_gym.envs.interval:SdLPSIntervalEnv",
    vector_entry_point="sdlps_gym.envs.interval:SdLPSIntervalVectorEnv",
    max_episode_steps=INTERVAL_STEPS,
)
gymnasium.register(
    "SdLPSUnseen-v0",
    entry_point="sdlps_gym.envs.unseen:SdLPSUnseenEnv",
    vector_entry_point="sdlps_gym.envs.unseen:SdLPSUnseenVectorEnv",
)
