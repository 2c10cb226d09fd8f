"""A client that is slow to send or to read keeps nobody else from a slot."""

import asyncio
import io
import math
from types import SimpleNamespace

import anyio
import httpx
import pytest
import trio.testing
from fastapi import FastAPI, Request
from virtual_time import now, run

from sdlps_gym import InputError, TablePolicy
from sdlps_gym.live import Gate, GateMiddleware, Overloaded, WSGIGateMiddleware
from sdlps_gym.live.dependency import gated

ONE = TablePolicy.static(1, 1)


def in_trio(play):
    return trio.run(lambda: play, clock=trio.testing.MockClock(autojump_threshold=0))


LOOPS = pytest.mark.parametrize("loop", [run, in_trio])


async def echo(scope, receive, send):
    """It works for 0.1 s, and sends each part back in a message of its own."""
    messages = [await receive()]
    while messages[-1].get("more_body"):
        messages.append(await receive())
    await anyio.sleep(0.1)
    await send({"type": "http.response.start", "status": 200, "headers": []})
    for message in messages:
        await send(message | {"type": "http.response.body"})


async def post(app, parts, sending=0.0, reading=0.0, headers=None):
    """The body of the answer. Each part but the first takes time to send, and each to read."""
    left, answer = list(parts), []

    async def receive():
        await anyio.sleep(math.inf if not left else sending * (len(left) < len(parts)))
        return {"type": "http.request", "body": left.pop(0), "more_body": bool(left)}

    async def send(message):
        answer.append(message.get("body", b""))
        await anyio.sleep(reading * ("body" in message))

    headers = headers or [(b"content-length", b"%d" % sum(map(len, parts)))]
    await app({"type": "http", "method": "POST", "path": "/", "headers": headers}, receive, send)
    return b"".join(answer)


SMALL, LARGE = [b"a", b"b"], [b"a" * 70_000, *[b"b"] * 30]


@LOOPS
@pytest.mark.parametrize(
    ("parts", "slowness", "wait"),
    [
        (SMALL, {"sending": 5}, 0),
        (SMALL, {"sending": 500}, 0),
        (SMALL, {"sending": 500, "headers": [(b"transfer-encoding", b"chunked")]}, 0),
        (SMALL, {"sending": 500, "headers": [(b"expect", b"100-continue")]}, 1),
        (LARGE, {"sending": 500}, 1),
        (LARGE, {"sending": 0.3}, 1),
        (SMALL[:1], {"reading": 500}, 0.1),
        (LARGE, {"reading": 0.3}, 1.1),
    ],
    ids=lambda value: str(value)[:50],
)
def test_others_wait_no_longer_than_the_patience_and_the_slow_one_is_served(
    loop, parts, slowness, wait
):
    async def play():
        async def slow():
            answers.append(await post(app, parts, **slowness))

        gate = Gate(ONE, clock=anyio.current_time)
        app, answers, waits = GateMiddleware(echo, gate), [], []
        async with anyio.create_task_group() as group:
            group.start_soon(slow)
            for gap in (1e-9, 9, 0.2, 2):
                await anyio.sleep(gap)
                start = anyio.current_time()
                assert await post(app, [b"quick"]) == b"quick"
                waits.append(anyio.current_time() - start - 0.1)
        assert answers == [b"".join(parts)] and gate.in_service == gate.counts.failed == 0
        return max(waits)

    assert loop(play()) == pytest.approx(wait, abs=1e-6)


@LOOPS
def test_a_small_body_that_comes_late_still_takes_its_turn(loop):
    async def play():
        gate = Gate(ONE, max_waiting=0, clock=anyio.current_time)
        with gate.slot():
            return await post(GateMiddleware(echo, gate), SMALL, sending=5), anyio.current_time()

    assert loop(play()) == (b"The server is overloaded.\n", pytest.approx(5))


def test_work_is_not_taken_for_waiting_and_a_gone_client_is_no_overload():
    async def app(scope, receive, send):
        await receive()
        listening = asyncio.create_task(receive())
        await asyncio.sleep(50)
        listening.cancel()
        await send({"type": "http.response.start", "status": 200, "headers": []})

    async def broken(message):
        raise BrokenPipeError

    async def play():
        gate, messages = Gate(ONE, clock=now), asyncio.Queue()
        messages.put_nowait({"type": "http.request"})
        work = asyncio.create_task(
            GateMiddleware(app, gate)({"type": "http"}, messages.get, broken)
        )
        await asyncio.sleep(1)
        async with gate.slot():
            assert isinstance(work.exception(), BrokenPipeError)
        return now(), gate.counts.failed, gate.snapshot().overloaded

    assert run(play()) == (50, 1, 0)


def test_the_dependency_asks_for_its_slot_after_a_small_body():
    gate, app, held = Gate(ONE), FastAPI(), []

    @app.post("/", dependencies=[gated(gate)])
    async def page(request: Request):
        return len(await request.body()), gate.in_service

    async def parts():
        for part in SMALL:
            held.append(gate.in_service)
            yield part

    http = httpx.AsyncClient(transport=httpx.ASGITransport(app), base_url="http://127.0.0.1")
    answer = run(http.post("/", content=parts(), headers={"content-length": "2"}))
    assert (answer.json(), held) == ([2, 1], [0, 0])


@pytest.fixture
def wsgi():
    """An echo in chunks of two bytes. Each ``step`` takes 0.6 s, and notes if a slot is free."""
    site = SimpleNamespace(time=0.0, free=[])
    site.gate = Gate(ONE, max_waiting=0, clock=lambda: site.time)

    def app(environ, start):
        body = b"".join(iter(lambda: environ["wsgi.input"].read(2), b""))
        start("200 OK", [])
        return (body[place : place + 2] for place in range(0, len(body), 2))

    def step():
        site.time += 0.6
        try:
            with site.gate.slot():
                site.free.append(True)
        except Overloaded:
            site.free.append(False)

    site.app, site.step = WSGIGateMiddleware(app, site.gate), step
    return site


@pytest.mark.parametrize(
    ("length", "free"),
    [({"CONTENT_LENGTH": "6"}, [1, 1, 1]), ({"HTTP_TRANSFER_ENCODING": "chunked"}, [0, 1, 1, 1])],
)
def test_a_slow_upload_to_a_wsgi_application(wsgi, length, free):
    class Slow(io.BytesIO):
        def read(self, size):
            wsgi.step()
            return super().read(2)

    chunks = wsgi.app(length | {"wsgi.input": Slow(b"abcdef")}, lambda *_: None)
    assert (b"".join(chunks), wsgi.free, wsgi.gate.counts.failed) == (b"abcdef", free, 0)


def test_a_slow_reader_of_a_wsgi_application(wsgi):
    for _ in wsgi.app({"CONTENT_LENGTH": "6", "wsgi.input": io.BytesIO(b"abcdef")}, lambda *_: 0):
        wsgi.step()
    assert (wsgi.free, wsgi.gate.counts.failed) == ([False, True, True], 0)


def test_an_error_in_reading_a_small_body_reaches_the_wsgi_application(wsgi):
    broken = SimpleNamespace(read=lambda size: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        wsgi.app({"CONTENT_LENGTH": "6", "wsgi.input": broken}, lambda *_: None)
    assert (wsgi.gate.counts.failed, wsgi.gate.in_service) == (1, 0)


def test_a_bad_patience_is_named():
    with pytest.raises(InputError, match="patience"):
        GateMiddleware(echo, Gate(ONE), patience=-1)
