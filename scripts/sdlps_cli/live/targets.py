"""What the load is sent to: a URL or a function, as something that makes one request."""

import asyncio
import inspect
import ipaddress
import queue
import threading
from collections.abc import Awaitable, Callable
from concurrent.futures import Future
from typing import Any

from sdlps_cli.policies import load_named
from sdlps_gym import InputError


class Target:
    """A server under test. ``name`` may be shown and stored."""

    name: str

    async def request(self) -> None:
        """Make one request, and raise if it fails."""
        raise NotImplementedError

    def prepare(self, seed: int | None) -> None:
        """A target that draws its own requests may draw the same ones after the same ``seed``.

        None comes before a measurement of throughput, for which an even mix is best.
        """

    async def close(self) -> None:
        """Give up any connections and threads."""


def open_target(name: str, allow_remote: bool = False) -> Target:
    """The target that a URL or ``module:function`` names. Nothing is sent or looked up yet."""
    if "://" in name:
        return UrlTarget(name, allow_remote)
    module, _, function = name.rpartition(":")
    if not module or not function.isidentifier():
        raise InputError(
            f"target: must be a URL that starts with http:// or https://, or module:function, "
            f"not {name!r}"
        )
    return FunctionTarget(name, load_named(name, "target"))


def is_loopback(host: str) -> bool:
    """Whether a host is this machine by its spelling alone, whatever a name would resolve to."""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


class StatusError(ConnectionError):
    """An answer that is no success. A gate reads its ``status_code`` for signs of overload."""

    def __init__(self, status_code: int, remark: str) -> None:
        super().__init__(f"the status was {status_code}{remark}")
        self.status_code = status_code


class UrlTarget(Target):
    """GET requests. Any status but 2xx is a failure, a redirect included. No proxy is used."""

    def __init__(self, url: str, allow_remote: bool) -> None:
        import httpx

        try:
            self._url = httpx.URL(url)
            host, port = self._url.host, self._url.port or 0
        except (httpx.InvalidURL, ValueError) as error:
            raise InputError(f"target: is not a URL: {error}") from None
        if self._url.scheme not in ("http", "https") or not host or not 0 <= port < 1 << 16:
            raise InputError("target: a URL needs http:// or https://, a host and a valid port")
        if not (allow_remote or is_loopback(host)):
            raise InputError(
                f"target: {host} is not a loopback address, and this command makes load; if the "
                "server is yours to load, give --allow-remote"
            )
        self.name = str(self._url.copy_with(userinfo=b"", query=None))  # These may hold secrets.
        tls = httpx.create_ssl_context()
        self._connect = lambda: httpx.AsyncClient(
            verify=tls, trust_env=False, follow_redirects=False, timeout=None
        )
        # A client for each request in flight: the cost of one shared pool grows with the level.
        self._idle: list[httpx.AsyncClient] = []

    async def request(self) -> None:
        client = self._idle.pop() if self._idle else self._connect()
        try:
            async with client.stream("GET", self._url) as response:
                async for _ in response.aiter_raw():
                    pass
        finally:
            self._idle.append(client)
        if not response.is_success:
            redirect = ", and redirects are not followed" * response.has_redirect_location
            raise StatusError(response.status_code, redirect)

    async def close(self) -> None:
        while self._idle:
            await self._idle.pop().aclose()


class FunctionTarget(Target):
    """Calls of a function. An async one runs in the event loop, and a plain one in threads."""

    def __init__(self, name: str, function: Any) -> None:
        try:
            inspect.signature(function).bind()
        except TypeError:
            raise InputError(f"target: {name} must be a function of no arguments") from None
        except ValueError:  # A built-in function may not tell its arguments.
            pass
        self.name, self._function = name, function
        self._is_async = inspect.iscoroutinefunction(function)
        self._threads = _Threads()

    async def request(self) -> None:
        result = self._function() if self._is_async else await self._threads.run(self._function)
        if inspect.isawaitable(result):
            await result

    async def close(self) -> None:
        self._threads.close()


class _Threads:
    """A thread for each call in flight. Unlike an executor's, one that hangs lets Python exit."""

    def __init__(self) -> None:
        self._calls: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._idle, self._count = threading.Semaphore(0), 0

    def run(self, function: Callable[[], Any]) -> Awaitable[Any]:
        result: Future[Any] = Future()
        result.set_running_or_notify_cancel()
        if not self._idle.acquire(blocking=False):
            threading.Thread(target=self._work, daemon=True).start()
            self._count += 1
        self._calls.put((function, result))
        return asyncio.wrap_future(result)

    def _work(self) -> None:
        for function, result in iter(self._calls.get, None):
            try:
                value, settle = function(), result.set_result
            except Exception as error:
                value, settle = error, result.set_exception
            self._idle.release()
            settle(value)

    def close(self) -> None:
        for _ in range(self._count):
            self._calls.put(None)
