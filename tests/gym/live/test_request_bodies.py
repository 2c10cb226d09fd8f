"""A request that waits in ``GateMiddleware`` reaches the application as if it had not waited."""

import asyncio
import random
import socket

import httpx
import pytest
from loopback import serving, wait_until
from starlette.applications import Starlette
from starlette.middleware import Middleware
from starlette.middleware.base import BaseHTTPMiddleware
from starlette.responses import Response
from starlette.routing import Route
from virtual_time import run

from sdlps_gym import TablePolicy
from sdlps_gym.live import Gate, GateMiddleware

ONE = TablePolicy.static(1, 1)


async def peek(request, onward):
    await request.body()
    return await onward(request)


def slow_reader(app):
    """Middleware that loses a message if it is cancelled while it holds one."""

    async def wrapped(scope, receive, send):
        async def slowly():
            message = await receive()
            await asyncio.sleep(0)
            return message

        await app(scope, slowly, send)

    return wrapped


OTHERS = [
    Middleware(BaseHTTPMiddleware, dispatch=lambda request, onward: onward(request)),
    Middleware(BaseHTTPMiddleware, dispatch=peek),
    Middleware(slow_reader),
]


async def echo(request):
    return Response(await request.body())


def site(gate, outer=(), inner=(), route=None, **options):
    middleware = [*outer, Middleware(GateMiddleware, gate=gate), *inner]
    routes = [Route("/", echo, methods=["POST"], **route or {})]
    return Starlette(routes=routes, middleware=middleware, **options)


async def turns(count):
    for _ in range(count):
        await asyncio.sleep(0)


async def post(app, gate, parts, gaps, held, headers=(), last=None):
    """The status and body of the answer. The slot comes free after ``held`` turns of the loop."""
    messages, sent = asyncio.Queue(), []

    async def upload():
        for place, (part, gap) in enumerate(zip(parts, gaps, strict=True), 1):
            await turns(gap)
            more = place < len(parts)
            messages.put_nowait({"type": "http.request", "body": part, "more_body": more})
        if last:
            messages.put_nowait(last)

    async def send(message):
        sent.append(message)

    scope = {"type": "http", "method": "POST", "path": "/", "query_string": b""}
    async with asyncio.timeout(1), asyncio.TaskGroup() as group:
        with gate.slot():
            group.create_task(upload())
            group.create_task(app(scope | {"headers": list(headers)}, messages.get, send))
            await turns(held)
    await turns(10)
    assert (len(asyncio.all_tasks()), gate.in_service, gate.waiting) == (1, 0, 0)
    return sent[0]["status"], b"".join(message.get("body", b"") for message in sent)


@pytest.mark.parametrize("seed", range(4))
def test_a_body_arrives_whole_whenever_the_slot_comes_free(seed):
    async def play():
        for _ in range(60):
            outer, inner = (rng.choices(OTHERS, k=rng.randint(0, 2)) for _ in range(2))
            parts = [rng.randbytes(rng.choice([0, 3, 40_000])) for _ in range(rng.randint(1, 5))]
            gaps = [rng.choice([0, 0, 1, 3, 9]) for _ in parts]
            answer = await post(site(gate, outer, inner), gate, parts, gaps, rng.randint(0, 30))
            assert answer == (200, b"".join(parts))

    gate, rng = Gate(ONE), random.Random(seed)
    run(play())


@pytest.mark.parametrize("held", range(0, 12, 2))
def test_an_error_from_receive_reaches_the_application(held):
    def limited(app):
        async def wrapped(scope, receive, send):
            async def counted():
                if (message := await receive())["body"] == b"too much":
                    raise OverflowError
                return message

            await app(scope, counted, send)

        return wrapped

    async def too_large(request, error):
        return Response(status_code=413)

    gate = Gate(ONE)
    app = site(gate, [Middleware(limited)], exception_handlers={OverflowError: too_large})
    assert run(post(app, gate, [b"a", b"too much"], [1, 3], held))[0] == 413


@pytest.mark.parametrize("header", [(b"content-length", b"20"), (b"transfer-encoding", b"chunked")])
@pytest.mark.parametrize(("route", "status"), [({}, 413), ({"max_body_size": 20}, 200)])
def test_starlettes_limits_on_a_body_apply_as_they_do_with_no_wait(header, route, status):
    app = site(gate := Gate(ONE), route=route, max_body_size=5)
    assert run(post(app, gate, [b"0123456789"] * 2, [0, 0], 20, [header]))[0] == status


def test_a_client_that_has_gone_is_no_error_for_middleware_further_out():
    app = site(gate := Gate(ONE), OTHERS[:1])
    assert run(post(app, gate, [b"a"], [0], 40, last={"type": "http.disconnect"}))[0] == 503
    assert gate.counts.abandoned == 1


@pytest.mark.parametrize("held", range(0, 8))
def test_an_application_that_only_polls_for_a_disconnection_loses_nothing(held):
    async def app(scope, receive, send):
        for _ in range(3):
            polling = asyncio.ensure_future(receive())
            await turns(1)
            assert polling.cancel()
        await Response((await receive())["body"])(scope, receive, send)

    gate = Gate(ONE)
    assert run(post(GateMiddleware(app, gate), gate, [b"late"], [30], held)) == (200, b"late")


@pytest.mark.parametrize("admitted", [False, True])
def test_a_client_that_expects_100_is_told_to_go_on_only_once_it_is_admitted(admitted):
    gate = Gate(ONE, timeout=60 if admitted else 0.1)
    head = b"POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 2\r\nExpect: 100-Continue\r\n\r\n"
    with serving(site(gate)) as url, gate.slot() as slot:
        address = "127.0.0.1", httpx.URL(url).port
        with socket.create_connection(address, 60) as connection:
            connection.sendall(head)
            if admitted:
                wait_until(lambda: gate.waiting)
                slot.release()
                assert connection.recv(999).startswith(b"HTTP/1.1 100")
                connection.sendall(b"hi")
            assert connection.recv(12) == (b"HTTP/1.1 200" if admitted else b"HTTP/1.1 503")
