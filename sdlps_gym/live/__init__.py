"""A policy in front of real work: the gate, and its adapters for servers and clients.

The transports for httpx are in ``sdlps_gym.live.transport``, which alone needs that library.
"""

from sdlps_gym.live.gate import Counts, Gate, Overloaded, Slot
from sdlps_gym.live.middleware import GateMiddleware

__all__ = ["Counts", "Gate", "GateMiddleware", "Overloaded", "Slot"]
