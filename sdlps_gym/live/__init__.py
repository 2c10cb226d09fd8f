"""Admission control for real requests: the gate, and its adapters for servers and clients.

The transports for httpx are in ``sdlps_gym.live.transport``, and the dependency for FastAPI is in
``sdlps_gym.live.dependency``. Only those modules need those libraries.
"""

from sdlps_gym.live.gate import Gate
from sdlps_gym.live.middleware import GateMiddleware
from sdlps_gym.live.outcomes import Answer, Overloaded
from sdlps_gym.live.slot import Slot
from sdlps_gym.live.snapshot import Counts, Snapshot
from sdlps_gym.live.wsgi import WSGIGateMiddleware

__all__ = [
    "Answer",
    "Counts",
    "Gate",
    "GateMiddleware",
    "Overloaded",
    "Slot",
    "Snapshot",
    "WSGIGateMiddleware",
]
