"""The gate in the stacks that people have: FastAPI, Starlette, Flask, httpx, trio and openai."""

import asyncio
import gc
import os
import pickle
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from email.utils import formatdate
from wsgiref.validate import validator

import anyio
import flask
import httpx
import httpx2
import openai
import pytest
from fastapi import BackgroundTasks, FastAPI, HTTPException, Request, Response
from fastapi.responses import StreamingResponse
from gate_cases import learner
from loopback import serving, wait_until
from starlette.responses import PlainTextResponse
from virtual_time import now, run
from werkzeug.serving import make_server

from sdlps_gym import InputError, TablePolicy
from sdlps_gym.live import Counts, Gate, GateMiddleware, Overloaded, WSGIGateMiddleware
from sdlps_gym.live.dependency import gated
from sdlps_gym.live.transport import AsyncGateTransport, GateTransport, gate_client

ONE = TablePolicy.static(1, 1)
NOWHERE = "http://127.0.0.1"  # Only mocks and applications in this process are asked.
LIBRARIES = pytest.mark.parametrize("library", [httpx, httpx2], ids=lambda each: each.__name__)


def statuses(app, *paths, backend="asyncio", **options):
    async def play():
        transport = httpx.ASGITransport(app, raise_app_exceptions=False, **options)
        async with httpx.AsyncClient(transport=transport, base_url=NOWHERE) as client:
            return [(await client.get(path)).status_code for path in paths]

    return anyio.run(play, backend=backend)


def client(url, library=httpx, **options):
    return library.Client(base_url=url, trust_env=False, timeout=60, verify=False, **options)


@pytest.mark.parametrize("by_dependency", [False, True])
def test_the_dependency_and_the_middleware_count_alike_and_hold_no_slot_for_a_task(by_dependency):
    gate, held = Gate(ONE, max_waiting=0), []
    app = FastAPI(dependencies=[gated(gate)] if by_dependency else [])
    if not by_dependency:
        app.add_middleware(GateMiddleware, gate=gate)

    @app.get("/task")
    def task(tasks: BackgroundTasks):
        held.append(gate.in_service)
        tasks.add_task(lambda: held.append(gate.in_service))

    @app.get("/set/{status}")
    def set_status(status: int, response: Response):
        response.status_code = status

    @app.get("/{status}")
    async def page(status: int):
        raise HTTPException(status) if status else TimeoutError

    paths = "/task", "/404", "/no-number", "/500", "/429", "/set/503", "/0"
    assert statuses(app, *paths) == [200, 404, 422, 500, 429, 503, 500] and held == [1, 0]
    assert (gate.counts.finished, gate.counts.failed, gate.snapshot().overloaded) == (3, 4, 3)
    with gate.slot():
        assert statuses(app, "/404") == [503]


@pytest.mark.parametrize("backend", ["asyncio", "trio"])
def test_exempt_covers_a_mounted_path_and_no_path_that_only_starts_alike(backend):
    app, gate = FastAPI(), Gate(ONE, timeout=0.001)
    for path in ("/metrics", "/static", "/metrics-of-users"):
        app.mount(path, PlainTextResponse(""))
    guarded = GateMiddleware(app, gate, exempt=["/metrics", "/static/", "/"])
    paths = "/metrics/", "/static/a/b.css", "/", "/metrics-of-users/", "/other"
    with gate.slot():
        assert statuses(guarded, *paths, backend=backend) == [200, 200, 404, 503, 503]
        assert statuses(guarded, "/api/metrics/a", root_path="/api", backend=backend) == [200]
    assert statuses(guarded, "/metrics-of-users/", backend=backend) == [200]


@pytest.mark.parametrize("inside", [False, True])
def test_the_middleware_tells_a_time_out_from_an_error_and_shows_the_slot(inside):
    app, gate = FastAPI(), Gate(ONE)

    @app.get("/{kind}")
    def page(kind: str, request: Request):
        if kind == "busy":
            return request.scope["sdlps.slot"].overloaded()
        raise TimeoutError if kind == "slow" else KeyError

    if inside:
        app.add_middleware(GateMiddleware, gate=gate)
    guarded = app if inside else GateMiddleware(app, gate)
    assert statuses(guarded, "/slow", "/broken", "/busy") == [500, 500, 200]
    assert (gate.counts.failed, gate.snapshot().overloaded) == (3, 2)


