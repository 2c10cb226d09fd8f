"""A gate in front of a WSGI application."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from io import BytesIO
from typing import Any, Self

from sdlps_gym.live.frameworks import SLOT_KEY
from sdlps_gym.live.front import REFUSAL, SMALL_BODY, ClientWait, Front, declared_length
from sdlps_gym.live.outcomes import Overloaded
from sdlps_gym.live.slot import Slot


class WSGIGateMiddleware(Front):
    """``GateMiddleware``, for a WSGI ``app``, which finds the slot in ``environ["sdlps.slot"]``.

    A request waits in its thread, so the server needs a thread for each request in service or
    waiting.
    """

    def __call__(self, environ: dict[str, Any], start: Callable[..., Any]) -> Iterable[bytes]:
        root, path = (_text(environ.get(key, "")) for key in ("SCRIPT_NAME", "PATH_INFO"))
        if self._is_exempt(path or "/", root + path):
            return self.app(environ, start)
        slot = environ[SLOT_KEY] = self.gate.slot()
        client = ClientWait(self.gate, slot, self._patience)
        _await_body(environ, client)
        declared: dict[str, str] = {}

        def start_response(status: str, headers: list[tuple[str, str]], *error: Any) -> Any:
            declared.update((name.lower(), value) for name, value in headers)
            self._start_response(slot, int(status[:3]), declared)
            return start(status, headers, *error)

        with ExitStack() as stack:
            try:
                stack.enter_context(slot)
            except Overloaded:
                start("503 Service Unavailable", list(self._refusal_headers))
                return [] if environ.get("REQUEST_METHOD") == "HEAD" else [REFUSAL]
            chunks = self.app(environ, start_response)
            if isinstance(chunks, list | tuple) or _is_file(chunks, environ):
                return chunks  # The work is done, and the server knows best how to send these.
            body = _Body(chunks, slot, client)
            stack.pop_all()
        if (length := declared_length(declared.get("content-length", ""))) is not None:
            body.release_if_whole(length)
        return body


def _text(path: str) -> str:
    """WSGI gives each byte of a path as one character."""
    return path.encode("latin-1", "replace").decode(errors="replace")


def _is_file(chunks: Iterable[bytes], environ: dict[str, Any]) -> bool:
    return type(chunks) is environ.get("wsgi.file_wrapper")


def _await_body(environ: dict[str, Any], client: ClientWait) -> None:
    """Read a small body now, for as long as the server lets a read take. Time any other's reads."""
    length = declared_length(environ.get("CONTENT_LENGTH") or "")
    chunked = "HTTP_TRANSFER_ENCODING" in environ
    if not (length or chunked):
        return
    stream, body = environ["wsgi.input"], b""
    if chunked or not length or length > SMALL_BODY or "HTTP_EXPECT" in environ:
        environ["wsgi.input"] = _Input(stream, client)
        return
    try:
        while len(body) < length and (part := stream.read(length - len(body))):
            body += part
        environ["wsgi.input"] = BytesIO(body)
    except Exception as error:
        environ["wsgi.input"] = _Input(stream, client, error)


class _Input:
    """A request's body, whose reads wait for the client, or raise an earlier read's ``error``."""

    def __init__(self, stream: Any, client: ClientWait, error: Exception | None = None) -> None:
        self._stream, self._client, self._error = stream, client, error

    def __getattr__(self, name: str) -> Any:
        found = getattr(self._stream, name)

        def read(*arguments: Any, **options: Any) -> Any:
            if self._error:
                raise self._error
            with self._client:
                return found(*arguments, **options)

        return read if name.startswith("read") else found

    def __iter__(self) -> Iterator[bytes]:
        return iter(self.readline, b"")


class _Body:
    """A response's chunks, which hold the slot until they end, break, or are closed or dropped."""

    def __init__(self, chunks: Iterable[bytes], slot: Slot, client: ClientWait) -> None:
        self._chunks, self._slot, self._client, self._sends = chunks, slot, client, False
        self._rest: Iterator[bytes] = iter(chunks)
        self._early: list[bytes] = []

    def release_if_whole(self, length: int) -> None:
        """Most bodies are one chunk, and need no slot while a slow client reads it."""
        try:
            self._early = [next(self, b"")]
        except BaseException:
            self.close()
            raise
        if len(self._early[0]) >= length:
            self._slot.release()

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> bytes:
        if self._sends:
            self._client.__exit__()
        try:
            chunk = self._early.pop() if self._early else next(self._rest)
        except BaseException as error:
            if not isinstance(error, StopIteration):
                self._slot.fail(error)
            self._slot.release()
            raise
        self._sends = True  # Until it asks again, the server is sending this to the client.
        self._client.__enter__()
        return chunk

    def close(self) -> None:
        self._slot._give_up()
        if close := getattr(self._chunks, "close", None):
            close()

    def __del__(self) -> None:
        self._slot._give_up()
