"""The messages of an ASGI request, some of which are read before the application asks."""

import asyncio
import math
from collections import deque
from collections.abc import Awaitable, Callable, Iterator, MutableMapping
from contextlib import contextmanager
from typing import Any

from sdlps_gym.live.front import SMALL_BODY, ClientWait, declared_length
from sdlps_gym.live.turns import in_asyncio, start_task, task_turn

Message = MutableMapping[str, Any]
Receive = Callable[[], Awaitable[Message]]

_SMALL_BODY_WAIT = 10  # times the patience, for a body that is known to be small


def headers_of(message: Message) -> dict[str, str]:
    """The headers of a scope or of a response's start, by their names in lower case."""
    pairs = message.get("headers", ())
    return {name.decode("latin-1").lower(): value.decode("latin-1") for name, value in pairs}


def _body_length(scope: Message, headers: dict[str, str]) -> float:
    """The bytes that the request says it has; infinite if it has a body and does not say."""
    length = declared_length(headers.get("content-length", ""))
    if "transfer-encoding" in headers:
        return math.inf
    if length is not None:
        return length
    framed = not scope.get("http_version", "1.1").startswith("1")  # HTTP/2 needs neither header.
    return math.inf if framed and scope.get("method") not in ("GET", "HEAD") else 0


class Inbox:
    """One request's messages. Those read before it has a slot are kept for the application.

    A read that is cancelled may lose its message in other middleware. So the one that is pending
    when a wait ends goes on, and the application gets its message, or its error.
    """

    def __init__(self, scope: Message, receive: Receive, client: ClientWait) -> None:
        self._receive, self._client = receive, client
        self._early: deque[Message | Exception] = deque()
        headers = headers_of(scope)
        self._length = _body_length(scope, headers)
        # A read tells a client that expects 100 to go on. A route may yet raise Starlette's limit.
        limit = scope.get("starlette.max_body_size")
        expects = "100-continue" in headers.get("expect", "").lower()
        self._may_read = not expects and (limit is None or self._length <= limit)
        self._room, self._complete, self._gone = SMALL_BODY, False, False
        self._awaits_body = False
        self._on_disconnect: Callable[[], None] | None = None  # while the request is in line
        self._cancel_reader: Callable[[], object] | None = None  # while that reads
        self._turns: list[Any] = []  # of the tasks that wait for the reader

    async def await_body(self) -> None:
        """Wait for the body, or the start of a large one, but only for so long."""
        if not (self._length and self._may_read):
            return
        seconds = self._client.patience * (_SMALL_BODY_WAIT if self._length <= SMALL_BODY else 1)
        self._awaits_body = True
        self._start_reader()
        if not await self._reader_ends(seconds):
            self._client.patience = 0.0
        self._awaits_body = False

    @contextmanager
    def watching(self, on_disconnect: Callable[[], None]) -> Iterator[None]:
        """Read on during the block, if it waits at all."""
        self._on_disconnect = on_disconnect
        if in_asyncio():  # This is quicker than a task that finds nothing to do.
            asyncio.get_running_loop().call_soon(self._start_reader)
        else:
            self._start_reader()
        try:
            yield
        finally:
            self._on_disconnect = None

    def _start_reader(self) -> None:
        if (self._awaits_body or self._on_disconnect) and not self._cancel_reader:
            self._cancel_reader = start_task(self._read)

    def _wants_more(self) -> bool:
        """Behind a large body, a disconnection cannot be seen."""
        if self._complete:
            return self._may_read and self._on_disconnect is not None
        waits = self._awaits_body or self._on_disconnect is not None
        return self._may_read and waits and self._room > 0

    async def _read(self) -> None:
        try:
            while self._wants_more():
                self._early.append(message := await self._receive())
                self._gone = message["type"] == "http.disconnect"
                # A server that answers at once for ever would hold the event loop.
                self._may_read = not (self._gone or self._complete)
                self._room -= len(message.get("body", b"")) or 1
                self._complete = not message.get("more_body")
            if self._gone and self._on_disconnect:
                self._on_disconnect()
        except Exception as error:
            self._early.append(error)
            self._may_read = False
        finally:
            self._cancel_reader = None
            for turn in self._turns:
                turn.wake()

    async def _reader_ends(self, seconds: float = math.inf) -> bool:
        """Cancelling this leaves the reader alone."""
        self._turns.append(turn := task_turn())
        try:
            return await turn.wait(seconds)
        finally:
            self._turns.remove(turn)

    async def receive(self) -> Message:
        """What the application calls. After the body, it only listens for a disconnection."""
        if self._complete or self._early:
            return await self._next()
        with self._client:
            message = await self._next()
        self._complete = self._complete or not message.get("more_body")
        return message

    async def _next(self) -> Message:
        if not self._early and self._cancel_reader:
            await self._reader_ends()
        if not self._early:
            return await self._receive()
        if isinstance(message := self._early.popleft(), Exception):
            raise message
        return message

    def close(self) -> None:
        """The request is over, so nobody is left to hand a pending read to."""
        if self._cancel_reader:
            self._cancel_reader()
