"""A gate in front of the requests of an httpx client. Importing this loads httpx."""

from collections.abc import AsyncIterator, Iterator
from contextlib import AsyncExitStack, ExitStack, contextmanager
from typing import Any

import httpx

from sdlps_gym.live.gate import Gate, Slot, is_failure


class GateTransport(httpx.BaseTransport):
    """For ``httpx.Client(transport=...)``: a request holds a slot until its response is closed.

    ``transport`` does the sending; by default it is httpx's own, with no limit on connections. A
    request that the gate refuses raises ``Overloaded``.
    """

    def __init__(self, gate: Gate, transport: httpx.BaseTransport | None = None) -> None:
        self.gate, self._transport = gate, transport or httpx.HTTPTransport(limits=httpx.Limits())

    def handle_request(self, request: httpx.Request) -> httpx.Response:
        with ExitStack() as stack:
            slot = stack.enter_context(self.gate.slot())
            response = self._transport.handle_request(request)
            stack.pop_all()
        return _holding(slot, response)

    def close(self) -> None:
        self._transport.close()


class AsyncGateTransport(httpx.AsyncBaseTransport):
    """``GateTransport``, for ``httpx.AsyncClient``."""

    def __init__(self, gate: Gate, transport: httpx.AsyncBaseTransport | None = None) -> None:
        self.gate = gate
        self._transport = transport or httpx.AsyncHTTPTransport(limits=httpx.Limits())

    async def handle_async_request(self, request: httpx.Request) -> httpx.Response:
        async with AsyncExitStack() as stack:
            slot = await stack.enter_async_context(self.gate.slot())
            response = await self._transport.handle_async_request(request)
            stack.pop_all()
        return _holding(slot, response)

    async def aclose(self) -> None:
        await self._transport.aclose()


def _holding(slot: Slot, response: httpx.Response) -> httpx.Response:
    if is_failure(response.status_code):
        slot.fail()
    if response.is_closed:  # It came whole, as from a cache, and nobody will close it again.
        slot.release()
    else:
        response.stream = _HeldStream(response.stream, slot)
    return response


class _HeldStream(httpx.SyncByteStream, httpx.AsyncByteStream):
    """A body that gives its slot back when it is closed, or breaks."""

    def __init__(self, stream: Any, slot: Slot) -> None:
        self._stream, self._slot = stream, slot

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except GeneratorExit:  # The reader has had enough, which is no failure.
            raise
        except BaseException:
            self._slot.fail()
            self._slot.release()
            raise

    def __iter__(self) -> Iterator[bytes]:
        with self._reading():
            yield from self._stream

    async def __aiter__(self) -> AsyncIterator[bytes]:
        with self._reading():
            async for chunk in self._stream:
                yield chunk

    def close(self) -> None:
        try:
            self._stream.close()
        finally:
            self._slot.release()

    async def aclose(self) -> None:
        try:
            await self._stream.aclose()
        finally:
            self._slot.release()