@pytest.mark.parametrize(("options", "status"), [({}, 200), ({"streams": ()}, 503)])
def test_idle_server_sent_events_block_nobody_unless_they_are_to_keep_their_slots(options, status):
    app, gate, done = FastAPI(), Gate(TablePolicy.static(10, 10), max_waiting=0), threading.Event()
    app.add_middleware(GateMiddleware, gate=gate, **options)
    app.get("/")(lambda: "home")

    async def events():
        yield "data: hello\n\n"
        while not done.is_set():
            await asyncio.sleep(0.01)

    app.get("/events")(lambda: StreamingResponse(events(), media_type="text/event-stream"))
    with serving(app) as url, client(url) as visitor, ExitStack() as streams:
        for _ in range(10):
            assert streams.enter_context(visitor.stream("GET", "/events")).status_code == 200
        assert visitor.get("/").status_code == status
        done.set()


@pytest.fixture
def site():
    """A Flask application behind one slot and one place in line. ``go`` ends its streams."""
    site = flask.Flask(__name__)
    site.gate, site.go = Gate(ONE, max_waiting=1), threading.Event()

    def chunks(breaks):
        yield "first"
        site.go.wait(60)
        if breaks:
            raise TimeoutError
        yield "last"

    @site.route("/<path:page>", methods=["GET", "POST"])
    def handle(page):
        if page in ("stream", "events", "broken"):
            kind = "text/event-stream" if page == "events" else "text/plain"
            return flask.Response(chunks(page == "broken"), mimetype=kind)
        if page == "crash":
            raise KeyError
        if page == "slow":
            raise TimeoutError
        return flask.request.get_data(), int(page) if page.isdigit() else 200

    site.wsgi_app = WSGIGateMiddleware(site.wsgi_app, site.gate, exempt=["/é"], retry_after=7)
    yield site
    site.go.set()


@contextmanager
def serving_wsgi(app):
    server = make_server("127.0.0.1", 0, app, threaded=True)
    thread = threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True)
    thread.start()
    try:
        yield f"http://127.0.0.1:{server.port}"
    finally:
        server.shutdown()
        thread.join(60)


def test_flask_on_a_real_server_waits_refuses_and_exempts(site):
    with serving_wsgi(site) as url, client(url) as visitor, ThreadPoolExecutor(1) as pool:
        with visitor.stream("GET", "/stream") as stream:
            waiter = pool.submit(visitor.post, "/echo", content=b"kept")
            wait_until(lambda: site.gate.waiting)
            refused = visitor.get("/echo")
            assert (refused.status_code, refused.headers["Retry-After"]) == (503, "7")
            assert visitor.get("/é/deep").status_code == 200
            site.go.set()
            assert stream.read() == b"firstlast"
        assert waiter.result().content == b"kept"
    assert site.gate.counts == Counts(admitted=2, refused=1, abandoned=0, finished=2, failed=0)


def test_every_end_of_a_wsgi_response_frees_its_slot_and_is_counted(site):
    visitor, gate = site.test_client(), site.gate
    kept = [visitor.get(page) for page in ("/404", "/500", "/503", "/crash", "/events")]
    kept.append(visitor.head("/echo"))
    assert [answer.status_code for answer in kept] == [404, 500, 503, 500, 200, 200]
    assert (gate.in_service, gate.counts.finished, gate.snapshot().overloaded) == (0, 3, 1)
    visitor.get("/stream").close()
    visitor.get("/stream")
    gc.collect()
    site.go.set()
    with pytest.raises(TimeoutError):
        visitor.get("/broken").get_data()
    assert (gate.in_service, gate.counts.failed, gate.snapshot().overloaded) == (0, 6, 2)


def test_a_flask_view_that_times_out_shows_overload(site):
    assert site.test_client().get("/slow").status_code == 500
    assert site.gate.snapshot().overloaded == 1


def test_the_wsgi_middleware_keeps_to_the_protocol(site):
    site.go.set()
    site.wsgi_app = validator(site.wsgi_app)
    bodies = [site.test_client().get(page, buffered=True).data for page in ("/stream", "/echo")]
    assert bodies == [b"firstlast", b""] and site.gate.counts.finished == 2


def mock(library, status=200, **headers):
    """It answers with a body that is yet to be read, as a real transport does."""

    class Body(library.SyncByteStream, library.AsyncByteStream):
        def __iter__(self):
            yield b'{"data": []}'

        async def __aiter__(self):
            yield b'{"data": []}'

    named = {name.replace("_", "-"): value for name, value in headers.items()}
    return library.MockTransport(lambda _: library.Response(status, headers=named, stream=Body()))


