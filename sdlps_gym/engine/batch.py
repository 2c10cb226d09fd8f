"""A batch of queues: the arrays that the kernels work on, and how episodes begin in them."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from sdlps_gym.arrays import Ints
from sdlps_gym.compiling.jit import version_for
from sdlps_gym.engine.encoding import PLAIN_KINDS, encode
from sdlps_gym.engine.line import ring_length
from sdlps_gym.engine.memory import aligned_zeros, room_for
from sdlps_gym.engine.observation import (
    FEATURES,
    feature_columns,
    observation_width,
    remaining_sizes,
)
from sdlps_gym.engine.records import (
    CURSOR,
    QUEUE,
    SAMPLER,
    SLOT,
    SUPPLY,
    TAPE_BLOCKS,
    WAITING,
    AllParts,
    Parts,
)
from sdlps_gym.engine.servers import SERVERS
from sdlps_gym.engine.servers.switching import start_schedules
from sdlps_gym.engine.start import Start, needs_generator, read_start
from sdlps_gym.engine.state import Arena, Queues, Tables, as_bytes, copy_queues
from sdlps_gym.engine.stepping import restart
from sdlps_gym.engine.streams import Streams, draw_key
from sdlps_gym.model.losses import MISSES
from sdlps_gym.model.scenario import Scenario
from sdlps_gym.model.spec import FieldError
from sdlps_gym.scenarios.catalog import ScenarioLike
from sdlps_gym.scenarios.family import Family
from sdlps_gym.scenarios.plain import load_source

Source = ScenarioLike | Family
StartOptions = Mapping[str, Any] | Callable[[np.random.Generator], Mapping[str, Any]] | None

_MOST_IN_LINES = 100_000_000  # jobs, in all the lines of a batch together


class Job(NamedTuple):
    """A job: its place in the order of arrival, its size, and when it arrived and was admitted."""

    number: int
    size: float
    arrived: float
    admitted: float
    remaining: float


def _base(source: Scenario | Family) -> Scenario:
    return source.base if isinstance(source, Family) else source


def _in_lines(scenarios: Sequence[Scenario]) -> int:
    """The jobs that their lines can hold together, unless those are too many."""
    if (total := sum(each.line.max_waiting for each in scenarios if each.line)) > _MOST_IN_LINES:
        problem = f"adds up to {total:,} over {len(scenarios):,} queues"
        raise FieldError("line.max_waiting", f"{problem}, and the limit is {_MOST_IN_LINES:,}")
    return total


def alike(things: Sequence[Any], rows: Iterable[int]) -> list[Ints]:
    """The rows, in groups that have one and the same of the things."""
    groups = defaultdict(list)
    for i in rows:
        groups[id(things[i])].append(i)
    return [np.array(group) for group in groups.values()]


class Batch:
    """Queues side by side, each with its own scenario, or with a family to draw one from.

    ``can_miss`` says whether any has been able to miss a job. ``misses`` has
    a row for each of ``MISSES``, with each queue's count in its last step.
    """

    def __init__(
        self, sources: Sequence[Source], features: Sequence[str] = (), start: StartOptions = None
    ) -> None:
        loaded = {
            id(source): load_source(source)
            for source in {id(source): source for source in sources}.values()
        }
        self._sources = [loaded[id(source)] for source in sources]
        self.start = start
        self._bound: dict[Any, Callable[..., Any]] = {}  # kernels, with the present arrays
        self._replaced: set[int] = set()
        self.scenarios = list(map(_base, self._sources))
        self.max_level = max(_base(source).max_level for source in loaded.values())
        self.columns = feature_columns(features, self.max_level)
        self.width = observation_width(features, self.max_level)
        starts = [(FEATURES.index(name), span.start) for name, span in self.columns.items()]
        self.layout = np.array(starts, dtype=np.int64) if starts else None
        self._plain, self.can_miss = True, False

        count, places, in_lines = len(sources), self.max_level + 1, _in_lines(self.scenarios)
        size = count * (QUEUE.itemsize + SUPPLY.itemsize + places * SLOT.itemsize)
        what = f"{count:,} queues of {self.max_level:,} levels"
        what += f", with {in_lines:,} places in their lines," * bool(in_lines)
        with room_for(what, size + in_lines * WAITING.itemsize):
            kinds = {_base(source).server.kind for source in loaded.values()}
            self._state = Queues(count, places, kinds, Arena(WAITING, in_lines + count))
            self.supplies = aligned_zeros((count,), SUPPLY)
            self.tables, self._tapes = Tables(), Arena(CURSOR)
            self.misses = np.zeros((len(MISSES), count), int)
            for rows in alike(self.scenarios, range(count)):
                self._load(rows, self.scenarios[rows[0]], redrawn=False)

    @property
    def queues(self) -> NDArray[Any]:
        """A record of the layout ``QUEUE`` for each queue."""
        return self._state.records

    @property
    def slots(self) -> NDArray[Any]:
        """A row of the layout ``SLOT`` for each queue."""
        return self._state.slots

    @property
    def arrays(self) -> tuple[Any, Any, Any, Parts]:
        """The first arguments of a kernel: the queues, their slots and supplies, and the parts."""
        state, parts = self._state, None
        if not self._plain:
            kinds = tuple(kind in state.kinds or None for kind in SERVERS)
            parts = AllParts(self.tables.array, state.lines.array, self._tapes.array, kinds)
        return state.records, state.slots, self.supplies, parts

    def room_for_copies(self, count: int) -> Queues:
        """Blank queues, for ``copy`` to fill."""
        return self._state.like(count)

    def copy(self, rows: Ints, copies: Queues, places: Ints) -> None:
        """Copy queues that have one scenario to these places. A copy uses its queue's supply."""
        copies.allow(self._state.kinds)
        if line := self.scenarios[rows[0]].line:
            copies.give_rings(places, ring_length(line.max_waiting))
            self._bound.clear()
        copy_queues(*self.arrays, rows, copies.records, copies.slots, places)

    def new_tapes(self, count: int) -> Ints:
        """Where so many new tapes start."""
        self._plain = False
        self._bound.clear()
        return self._tapes.reserve(TAPE_BLOCKS * count) + TAPE_BLOCKS * np.arange(count)

    def use_tapes(self, rows: Ints, tapes: Ints) -> None:
        """Wipe these tapes, and have these queues and their copies share their jobs on them."""
        self.supplies["tape"][rows] = tapes
        for tape in tapes[tapes > 0].tolist():
            self._tapes.array["drawn"][tape : tape + TAPE_BLOCKS] = 0

    def call(self, kernel: Any, *others: Any) -> Any:
        """Call a kernel with ``arrays``, the layout and others, whose types must never vary.

        It takes the types on trust, since finding them takes longer than a queue's step.
        """
        if (bound := self._bound.get(kernel)) is None:
            own = *self.arrays, self.layout
            version = version_for(kernel, (*own, *others))
            bound = self._bound[kernel] = partial(version, *own)
        return bound(*others)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_bound": {}}

    def observation_space(self) -> spaces.Space[Any]:
        """The space of one queue's observations."""
        low = np.zeros(self.width, np.float32)
        high = np.full(self.width, np.finfo(np.float32).max)
        high[0] = self.max_level
        for name in ("last_event", "completions"):
            if span := self.columns.get(name):
                low[span.start + 1 : span.stop] = -1
        return spaces.Box(low, high)

    def reset(
        self, i: int, generator: np.random.Generator, options: Mapping[str, Any] | None = None
    ) -> NDArray[np.float32]:
        """Begin an episode in queue i, on jobs that ``generator`` picks, and observe it."""
        key = draw_key(generator)
        self._take_replacement(i)
        if not options:
            options = self.start(generator) if callable(self.start) else self.start
        start = read_start(options, self.scenarios[i], generator)
        if isinstance(source := self._sources[i], Family):
            self._load(np.array([i]), source.draw(generator), redrawn=True)
        return self._begin(np.array([i]), np.array([key]), start)[0]

    def reset_rows(
        self,
        rows: Ints,
        streams: Streams,
        observations: NDArray[np.float32],
        options: Mapping[str, Any] | None = None,
    ) -> None:
        """``reset`` these queues, each with its own of the streams, and observe them in place."""
        given: Any = options or self.start
        if callable(given) or needs_generator(given):
            groups, apart = [], rows.tolist()
        else:
            groups, apart = alike(self._sources, rows.tolist()), []
        for group in groups:
            if isinstance(source := self._sources[group[0]], Family):
                apart += group.tolist()
                continue
            start = read_start(given, source, None)
            for i in group.tolist() if self._replaced else ():
                self._take_replacement(i)
            observations[group] = self._begin(group, streams.keys(group), start)
        for i in apart:
            observations[i] = self.reset(i, streams.generator(i), options)

    def _take_replacement(self, i: int) -> None:
        if i in self._replaced:
            self._replaced.remove(i)
            for array in (self.queues, self.supplies):
                array[i] = np.zeros((), array.dtype)
            self._load(np.array([i]), _base(self._sources[i]), redrawn=False)

    def _begin(self, rows: Ints, keys: Ints, start: Start) -> NDArray[np.float32]:
        """Begin episodes in queues that have one scenario, and observe them."""
        self.supplies["first_row"][rows], self.misses[:, rows] = start.first_row, 0
        if self.scenarios[rows[0]].server.schedule:
            start_schedules(
                self.queues, self.slots, self.supplies, self.tables.array, rows, keys, start.phase
            )
        observations = np.empty((len(rows), self.width), np.float32)
        restart(*self.arrays, self.layout, rows, keys, start.remaining, start.waiting, observations)
        return observations

    def replace(self, rows: Sequence[int], source: Source) -> None:
        """Have these queues take another scenario, or family, at their next reset."""
        loaded = load_source(source)
        self.check(_base(loaded))
        _in_lines([_base(loaded)] * len(rows))
        for i in rows:
            self._sources[i] = loaded
            self._replaced.add(i)

    def check(self, scenario: Scenario) -> None:
        """Refuse a scenario that this batch cannot take."""
        if scenario.max_level > self.max_level:
            problem = f"has {scenario.max_level} levels, but the spaces are for {self.max_level}"
            raise FieldError("scenario", problem)

    def job(self, i: int, seat: int, remaining: float = 0.0) -> Job:
        """The job recorded in this seat of queue i."""
        recorded = self.slots[i, seat][["index", "size", "arrived", "admitted"]].item()
        return Job._make((*recorded, remaining))

    def jobs_in_service(self, i: int) -> list[Job]:
        """The jobs that queue i is serving, in order of arrival."""
        remaining = np.empty(self.queues["serving"][i])
        remaining_sizes(*self.arrays, i, remaining)
        seats = zip(self.slots["seat"][i], remaining.tolist(), strict=False)
        return sorted(self.job(i, seat, left) for seat, left in seats)

    def _load(self, rows: Ints, scenario: Scenario, redrawn: bool) -> None:
        """Give these queues the scenario. One that is ``redrawn`` comes from their family."""
        i, kind = int(rows[0]), scenario.server.kind
        self.scenarios[i] = scenario
        self._bound.clear()  # The arrays may change.
        self._state.allow([kind])
        self.can_miss |= scenario.can_miss
        self._plain &= scenario.shares_service and not scenario.can_miss
        self._load_supply(i, scenario, redrawn)

        queue, rate = self.queues[i], scenario.arrival_rate
        queue["system"] = rate, scenario.arrival_scv, scenario.mean_size, scenario.size_scv
        queue["max_level"], queue["mean_residual"] = scenario.max_level, scenario.mean_residual_size
        queue["phase_end"], queue["line"], queue["kind"] = np.inf, 0, list(SERVERS).index(kind)
        if "arrival_rate" in self.columns:
            queue["rate_window"] = scenario.arrivals.rate_window / rate
        busy = self.slots[i, 1 : scenario.max_level + 1]
        busy["share"] = scenario.rates[1:] / np.arange(1, scenario.max_level + 1)
        busy["stretch"] = 1 / busy["share"]
        SERVERS[kind].load(queue, self.slots[i], scenario)
        for array in (
            map(as_bytes, (self.queues, self.slots, self.supplies)) if rows[1:].size else ()
        ):
            array[rows[1:]] = array[rows[:1]]
        if scenario.line:
            self._state.give_rings(rows, ring_length(scenario.line.max_waiting))

    def _load_supply(self, i: int, scenario: Scenario, redrawn: bool) -> None:
        supply, line = self.supplies[i], scenario.line
        for part, (fields, table) in encode(scenario).items():
            self._plain &= fields["kind"] in PLAIN_KINDS[part]
            for name, value in fields.items():
                supply[part][name] = value
            # The samplers' tables have mean one, so no draw from a family changes those.
            if table is not None and not (redrawn and supply[part].dtype == SAMPLER):
                supply[part]["start"] = self.tables.place(table, (i, part) if redrawn else None)
        supply["pause_at"] = -1
        supply["deadline"] = scenario.clients.deadline if scenario.clients else np.inf
        if line:
            supply["max_waiting"], supply["newest_first"] = line.max_waiting, line.order == "newest"
            supply["timeout"] = np.inf if line.timeout is None else line.timeout
