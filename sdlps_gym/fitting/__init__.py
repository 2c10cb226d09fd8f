"""From measured throughput and a request log to a scenario."""

from sdlps_gym.fitting.assembly import Fit, fit_scenario
from sdlps_gym.fitting.curve import CurveFit

__all__ = ["CurveFit", "Fit", "fit_scenario"]
