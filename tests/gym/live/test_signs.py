"""Which errors and answers show overload, by the usual rules and by a user's own."""

import asyncio
import http.client
import urllib.error
from contextlib import suppress
from types import SimpleNamespace

import httpx
import psycopg.errors
import pytest
import trio
from starlette.responses import Response

from sdlps_gym import TablePolicy
from sdlps_gym.live import Answer, Gate, GateMiddleware, Overloaded, WSGIGateMiddleware
from sdlps_gym.live.outcomes import Outcome, of_error
from sdlps_gym.live.transport import GateTransport

ONE = TablePolicy.static(1, 1)


def error(name="Error", *arguments, **attributes):
    return type(name, (Exception,), attributes)(*arguments)


def wrapping(cause):
    outer = RuntimeError()
    outer.__cause__ = cause
    return outer


def with_status(status):
    return error(response=SimpleNamespace(status_code=status))


SIGNS = {
    Outcome.FINISHED: [with_status(404), urllib.error.HTTPError("", 403, "", {}, None)],
    Outcome.FAILED: [
        *(OSError(), with_status(500), wrapping(with_status(404)), error(status="busy")),
        *(psycopg.errors.UniqueViolation(), error("OperationalError", []), KeyError(3024)),
        error(response=property(lambda _: 1 / 0)),
    ],
    Outcome.TOO_SLOW: [
        *(TimeoutError(), httpx.ConnectTimeout(""), trio.TooSlowError(), with_status(504)),
        *(psycopg.errors.QueryCanceled(), wrapping(psycopg.errors.LockNotAvailable())),
        *(error(pgcode="57014"), error("OperationalError", 3024, "took too long")),
        *(urllib.error.URLError(TimeoutError()), ExceptionGroup("", [OSError(), TimeoutError()])),
    ],
    Outcome.TOO_MANY: [
        *(Overloaded(), *map(with_status, (429, 502, 503, 529)), error(status=429)),
        *(urllib.error.HTTPError("", 429, "", {}, None), psycopg.errors.TooManyConnections()),
        *(ConnectionResetError(), http.client.RemoteDisconnected(), httpx.ConnectError("")),
        *(httpx.RemoteProtocolError(""), httpx.ReadError(""), error("APIConnectionError")),
        urllib.error.URLError(ConnectionRefusedError()),
    ],
}


@pytest.mark.parametrize("outcome", SIGNS, ids=lambda outcome: outcome.name)
def test_the_usual_errors_are_known_to_a_slot(outcome):
    assert [each for each in SIGNS[outcome] if of_error(each) != outcome] == []
    gate, count = Gate(ONE), len(SIGNS[outcome])
    for each in SIGNS[outcome]:
        with suppress(Exception), gate.slot():
            raise each
    assert gate.counts.failed == count * (outcome >= Outcome.FAILED)
    assert gate.snapshot().overloaded == count * (outcome >= Outcome.TOO_SLOW)


def by_slot(gate, end):
    with gate.slot() as slot:
        slot.answered(*end())


def by_transport(gate, end):
    def answer(request):
        status, headers = end()
        return httpx.Response(status, headers=headers)

    transport = GateTransport(gate, httpx.MockTransport(answer))
    transport.handle_request(httpx.Request("GET", "http://127.0.0.1"))


def by_asgi(gate, end):
    async def app(scope, receive, send):
        await Response(None, *end())(scope, receive, send)

    asyncio.run(GateMiddleware(app, gate)({"type": "http"}, None, asyncio.Queue().put))


def by_wsgi(gate, end):
    def app(environ, start):
        status, headers = end()
        start(f"{status} Any", [(name.title(), value) for name, value in headers.items()])
        return []

    WSGIGateMiddleware(app, gate)({}, lambda *_: None)


def is_overload(seen):
    if isinstance(seen, Answer):
        return {403: "x-busy" in seen.headers, 503: False}.get(seen.status_code)
    return {MemoryError: True, TimeoutError: False}.get(type(seen))


@pytest.mark.parametrize("adapter", [by_slot, by_transport, by_asgi, by_wsgi])
def test_one_argument_says_what_overload_is_in_every_adapter(adapter):
    def counted(given):
        def end():
            if isinstance(given, Exception):
                raise given
            return given

        gate = Gate(ONE, is_overload=is_overload)
        with suppress(MemoryError, OSError):
            adapter(gate, end)
        return gate.counts.failed + gate.snapshot().overloaded

    answers = (403, {}), (403, {"x-busy": "1"}), (503, {}), (429, {})
    errors = MemoryError(), TimeoutError(), ConnectionError()
    assert [counted(each) for each in (*answers, *errors)] == [0, 2, 1, 2, 2, 1, 2]


def test_an_is_overload_that_raises_stops_no_request(caplog):
    gate = Gate(ONE, is_overload=lambda seen: seen.no_such_thing)
    for status in (200, 429):
        by_slot(gate, lambda status=status: (status,))
    assert (gate.counts.finished, gate.snapshot().overloaded, len(caplog.records)) == (1, 1, 1)
