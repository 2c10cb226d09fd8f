"""A gate in front of an ASGI application."""

import math
from collections.abc import Awaitable, Callable
from contextlib import AsyncExitStack, closing, suppress
from functools import partial

from sdlps_gym.live.frameworks import SLOT_KEY
from sdlps_gym.live.front import REFUSAL, ClientWait, Front, declared_length
from sdlps_gym.live.inbox import Inbox, Message, Receive, headers_of
from sdlps_gym.live.outcomes import Overloaded
from sdlps_gym.live.slot import Slot

Send = Callable[[Message], Awaitable[None]]

_BODIES = ("http.response.body", "http.response.pathsend", "http.response.zerocopysend")


class GateMiddleware(Front):
    """Runs each HTTP request of an ASGI ``app`` in a slot of ``gate``, or answers 503.

    ``exempt`` paths and all under them, such as a health check's, bypass the gate, as do
    WebSockets. ``retry_after`` is the seconds that the 503 tells a client to wait. A response whose
    media type is among ``streams`` gives up its slot when it starts. The application finds the slot
    in ``scope["sdlps.slot"]``.

    A request asks for its slot once its body, or the first 64 kB, has arrived. After its client has
    kept it waiting for ``patience`` seconds in all, to send or to read, it goes on without a slot.
    """

    async def __call__(self, scope: Message, receive: Receive, send: Send) -> None:
        path, root = scope.get("path", ""), scope.get("root_path", "")
        if scope["type"] != "http" or self._is_exempt(path, path.removeprefix(root)):
            return await self.app(scope, receive, send)
        slot = scope[SLOT_KEY] = self.gate.slot()
        client = ClientWait(self.gate, slot, self._patience)
        async with AsyncExitStack() as stack:
            inbox = stack.enter_context(closing(Inbox(scope, receive, client)))
            await inbox.await_body()
            try:
                # The server does not cancel a request whose client has gone.
                with inbox.watching(on_disconnect=partial(self.gate._withdraw, slot)):
                    await stack.enter_async_context(slot)
            except Overloaded:
                return await self._refuse(send)
            sender = _Sender(self, slot, send, client)
            await self.app(scope, inbox.receive, sender.send)
            slot.fail()  # If it still holds its slot, the response was an error or is incomplete.

    async def _refuse(self, send: Send) -> None:
        """Even a client that has gone is answered, since middleware further out expects that."""
        headers = [(name.encode(), value.encode()) for name, value in self._refusal_headers]
        with suppress(OSError):
            await send({"type": "http.response.start", "status": 503, "headers": headers})
            await send({"type": "http.response.body", "body": REFUSAL})


class _Sender:
    """Frees the slot as the last of the body is handed over, when the work is done.

    Sending it may take as long as the client likes, and may end in a cancellation.
    """

    def __init__(self, front: Front, slot: Slot, send: Send, client: ClientWait) -> None:
        self._front, self._slot, self._send, self._client = front, slot, send, client
        self._status, self._unsent = 0, math.inf

    async def send(self, message: Message) -> None:
        if message["type"] == "http.response.start":
            message["headers"] = list(message.get("headers", ()))
            self._status, headers = message["status"], headers_of(message)
            self._unsent = declared_length(headers.get("content-length", "")) or math.inf
            self._front._start_response(self._slot, self._status, headers)
        # After a 500, frameworks raise its cause, which tells whether it was overload.
        elif message["type"] in _BODIES and self._status != 500:
            self._unsent -= len(message.get("body", b""))
            if self._unsent <= 0 or not message.get("more_body"):
                self._slot.release()
        try:
            with self._client:
                await self._send(message)
        except OSError:  # This lost connection is the client's doing, and no sign of overload.
            self._slot._give_up()
            raise
