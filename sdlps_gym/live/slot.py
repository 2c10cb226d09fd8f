"""One request's place at a gate, as its caller holds it."""

from typing import TYPE_CHECKING, Any, Self

from sdlps_gym.live.outcomes import Outcome, of_error, of_status
from sdlps_gym.live.turns import ThreadTurn, task_turn
from sdlps_gym.model.spec import require_number

if TYPE_CHECKING:
    from sdlps_gym.live.gate import Gate

NEW, WAITING, SERVING, DONE = range(4)
_FINISHED = Outcome.FINISHED


class Slot:
    """One request's place at a gate. Entering waits for its turn, or raises ``Overloaded``.

    Leaving gives the slot back. An exception makes the request a failure. One that is a time-out,
    or carries the status 408, 429, 503 or 504, also shows overload.
    """

    __slots__ = (
        "_admitted",
        "_arrived",
        "_deadline",
        "_gate",
        "_others",
        "_outcome",
        "_refusal",
        "_resumes",
        "_size",
        "_state",
        "_timeout",
        "_turn",
    )
    _arrived: float
    _admitted: float
    _others: int  # in service when it was admitted
    _turn: Any
    _deadline: float  # of its wait, by its turn's clock
    _resumes: float | None  # the end of the pause that it is waiting out
    _refusal: str  # why it was sent out of the line

    def __init__(self, gate: "Gate", size: float | None, timeout: float | None = None) -> None:
        self._gate, self._size, self._timeout = gate, size, timeout
        self._state, self._outcome = NEW, _FINISHED

    def fail(self, error: BaseException | None = None) -> None:
        """Count the request as failed when it ends: for its own reasons, or as ``error`` shows."""
        self._outcome = max(self._outcome, of_error(error))

    def overloaded(self, retry_after: float = 0.0) -> None:
        """Count the request as one that the server refused for having too many.

        The gate admits nobody for the next ``retry_after`` seconds.
        """
        require_number("retry_after", retry_after, positive=False)
        self._outcome = Outcome.TOO_MANY
        if retry_after:
            self._gate._pause(retry_after)

    def answered(self, status: int) -> None:
        """Count the request as this HTTP status shows, when it ends."""
        self._outcome = max(self._outcome, of_status(status))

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
            self.fail(error)
        self._gate._leave(self)

    async def __aexit__(self, kind: Any, error: Any, traceback: Any) -> None:
        if kind is not None:
            self.fail(error)
        self._gate._leave(self)

    def _give_up(self) -> None:
        """Leave the line. If the slot had just been granted, it passes on."""
        self.fail()
        self.release()