@LIBRARIES
@pytest.mark.parametrize(("own", "pool", "wait"), [(None, 5, 5), (2, 5, 2), (7, None, 7)])
def test_a_request_keeps_to_the_pool_time_out_and_to_the_gates(library, own, pool, wait):
    async def play():
        gate = Gate(ONE, timeout=own)
        transport = AsyncGateTransport(gate, mock(library))
        with gate.slot(), pytest.raises(library.PoolTimeout) as caught:
            await library.AsyncClient(transport=transport, timeout=pool).get(NOWHERE)
        assert isinstance(caught.value, Overloaded) and caught.value.request.url == NOWHERE
        return now()

    assert run(play()) == wait


@pytest.mark.parametrize(
    ("status", "asked", "wait"),
    [(429, "3", 3), (503, "0.5", 0.5), (429, "86400", 30), (429, "inf", 30), (429, 20, 20)]
    + [(429, senseless, 0) for senseless in ("soon", "-1", "nan", "", -20)]
    + [(500, "3", 0)],
)
def test_retry_after_is_heeded_within_a_bound_by_those_in_line_too(status, asked, wait):
    async def play():
        text = asked if isinstance(asked, str) else formatdate(time.time() + asked, usegmt=True)
        api = mock(httpx, status, retry_after=text)
        transport = AsyncGateTransport(gate := Gate(ONE, clock=now), api, max_retry_after=30)
        guarded = httpx.AsyncClient(transport=transport, timeout=None)
        with gate.slot():
            both = asyncio.gather(guarded.get(NOWHERE), guarded.get(NOWHERE))
            await asyncio.sleep(1)
        await both
        return now() - 1

    assert run(play()) == pytest.approx(wait, abs=5 if asked == 20 else 0)  # A date is real time.


@pytest.mark.parametrize(("milliseconds", "wait"), [("1500", 1.5), ("soon", 4), ("-1", 4)])
def test_retry_after_ms_comes_before_retry_after(milliseconds, wait):
    api = mock(httpx, 529, retry_after="4", retry_after_ms=milliseconds)
    httpx.Client(transport=GateTransport(gate := Gate(ONE, clock=lambda: 0), api)).get(NOWHERE)
    assert gate.snapshot().pause == wait


@pytest.mark.parametrize(("status", "pauses"), [(503, 4), (429, 20)])
def test_only_a_429_goes_on_pausing_everyone_once_it_is_seen_to_be_one_routes(status, pauses):
    def answer(request):
        broken = request.url.path == "/0"
        return httpx.Response(status if broken else 200, headers={"retry-after": "1"})

    async def play():
        http = httpx.AsyncClient(transport=httpx.MockTransport(answer))
        gate_client(http, Gate(learner(8), clock=now))
        for number in range(1, 102):
            await http.get(f"{NOWHERE}/{number % 5}")
        return now()

    assert run(play()) <= pauses if status == 503 else run(play()) == pauses


def test_a_cap_that_only_such_a_pause_spoke_for_goes_with_it():
    async def answer(request):
        broken = next(numbers) % 10 == 8
        await asyncio.sleep(0.02 if broken else 1)
        return httpx.Response(503 if broken else 200, headers={"retry-after": "10"})

    async def play():
        http = httpx.AsyncClient(transport=httpx.MockTransport(answer), timeout=None)
        gate_client(http, gate := Gate(learner(8), clock=now))
        await asyncio.gather(*(http.get(NOWHERE) for _ in range(100)))
        return gate.level, now() < 60

    numbers = iter(range(1, 999))
    assert run(play()) == (8, True)


@LIBRARIES
def test_a_gated_client_keeps_its_proxy_and_its_other_settings(library, monkeypatch):
    async def proxy(scope, receive, send):
        await PlainTextResponse(scope["raw_path"] + dict(scope["headers"])[b"host"])(
            scope, receive, send
        )

    gate = Gate(ONE, max_waiting=0)
    with serving(proxy, "off") as url, socket.socket() as unserved:
        unserved.bind(("127.0.0.1", 0))  # Only the proxy can answer for this address.
        target = f"127.0.0.1:{unserved.getsockname()[1]}"
        for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
            monkeypatch.delenv(name)
        given = library.Client(proxy=url, verify=False)
        monkeypatch.setenv("HTTP_PROXY", url)
        for plain in (given, library.Client(verify=False)):
            own = plain._transport
            with gate_client(gate_client(plain, gate), gate) as http:
                assert target in http.get(f"http://{target}/").text
            assert http._transport._all_transports() == [own]
    assert gate.counts.finished == 2


