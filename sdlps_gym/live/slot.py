"""One request's place at a gate, as its caller holds it."""

from collections.abc import Callable, Mapping
from typing import Any, Protocol, Self

from sdlps_gym.live.outcomes import Judge, Outcome
from sdlps_gym.live.turns import ThreadTurn, task_turn
from sdlps_gym.model.spec import require_number

NEW, WAITING, SERVING, DONE = range(4)
_FINISHED = Outcome.FINISHED


class _Keeper(Protocol):
    """What a slot needs of its gate."""

    _judge: Judge

    def _arrive(self, slot: "Slot", make_turn: Callable[[], Any]) -> bool: ...
    def _next_wait(self, slot: "Slot", woken: bool) -> float | None: ...
    def _pause(self, seconds: float) -> None: ...
    def _leave(self, slot: "Slot") -> None: ...


class Slot:
    """One request's permit from a gate. Entering waits for its turn, or raises ``Overloaded``.

    Leaving gives the slot back. An exception that carries an HTTP status counts as that status.
    Any other makes the request a failure, and a time-out or a lost connection also shows overload.
    """

    __slots__ = (
        "_admitted",
        "_alarm",
        "_arrived",
        "_asked",
        "_deadline",
        "_gate",
        "_number",
        "_others",
        "_outcome",
        "_refusal",
        "_size",
        "_state",
        "_timeout",
        "_turn",
    )
    _arrived: float
    _admitted: float
    _number: int  # of requests admitted before it
    _others: int  # in service when it was admitted
    _turn: Any
    _deadline: float  # of its wait, by its turn's clock
    _alarm: float | None  # the gate's, if it is waiting for that
    _refusal: str  # why it was sent out of the line

    def __init__(self, gate: _Keeper, size: float | None, timeout: float | None = None) -> None:
        self._gate, self._size, self._timeout = gate, size, timeout
        self._state, self._outcome = NEW, _FINISHED
        self._asked = 0.0  # seconds of a pause, to be made unless its refusal is a stray

    def fail(self, error: BaseException | None = None) -> None:
        """Count the request as failed when it ends. An ``error`` may also signal overload."""
        self._outcome = max(self._outcome, Outcome.FAILED, self._gate._judge.error(error))

    def overloaded(self, retry_after: float = 0.0) -> None:
        """Count the request as one that the server refused as overloaded, like HTTP 429.

        The gate admits nobody for the next ``retry_after`` seconds.
        """
        require_number("retry_after", retry_after, positive=False)
        self._outcome = Outcome.TOO_MANY
        if retry_after:
            self._gate._pause(retry_after)

    def answered(self, status: int, headers: Mapping[str, str] | None = None) -> None:
        """Report the HTTP status, which decides if the request counts as done, failed or overload.

        ``headers``, with names in lower case, are for the gate's ``is_overload``.
        """
        self._outcome = max(self._outcome, self._gate._judge.answer(status, headers or {}))

    def release(self) -> None:
        """Give the slot back now, before the block ends. A second call does nothing."""
        self._gate._leave(self)

    def __enter__(self) -> Self:
        gate = self._gate
        if gate._arrive(self, ThreadTurn):
            try:
                woken = True
                while (seconds := gate._next_wait(self, woken)) is not None:
                    woken = self._turn.wait(seconds)
            except BaseException:
                self._give_up()
                raise
        return self

    async def __aenter__(self) -> Self:
        gate = self._gate
        if gate._arrive(self, task_turn):
            try:
                woken = True
                while (seconds := gate._next_wait(self, woken)) is not None:
                    woken = await self._turn.wait(seconds)
            except BaseException:
                self._give_up()
                raise
        return self

    def __exit__(self, kind: Any, error: Any, traceback: Any) -> None:
        if kind is not None:
            self._outcome = max(self._outcome, self._gate._judge.error(error))
        self._gate._leave(self)

    async def __aexit__(self, kind: Any, error: Any, traceback: Any) -> None:
        if kind is not None:
            self._outcome = max(self._outcome, self._gate._judge.error(error))
        self._gate._leave(self)

    def _give_up(self) -> None:
        """Leave the line. If the slot had just been granted, it passes on."""
        self.fail()
        self.release()
