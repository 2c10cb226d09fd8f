"""A batch of queues: the arrays that the kernels work on, and how episodes begin in them."""

import hashlib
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
from sdlps_gym.engine.memory import aligned_zeros, zero_slots
from sdlps_gym.engine.observation import FEATURES, feature_columns, observation_width
from sdlps_gym.engine.records import QUEUE, SUPPLY, Pool
from sdlps_gym.engine.start import Start, needs_generator, read_start
from sdlps_gym.engine.stepping import restart
from sdlps_gym.engine.streams import Streams, draw_key
from sdlps_gym.engine.switching import start_schedules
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


def _check_lines(scenarios: Sequence[Scenario]) -> None:
    if (total := sum(each.line.max_waiting for each in scenarios if each.line)) > _MOST_IN_LINES:
        problem = f"adds up to {total:,} over {len(scenarios):,} queues"
        raise FieldError("line.max_waiting", f"{problem}, and the limit is {_MOST_IN_LINES:,}")


def alike(things: Sequence[Any], rows: Iterable[int]) -> list[Ints]:
    """The rows, in groups that have one and the same of the things."""
    groups = defaultdict(list)
    for i in rows:
        groups[id(things[i])].append(i)
    return [np.array(group) for group in groups.values()]


class Batch:
    """Queues side by side, each with its own scenario, or with a family to draw one from.

    ``can_miss`` says whether any has had the objective ``missed``, and ``counts_misses`` which have
    it now. ``misses`` has a row for each of ``MISSES``, with each queue's count in its last step.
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
        self._plain = True
        self._bound: dict[Any, Callable[..., Any]] = {}  # kernels, with the present arrays
        self._replaced: set[int] = set()
        self._tables: dict[bytes, int] = {}
        self._own_tables: set[tuple[int, str]] = set()
        self.scenarios = list(map(_base, self._sources))
        self.max_level = max(scenario.max_level for scenario in self.scenarios)
        self.columns = feature_columns(features, self.max_level)
        self.width = observation_width(features, self.max_level)
        starts = [(FEATURES.index(name), span.start) for name, span in self.columns.items()]
        self.layout = np.array(starts, dtype=np.int64) if starts else None
        self.queues = aligned_zeros((len(sources),), QUEUE)
        self.slots = zero_slots(len(sources), self.max_level + 1)
        self.supplies, self.pool = aligned_zeros((len(sources),), SUPPLY), np.zeros(0)
        self._used = 0  # of the pool
        self._rings: dict[int, tuple[int, int]] = {}  # each line's start in the pool, and length
        self.can_miss, self.counts_misses = False, np.zeros(len(sources), bool)
        self.misses = np.zeros((len(MISSES), len(sources)), int)
        _check_lines(self.scenarios)

        for rows in alike(self.scenarios, range(len(sources))):
            self._load(int(rows[0]), self.scenarios[rows[0]], redrawn=False)
            for array in (self.queues, self.slots, self.supplies, self.counts_misses):
                as_bytes = array.view(f"V{array.itemsize}")  # Records copy field by field.
                as_bytes[rows[1:]] = as_bytes[rows[:1]]
            for i in rows[1:].tolist() if self.scenarios[rows[0]].line else ():
                self._place_line(i)

    @property
    def arrays(self) -> tuple[Any, Any, Any, Pool]:
        """The first arguments of a kernel: the queues, their slots and supplies, and the pool."""
        return self.queues, self.slots, self.supplies, None if self._plain else self.pool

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
            self._load(i, source.draw(generator), redrawn=True)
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
            self._own_tables -= {(i, "schedule"), (i, "server")}
            self.queues[i], self.supplies[i] = np.zeros((), QUEUE), np.zeros((), SUPPLY)
            self._load(i, _base(self._sources[i]), redrawn=False)

    def _begin(self, rows: Ints, keys: Ints, start: Start) -> NDArray[np.float32]:
        """Begin episodes in queues that have one scenario, and observe them."""
        self.supplies["first_row"][rows], self.misses[:, rows] = start.first_row, 0
        if self.scenarios[rows[0]].server.schedule:
            start_schedules(
                self.queues, self.slots, self.supplies, self.pool, rows, keys, start.phase
            )
        observations = np.empty((len(rows), self.width), np.float32)
        restart(*self.arrays, self.layout, rows, keys, start.remaining, start.waiting, observations)
        return observations

    def replace(self, rows: Sequence[int], source: Source) -> None:
        """Have these queues take another scenario, or family, at their next reset."""
        loaded = load_source(source)
        self.check(_base(loaded))
        _check_lines([_base(loaded)] * len(rows))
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
        queue = self.queues[i]
        return sorted(
            self.job(i, slot["seat"], max(float(slot["mark"] - queue["virtual"]), 0.0))
            for slot in self.slots[i, : queue["serving"]]
        )

    def _load(self, i: int, scenario: Scenario, redrawn: bool) -> None:
        self.scenarios[i] = scenario
        self._bound.clear()  # The pool may change.
        queue, supply = self.queues[i], self.supplies[i]
        for part, (fields, table) in encode(scenario).items():
            self._plain &= fields["kind"] in PLAIN_KINDS[part]
            for name, value in fields.items():
                supply[part][name] = value
            if table is not None and (not redrawn or part == "cost"):
                supply[part]["start"] = self._place(table)
            elif table is not None and part in ("schedule", "server"):
                # The samplers' tables have mean one, so no range changes those.
                self._rewrite(i, part, table)
        rate = scenario.arrival_rate
        queue["system"] = rate, scenario.arrival_scv, scenario.mean_size, scenario.size_scv
        queue["max_level"], queue["mean_residual"] = scenario.max_level, scenario.mean_residual_size
        queue["phase_end"], supply["pause_at"] = np.inf, -1
        if "arrival_rate" in self.columns:
            queue["rate_window"] = scenario.arrivals.rate_window / rate
        busy = self.slots[i, 1 : scenario.max_level + 1]
        busy["share"] = scenario.rates[1:] / np.arange(1, scenario.max_level + 1)
        busy["stretch"] = 1 / busy["share"]
        self._load_losses(i, scenario)

    def _load_losses(self, i: int, scenario: Scenario) -> None:
        queue, supply, line = self.queues[i], self.supplies[i], scenario.line
        self.counts_misses[i] = misses = scenario.can_miss
        self.can_miss, self._plain = self.can_miss or misses, self._plain and not misses
        supply["deadline"] = scenario.clients.deadline if scenario.clients else np.inf
        queue["line"] = 0
        if line:
            supply["max_waiting"], supply["newest_first"] = line.max_waiting, line.order == "newest"
            supply["timeout"] = np.inf if line.timeout is None else line.timeout
            self._place_line(i)

    def _place_line(self, i: int) -> None:
        """Give queue i a ring of its own, unless it has one that is long enough."""
        length = ring_length(int(self.supplies["max_waiting"][i]))
        if length > self._rings.get(i, (0, 0))[1]:
            self._rings[i] = self._reserve(1 + length) + 1, length  # Zero stands for no line.
        self.queues["line"][i] = self._rings[i][0]

    def _reserve(self, length: int) -> int:
        """The start of so many more numbers of the pool, which grows by half when it is full."""
        start, self._used = self._used, self._used + length
        if self._used > len(self.pool):
            larger = np.zeros(max(self._used, len(self.pool) * 3 // 2))
            larger[:start], self.pool = self.pool[:start], larger
        return start

    def _append(self, table: NDArray[np.float64]) -> int:
        start = self._reserve(len(table))
        self.pool[start : self._used] = table
        return start

    def _place(self, table: NDArray[np.float64]) -> int:
        """Where the table starts in the pool. Equal tables are kept once."""
        name = hashlib.sha256(table.tobytes()).digest()
        if name not in self._tables:
            self._tables[name] = self._append(table)
        return self._tables[name]

    def _rewrite(self, i: int, part: str, table: NDArray[np.float64]) -> None:
        """Change a table of queue i alone. The first change moves it to a place of its own."""
        record = self.supplies[i][part]
        present = self.pool[record["start"] :][: len(table)]
        if (i, part) in self._own_tables:
            present[:] = table
        elif not np.array_equal(present, table):
            self._own_tables.add((i, part))
            record["start"] = self._append(table)