def test_what_is_no_client_is_named():
    with pytest.raises(InputError, match="client: must be a Client"):
        gate_client(mock(httpx), Gate(ONE))


@LIBRARIES
def test_a_dropped_response_frees_its_slot_with_no_garbage_collection(library):
    gate = Gate(ONE, max_waiting=0)
    guarded = library.Client(transport=GateTransport(gate, mock(library)))
    gc.disable()
    try:
        for _ in range(3):
            guarded.send(guarded.build_request("GET", NOWHERE), stream=True)
    finally:
        gc.enable()
    kept = guarded.get(NOWHERE)
    assert type(pickle.loads(pickle.dumps(kept))) is library.Response and kept.elapsed
    assert gate.counts == Counts(admitted=4, refused=0, abandoned=0, finished=1, failed=3)


def test_a_time_out_of_the_client_shows_overload():
    def answer(request):
        raise httpx.ReadTimeout("")

    gate = Gate(ONE)
    with pytest.raises(httpx.ReadTimeout):
        httpx.Client(transport=GateTransport(gate, httpx.MockTransport(answer))).get(NOWHERE)
    assert gate.snapshot().overloaded == 1


def test_a_transport_of_the_other_library_is_named():
    with pytest.raises(InputError, match="transport: must be one of httpx2"):
        httpx2.Client(transport=GateTransport(Gate(ONE), mock(httpx))).get(NOWHERE)


@pytest.fixture(scope="module")
def model_api():
    """The URL of a stand-in for a model's API, and the most calls that it has had at once."""
    app, busy = FastAPI(), []

    @app.post("/chat/completions")
    async def complete(request: Request):
        busy.append(None)
        app.state.most = max(app.state.most, len(busy))
        await asyncio.sleep(0.005)
        busy.pop()
        if (await request.json()).get("stream"):
            events = ['data: {"id": "a"}\n\n', 'data: {"id": "b"}\n\n', "data: [DONE]\n\n"]
            return StreamingResponse(iter(events), media_type="text/event-stream")
        return {"id": "whole"}

    app.state.most = 0
    with serving(app) as app.state.url:
        yield app.state


QUESTION = {"model": "any", "messages": []}


@LIBRARIES
def test_the_openai_client_works_through_the_gate(library, model_api):
    gate = Gate(ONE, max_waiting=0)
    http = gate_client(library.Client(trust_env=False), gate)
    with openai.OpenAI(base_url=model_api.url, api_key="none", http_client=http) as api:
        ask = api.with_options(max_retries=0).chat.completions.create
        assert ask(**QUESTION).id == "whole"
        assert [chunk.id for chunk in ask(**QUESTION, stream=True)] == ["a", "b"]
        with gate.slot(), pytest.raises(openai.APITimeoutError):
            ask(**QUESTION)
    assert gate.counts == Counts(admitted=3, refused=1, abandoned=0, finished=3, failed=0)


@pytest.mark.parametrize("backend", ["asyncio", "trio"])
def test_a_batch_of_the_async_openai_client_takes_turns(backend, model_api):
    async def play():
        http = gate_client(openai.DefaultAsyncHttpxClient(trust_env=False), gate)
        api = openai.AsyncOpenAI(base_url=model_api.url, api_key="none", http_client=http)
        async with api, anyio.create_task_group() as group:
            for _ in range(8):
                group.start_soon(lambda: api.chat.completions.create(**QUESTION))

    gate = Gate(TablePolicy.static(2, 2))
    anyio.run(play, backend=backend)
    assert gate.counts.finished == 8 and model_api.most <= 2


def test_an_error_of_the_openai_client_shows_overload_to_a_slot_around_it():
    http = httpx2.Client(transport=mock(httpx2, 429))
    api = openai.OpenAI(base_url=NOWHERE, api_key="none", http_client=http, max_retries=0)
    with pytest.raises(openai.RateLimitError), (gate := Gate(ONE)).slot():
        api.models.list()
    assert gate.snapshot().overloaded == 1
