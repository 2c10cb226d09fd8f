"""Turning Python into machine code with numba, and caching it. Nothing here knows the queue."""
