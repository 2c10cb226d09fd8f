"""From measured throughput and a request log to a scenario."""

from sdlps_gym.fitting.assembly import Fit
from sdlps_gym.fitting.curve import CurveFit
from sdlps_gym.fitting.inputs import fit_scenario
from sdlps_gym.fitting.steps import StepFit

__all__ = ["CurveFit", "Fit", "StepFit", "fit_scenario"]
