"""The sets of servers, by their ``kind``. A suite has a table for each of its sets."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from sdlps_gym import Scenario, random_server, surging_server
from sdlps_gym.scenarios.outside_servers import outside_server
from sdlps_gym.scenarios.random_servers import LINES

FIXED, CHANGING, OUTSIDE = "fixed", "changing", "outside"


class Kind(NamedTuple):
    """What such servers are called, and the one that a seed gives, of any ``kind`` of server."""

    title: str
    draw: Callable[..., Scenario]


def _surging(line: str) -> Kind:
    order, max_waiting, share = LINES[line]
    words = f"{order} first, time-out at {share:.0%} of the deadline" if max_waiting else "no line"
    return Kind(f"servers with surges: {words}", partial(surging_server, line=line))


SERVER_KINDS = {
    FIXED: Kind("fixed servers", random_server),
    CHANGING: Kind("changing servers", partial(random_server, changing=True)),
    OUTSIDE: Kind("servers outside the family", outside_server),
    **{line: _surging(line) for line in LINES},
}
