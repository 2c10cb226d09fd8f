"""A gate in front of an ASGI application."""

import asyncio
from collections import deque
from collections.abc import Awaitable, Callable, Iterator, MutableMapping
from contextlib import AsyncExitStack, closing, contextmanager, suppress
from functools import partial
from typing import Any

from sdlps_gym.live.front import REFUSAL, SLOT_KEY, Front
from sdlps_gym.live.outcomes import Overloaded
from sdlps_gym.live.slot import Slot
from sdlps_gym.live.turns import in_asyncio

Message = MutableMapping[str, Any]
Receive = Callable[[], Awaitable[Message]]
Send = Callable[[Message], Awaitable[None]]

_READ_AHEAD = 1 << 16  # bytes of a waiting request's body
_BODIES = ("http.response.body", "http.response.pathsend", "http.response.zerocopysend")


class GateMiddleware(Front):
    """Runs each HTTP request of an ASGI ``app`` in a slot of ``gate``, or answers 503.

    ``exempt`` paths and all under them, such as a health check's, pass by the gate, as do
    WebSockets. ``retry_after`` is the seconds that the 503 tells a client to wait. A response whose
    media type is among ``streams`` gives up its slot when it starts. The application finds the slot
    in ``scope["sdlps.slot"]``.
    """

    async def __call__(self, scope: Message, receive: Receive, send: Send) -> None:
        path, root = scope.get("path", ""), scope.get("root_path", "")
        if scope["type"] != "http" or self._is_exempt(path, path.removeprefix(root)):
            return await self.app(scope, receive, send)
        slot = scope[SLOT_KEY] = self.gate.slot()
        async with AsyncExitStack() as stack:
            inbox = stack.enter_context(closing(_Inbox(scope, receive)))
            try:
                # The server does not cancel a request whose client has gone.
                with inbox.watching(on_disconnect=partial(self.gate._withdraw, slot)):
                    await stack.enter_async_context(slot)
            except Overloaded:
                return await self._refuse(send)
            sender = _Sender(self, slot, send)
            await self.app(scope, inbox.receive, sender.send)
            slot.fail()  # If it still holds its slot, the response was an error or is incomplete.

    async def _refuse(self, send: Send) -> None:
        """Even a client that has gone is answered, since middleware further out expects that."""
        headers = [(name.encode(), value.encode()) for name, value in self._refusal_headers]
        with suppress(OSError):
            await send({"type": "http.response.start", "status": 503, "headers": headers})
            await send({"type": "http.response.body", "body": REFUSAL})


class _Sender:
    """Frees the slot with the last of the body, before any background task."""

    def __init__(self, front: Front, slot: Slot, send: Send) -> None:
        self._front, self._slot, self._send, self._status = front, slot, send, 0

    async def send(self, message: Message) -> None:
        if message["type"] == "http.response.start":
            self._status = message["status"]
            headers = message["headers"] = list(message.get("headers", ()))
            kinds = (v.decode("latin-1") for name, v in headers if name.lower() == b"content-type")
            self._front._start_response(self._slot, self._status, kinds)
        await self._send(message)
        # After a 500, frameworks raise its cause, which tells whether it was overload.
        if message["type"] in _BODIES and not message.get("more_body") and self._status != 500:
            self._slot.release()


def _may_read_ahead(scope: Message) -> bool:
    """Whether reading the body before the application does would change nothing."""
    headers = {name.lower(): value for name, value in scope.get("headers", ())}
    if b"100-continue" in headers.get(b"expect", b"").lower():  # A read tells the client to go on.
        return False
    if (limit := scope.get("starlette.max_body_size")) is None:
        return True
    # Starlette's limit on the body may yet be raised by the route.
    length = headers.get(b"content-length", b"0")
    return b"transfer-encoding" not in headers and length.isdigit() and float(length) <= limit


class _Inbox:
    """One request's messages. Those read while it waits are kept for the application.

    A read that is cancelled may lose its message in other middleware. So the one that is pending
    when the wait ends goes on, and the application gets its message, or its error.
    """

    def __init__(self, scope: Message, receive: Receive) -> None:
        self._scope, self._receive, self._waits = scope, receive, False
        self._early: deque[Message | Exception] = deque()
        self._reader: asyncio.Task[None] | None = None

    @contextmanager
    def watching(self, on_disconnect: Callable[[], None]) -> Iterator[None]:
        """Read ahead during the block, if it waits at all."""

        def start() -> None:
            if self._waits and _may_read_ahead(self._scope):
                self._reader = asyncio.create_task(self._read_ahead(on_disconnect))

        self._waits = True
        if in_asyncio():
            asyncio.get_running_loop().call_soon(start)
        try:
            yield
        finally:
            self._waits = False

    async def _read_ahead(self, on_disconnect: Callable[[], None]) -> None:
        """Behind a large body, a disconnection cannot be seen."""
        room, complete = _READ_AHEAD, False
        while self._waits and (room > 0 or complete):
            try:
                message = await self._receive()
            except Exception as error:
                return self._early.append(error)
            self._early.append(message)
            if message["type"] == "http.disconnect":
                return on_disconnect()
            if complete:  # A server that answers at once for ever would hold the event loop.
                return None
            room -= len(message.get("body", b"")) or 1
            complete = not message.get("more_body")

    async def receive(self) -> Message:
        if not self._early and self._reader and not self._reader.done():
            await asyncio.wait([self._reader])  # Cancelling this leaves the reader alone.
        if not self._early:
            return await self._receive()
        if isinstance(message := self._early.popleft(), Exception):
            raise message
        return message

    def close(self) -> None:
        """The request is over, so nobody is left to hand a pending read to."""
        if self._reader:
            self._reader.cancel()
