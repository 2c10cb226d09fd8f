"""The line and the deadline of a run on a real target, which are given in seconds."""

from dataclasses import dataclass

from sdlps_gym import Scenario
from sdlps_gym.live.control import seconds_per_unit
from sdlps_gym.model.losses import Line


@dataclass(frozen=True)
class Losses:
    """What replaces a scenario's own ``[line]`` and ``[clients]``; None leaves a key as it is."""

    max_waiting: int | None = None
    timeout: float | None = None
    order: str | None = None
    deadline: float | None = None

    @property
    def has_line(self) -> bool:
        """Whether any key of the line is given."""
        return (self.max_waiting, self.timeout, self.order) != (None, None, None)

    def apply(self, scenario: Scenario) -> Scenario:
        """The scenario with these values, in its own unit of time."""
        unit = seconds_per_unit(scenario)
        changes = {
            "line.max_waiting": self.max_waiting,
            "line.timeout": self.timeout and self.timeout / unit,
            "line.order": self.order,
            "clients.deadline": self.deadline and self.deadline / unit,
        }
        given = {path: value for path, value in changes.items() if value is not None}
        return scenario.replace(given) if given else scenario


def line_in_seconds(scenario: Scenario) -> Line | None:
    """The scenario's line, as a gate takes it."""
    line = scenario.line
    if line is None or line.timeout is None:
        return line
    return line.model_copy(update={"timeout": line.timeout * seconds_per_unit(scenario)})


def deadline_in_seconds(scenario: Scenario) -> float | None:
    """The scenario's deadline, if it has one."""
    return scenario.clients.deadline * seconds_per_unit(scenario) if scenario.clients else None
