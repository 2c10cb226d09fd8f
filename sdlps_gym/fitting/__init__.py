"""From measured throughput and a request log to a scenario."""

from sdlps_gym.fitting.assembly import Fit
from sdlps_gym.fitting.curve import CurveFit
from sdlps_gym.fitting.inputs import fit_scenario

__all__ = ["CurveFit", "Fit", "fit_scenario"]
