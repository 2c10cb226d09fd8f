"""A gate in front of an ASGI application."""

import asyncio
from collections import deque
from collections.abc import Awaitable, Callable, Collection, MutableMapping
from contextlib import AsyncExitStack
from typing import Any

from sdlps_gym.live.gate import Gate, Overloaded, Slot, is_failure
from sdlps_gym.model.spec import whole_number

Message = MutableMapping[str, Any]
Receive = Callable[[], Awaitable[Message]]
Send = Callable[[Message], Awaitable[None]]

_READ_AHEAD = 1 << 16  # bytes of a waiting request's body
_BODIES = ("http.response.body", "http.response.pathsend", "http.response.zerocopysend")


class GateMiddleware:
    """Runs each HTTP request in a slot of ``gate``, and answers 503 if it is overloaded.

    ``exempt`` paths, such as a health check's, pass by the gate, as do WebSockets.
    ``retry_after`` is the seconds that the 503 tells a client to wait.
    """

    def __init__(
        self,
        app: Callable[[Message, Receive, Send], Awaitable[None]],
        gate: Gate,
        *,
        exempt: Collection[str] = (),
        retry_after: int = 1,
    ) -> None:
        self.app, self.gate = app, gate
        self._exempt = {exempt} if isinstance(exempt, str) else set(exempt)
        self._retry_after = str(whole_number("retry_after", retry_after, 0)).encode()

    async def __call__(self, scope: Message, receive: Receive, send: Send) -> None:
        if scope["type"] != "http" or self._is_exempt(scope):
            return await self.app(scope, receive, send)
        client, slot = _Client(receive, send), self.gate.slot()
        async with AsyncExitStack() as stack:
            try:
                # The server does not cancel a request whose client has gone, so the watcher does.
                async with asyncio.timeout(None) as patience:
                    watcher = asyncio.create_task(client.watch(patience))
                    try:
                        await stack.enter_async_context(slot)
                    finally:
                        watcher.cancel()
            except Overloaded:
                return await self._refuse(send)
            except TimeoutError:
                return None
            await self.app(scope, client.receive, client.sender(slot))
            slot.fail()  # If it still holds its slot, the response was never completed.

    def _is_exempt(self, scope: Message) -> bool:
        path = scope["path"]
        return not self._exempt.isdisjoint((path, path.removeprefix(scope.get("root_path", ""))))

    async def _refuse(self, send: Send) -> None:
        body = b"The server is overloaded.\n"
        headers = [
            (b"content-type", b"text/plain"),
            (b"content-length", str(len(body)).encode()),
            (b"retry-after", self._retry_after),
        ]
        await send({"type": "http.response.start", "status": 503, "headers": headers})
        await send({"type": "http.response.body", "body": body})


class _Client:
    """One request's connection. What is read while it waits is kept for the application."""

    def __init__(self, receive: Receive, send: Send) -> None:
        self._receive, self._send = receive, send
        self._early: deque[Message] = deque()

    async def watch(self, patience: asyncio.Timeout) -> None:
        """End the wait if the client disconnects. Behind a large body, that cannot be seen."""
        room, complete = _READ_AHEAD, False
        while room > 0 or complete:
            message = await self._receive()
            self._early.append(message)
            if message["type"] == "http.disconnect":
                return patience.reschedule(0)
            if complete:  # A server that answers at once for ever would hold the event loop.
                return None
            room -= len(message.get("body", b"")) or 1
            complete = not message.get("more_body")

    async def receive(self) -> Message:
        return self._early.popleft() if self._early else await self._receive()

    def sender(self, slot: Slot) -> Send:
        """``send``, which frees the slot with the last of the body, before any background task."""

        async def send(message: Message) -> None:
            if message["type"] == "http.response.start" and is_failure(message["status"]):
                slot.fail()
            await self._send(message)
            if message["type"] in _BODIES and not message.get("more_body"):
                slot.release()

        return send
