"""A policy in front of real work: the gate, and its adapters for servers and clients.

The transports for httpx are in ``sdlps_gym.live.transport``, which alone needs that library.
"""

from sdlps_gym.live.gate import Gate
from sdlps_gym.live.middleware import GateMiddleware
from sdlps_gym.live.outcomes import Overloaded
from sdlps_gym.live.slot import Slot
from sdlps_gym.live.snapshot import Counts, Snapshot
from sdlps_gym.live.wsgi import WSGIGateMiddleware

__all__ = [
    "Counts",
    "Gate",
    "GateMiddleware",
    "Overloaded",
    "Slot",
    "Snapshot",
    "WSGIGateMiddleware",
]
