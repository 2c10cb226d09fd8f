"""The errors that the project raises on purpose."""


class InputError(ValueError):
    """Something the user gave cannot be used; the message names it and says why."""


class ConvergenceError(RuntimeError):
    """A numerical method stopped before it reached its tolerance."""
