"""The middleware and the transports, on real uvicorn and httpx over loopback."""

import asyncio
import socket
import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import httpx
import pytest
from loopback import serving, wait_until
from starlette.applications import Starlette
from starlette.background import BackgroundTask
from starlette.responses import Response, StreamingResponse
from starlette.routing import Route

from sdlps_gym import TablePolicy
from sdlps_gym.live import Counts, Gate, GateMiddleware, Overloaded
from sdlps_gym.live.transport import AsyncGateTransport, GateTransport

ONE = TablePolicy.static(1, 1)


@pytest.fixture
def site():
    """A server behind a gate of one slot and one place in line. ``go`` ends its slow parts."""
    site = SimpleNamespace(gate=Gate(ONE, max_waiting=1), go=threading.Event(), handled=[])

    async def slow():
        await asyncio.to_thread(site.go.wait, 60)

    async def chunks(breaks):
        yield b"first"
        await slow()
        if breaks:
            raise OSError
        yield b"last"

    async def handle(request):
        site.handled.append(page := request.path_params["page"])
        if page in ("stream", "broken"):
            return StreamingResponse(chunks(page == "broken"))
        if page == "crash":
            raise OSError
        background = BackgroundTask(slow) if page == "background" else None
        return Response(
            await request.body(), int(page) if page.isdigit() else 200, None, None, background
        )

    app = Starlette(routes=[Route("/{page}", handle, methods=["GET", "POST"])])
    app.add_middleware(GateMiddleware, gate=site.gate, exempt=["/health"], retry_after=7)
    with serving(app) as site.url, client(site) as site.client:
        yield site
        site.go.set()


def client(site, kind=httpx.Client, **options):
    return kind(base_url=site.url, trust_env=False, timeout=60, verify=False, **options)


@pytest.mark.parametrize("size", [10, 1 << 20])
def test_a_full_line_gets_503_while_a_health_check_passes_and_a_waiter_keeps_its_body(site, size):
    body = bytes(range(10)) * (size // 10)
    with ThreadPoolExecutor(1) as pool, site.gate.slot():
        waiter = pool.submit(site.client.post, "/echo", content=body)
        wait_until(lambda: site.gate.waiting)
        refused = site.client.get("/echo")
        assert (refused.status_code, refused.headers["Retry-After"]) == (503, "7")
        assert site.client.get("/health").status_code == 200
    assert waiter.result().content == body
    wait_until(lambda: not site.gate.in_service)
    assert site.gate.counts == Counts(admitted=2, refused=1, abandoned=0, finished=2, failed=0)


def test_a_waiter_whose_client_has_gone_is_dropped(site):
    with site.gate.slot():
        with socket.create_connection(("127.0.0.1", httpx.URL(site.url).port)) as connection:
            connection.sendall(b"GET /echo HTTP/1.1\r\nHost: localhost\r\n\r\n")
            wait_until(lambda: site.gate.waiting)
        wait_until(lambda: not site.gate.waiting)
    assert (site.handled, site.gate.counts.abandoned) == ([], 1)


def test_a_slot_is_held_to_the_last_chunk_but_not_through_a_background_task(site):
    site.client.get("/background")
    wait_until(lambda: site.gate.counts.finished == 1, 30)
    with client(site) as other, other.stream("GET", "/stream") as response:
        body = response.iter_raw()
        assert (next(body), site.gate.in_service) == (b"first", 1)
        site.go.set()
        assert list(body) == [b"last"]
    wait_until(lambda: site.gate.counts.finished == 2)


def test_both_sides_count_errors_as_failures(site):
    gate = Gate(ONE)
    site.go.set()
    with client(site, transport=GateTransport(gate)) as gated:
        statuses = [gated.get(page).status_code for page in ("/404", "/429", "/503")]
        with pytest.raises(httpx.RemoteProtocolError):
            gated.get("/broken")
        assert [*statuses, gated.get("/crash").status_code] == [404, 429, 503, 500]
    wait_until(lambda: not site.gate.in_service)
    assert gate.counts == site.gate.counts == Counts(5, 0, 0, finished=1, failed=4)


def test_a_streamed_response_is_in_service_until_it_is_closed(site):
    gate = Gate(ONE, max_waiting=0)
    with client(site, transport=GateTransport(gate)) as gated:
        with gated.stream("GET", "/stream") as response:
            body = response.iter_raw()
            assert (next(body), gate.in_service) == (b"first", 1)
            with pytest.raises(Overloaded):
                gated.get("/health")
        assert gated.get("/health").is_success
    assert gate.counts == Counts(admitted=2, refused=1, abandoned=0, finished=2, failed=0)


def test_an_async_client_waits_its_turn_and_leaks_nothing_when_cancelled(site):
    gate = Gate(ONE)

    async def play():
        async with client(site, httpx.AsyncClient, transport=AsyncGateTransport(gate)) as gated:
            slow, quick = (asyncio.create_task(gated.get(page)) for page in ("/stream", "/health"))
            await asyncio.to_thread(wait_until, lambda: site.handled and gate.waiting)
            assert site.handled == ["stream"]
            slow.cancel()
            assert (await quick).is_success

    asyncio.run(play())
    assert gate.counts == Counts(admitted=2, refused=0, abandoned=0, finished=1, failed=1)


def test_a_response_that_comes_whole_or_not_at_all_frees_its_slot():
    def answer(request):
        if request.method == "POST":
            raise httpx.ConnectError("refused")
        return httpx.Response(200, text="kept")

    gate = Gate(ONE, max_waiting=0)
    with httpx.Client(transport=GateTransport(gate, httpx.MockTransport(answer))) as gated:
        assert gated.get("http://127.0.0.1").text == "kept"
        with pytest.raises(httpx.ConnectError):
            gated.post("http://127.0.0.1")
    assert gate.counts == Counts(admitted=2, refused=0, abandoned=0, finished=1, failed=1)
