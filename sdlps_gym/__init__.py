"""The state-dependent limited processor sharing queue, as a Gymnasium environment."""

from sdlps_gym.catalog import load_scenario, scenario_names
from sdlps_gym.errors import ConvergenceError, InputError
from sdlps_gym.model.arrivals import Arrivals, Schedule
from sdlps_gym.model.distribution import Sizes
from sdlps_gym.model.scenario import Scenario
from sdlps_gym.model.server import Server
from sdlps_gym.model.trace import Trace
