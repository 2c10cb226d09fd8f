"""A gate in front of the requests of a client of httpx, or of httpx2, as ``openai``'s is.

Importing this loads whichever of the two is installed.
"""

import math
import time
import weakref
from collections.abc import AsyncIterator, Iterator
from contextlib import AsyncExitStack, ExitStack, contextmanager, suppress
from datetime import UTC
from email.utils import parsedate_to_datetime
from importlib import import_module
from typing import TYPE_CHECKING, Any, Self, TypeVar

from sdlps_gym.live.gate import Gate
from sdlps_gym.live.outcomes import Outcome, Overloaded
from sdlps_gym.live.slot import Slot
from sdlps_gym.model.spec import FieldError, require_number
from sdlps_gym.packages import missing_library


def _installed() -> Iterator[Any]:
    for name in ("httpx", "httpx2"):
        with suppress(ModuleNotFoundError):
            yield import_module(name)


_LIBRARIES = list(dict.fromkeys(_installed()))
if not _LIBRARIES:
    raise missing_library("httpx")


def _of_all(name: str) -> Any:
    """A class that each library takes for its own of this name."""
    return type(name, tuple(getattr(library, name) for library in _LIBRARIES), {})


if TYPE_CHECKING:
    from httpx import AsyncBaseTransport, AsyncByteStream, BaseTransport, SyncByteStream
else:
    # No client asks for these bases, and anthropic's refuses whatever has one from httpx.
    BaseTransport = AsyncBaseTransport = object
    SyncByteStream, AsyncByteStream = _of_all("SyncByteStream"), _of_all("AsyncByteStream")

_Client = TypeVar("_Client")


class _Refused(Overloaded, _of_all("PoolTimeout")):  # type: ignore[misc]
    """What a client raises itself when it gets no connection, so that its retries apply."""


class _Gated:
    """What the two transports share."""

    _default: str

    def __init__(self, gate: Gate, transport: Any = None, *, max_retry_after: float = 60.0) -> None:
        require_number("max_retry_after", max_retry_after, positive=False)
        self.gate, self._max_retry_after = gate, max_retry_after
        self._transports: dict[Any, Any] = {}
        if transport is not None:
            kinds = {each: (each.BaseTransport, each.AsyncBaseTransport) for each in _LIBRARIES}
            own = [each for each in _LIBRARIES if isinstance(transport, kinds[each])]
            self._transports = dict.fromkeys(own or _LIBRARIES, transport)
        self._given = transport is not None

    def _transport(self, request: Any) -> Any:
        library = next(each for each in _LIBRARIES if isinstance(request, each.Request))
        if library not in self._transports:
            if self._given:
                name = library.__name__
                raise FieldError("transport", f"must be one of {name}, since the client is")
            made = getattr(library, self._default)(limits=library.Limits())
            self._transports.setdefault(library, made)
        return self._transports[library]

    def _all_transports(self) -> list[Any]:
        return list({id(each): each for each in self._transports.values()}.values())

    @contextmanager
    def _asking(self, request: Any) -> Iterator[Slot]:
        pool = request.extensions.get("timeout", {}).get("pool")
        try:
            yield self.gate.slot(timeout=None if pool is None else min(pool, self.gate.timeout))
        except Overloaded as refusal:
            raise _Refused(str(refusal), request=request) from None  # type: ignore[call-arg]

    def _hold(self, slot: Slot, response: Any) -> None:
        slot.answered(response.status_code, response.headers)
        if slot._outcome == Outcome.TOO_MANY:
            pause = min(_retry_after(response.headers), self._max_retry_after)
            if response.status_code < 500:  # It is meant for this client.
                slot.overloaded(pause)
            else:  # It may be about one route, or one of the servers.
                slot._asked = pause
        if response.is_closed:  # It came whole, as from a cache, and nobody will close it again.
            slot.release()
        else:
            response.stream = _HeldStream(response.stream, slot)
            response.__class__ = _UNTIED.get(type(response), type(response))


class GateTransport(_Gated, BaseTransport):
    """For ``httpx.Client(transport=...)``: a request holds a slot until its response is closed.

    ``transport`` does the sending; by default it is httpx's own, with no limit on connections. A
    request waits no longer than the gate's time-out or the client's pool time-out. A refusal is
    both an ``Overloaded`` and an ``httpx.PoolTimeout``. After a sign of overload, the gate admits
    nobody for as long as ``Retry-After`` says, up to ``max_retry_after`` seconds.

    A client that is given a transport ignores its own settings for proxies, TLS and HTTP/2.
    ``gate_client`` keeps them.
    """

    _default = "HTTPTransport"

    def handle_request(self, request: Any) -> Any:
        transport = self._transport(request)
        with ExitStack() as stack:
            with self._asking(request) as slot:
                stack.enter_context(slot)
            response = transport.handle_request(request)
            self._hold(slot, response)
            stack.pop_all()
        return response

    def close(self) -> None:
        for transport in self._all_transports():
            transport.close()

    def __enter__(self) -> Self:
        for transport in self._all_transports():
            transport.__enter__()
        return self

    def __exit__(self, *error: Any) -> None:
        for transport in self._all_transports():
            transport.__exit__(*error)


class AsyncGateTransport(_Gated, AsyncBaseTransport):
    """``GateTransport``, for ``httpx.AsyncClient``."""

    _default = "AsyncHTTPTransport"

    async def handle_async_request(self, request: Any) -> Any:
        transport = self._transport(request)
        async with AsyncExitStack() as stack:
            with self._asking(request) as slot:
                await stack.enter_async_context(slot)
            response = await transport.handle_async_request(request)
            self._hold(slot, response)
            stack.pop_all()
        return response

    async def aclose(self) -> None:
        for transport in self._all_transports():
            await transport.aclose()

    async def __aenter__(self) -> Self:
        for transport in self._all_transports():
            await transport.__aenter__()
        return self

    async def __aexit__(self, *error: Any) -> None:
        for transport in self._all_transports():
            await transport.__aexit__(*error)


def gate_client(client: _Client, gate: Gate, *, max_retry_after: float = 60.0) -> _Client:
    """Send every request of this ``Client`` or ``AsyncClient`` through ``gate``, and return it.

    The client keeps its settings, such as proxies, TLS and HTTP/2. Otherwise it behaves as with a
    ``GateTransport``.
    """
    kinds = [(each.Client, GateTransport) for each in _LIBRARIES]
    kinds += [(each.AsyncClient, AsyncGateTransport) for each in _LIBRARIES]  # type: ignore[misc]
    kind = next((kind for plain, kind in kinds if isinstance(client, plain)), None)
    if kind is None:
        problem = f"must be a Client or AsyncClient of httpx or httpx2, not {client!r:.60}"
        raise FieldError("client", problem)

    def gated(transport: Any) -> Any:
        # A second slot of one gate would wait for the first.
        if transport is None or (isinstance(transport, _Gated) and transport.gate is gate):
            return transport
        return kind(gate, transport, max_retry_after=max_retry_after)

    # httpx has no public way to wrap the transports that a client has made from its settings.
    own: Any = client
    own._transport = gated(own._transport)
    own._mounts = {pattern: gated(transport) for pattern, transport in own._mounts.items()}
    return client


def _retry_after(headers: Any) -> float:
    """The seconds that ``retry-after-ms`` or ``Retry-After`` gives; 0 if neither makes sense."""
    with suppress(ValueError):
        if (milliseconds := float(headers.get("retry-after-ms", ""))) >= 0:
            return milliseconds / 1000
    text = headers.get("retry-after", "")
    try:
        seconds = float(text)
    except ValueError:
        try:
            date = parsedate_to_datetime(text)
            seconds = date.replace(tzinfo=date.tzinfo or UTC).timestamp() - time.time()
        except (ValueError, OverflowError):
            return 0.0
    return 0.0 if math.isnan(seconds) else max(seconds, 0.0)


class _HeldStream(SyncByteStream, AsyncByteStream):
    """A body that gives its slot back when it is closed, breaks, or is dropped."""

    def __init__(self, stream: Any, slot: Slot) -> None:
        self._stream, self._slot = stream, slot

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except GeneratorExit:  # The reader has had enough, which is no failure.
            raise
        except BaseException as error:
            self._slot.fail(error)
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

    def __del__(self) -> None:
        self._slot._give_up()


class _Weak:
    """Passes on what is assigned to it, while its target lives."""

    def __init__(self, target: Any) -> None:
        vars(self)["_target"] = weakref.ref(target)

    def __setattr__(self, name: str, value: Any) -> None:
        if (target := vars(self)["_target"]()) is not None:
            setattr(target, name, value)


def _untied(plain: Any) -> Any:
    """A class for a response until its client has wrapped its stream.

    httpx's wrapper points back at the response. A dropped one would then keep its slot until the
    next garbage collection, which never comes while everything waits for that slot.
    """

    def assign(response: Any, name: str, value: Any) -> None:
        if name == "stream":
            if getattr(value, "_response", None) is response:
                value._response = _Weak(response)
            plain.__setattr__(response, "__class__", plain)
        plain.__setattr__(response, name, value)

    return type(plain.__name__, (plain,), {"__setattr__": assign})


_UNTIED = {library.Response: _untied(library.Response) for library in _LIBRARIES}
