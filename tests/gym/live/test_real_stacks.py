"""The guide's recipes under uvicorn, gunicorn and hypercorn, and the SDKs' clients, on loopback."""

import asyncio
import re
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import httpx
import pytest
from fastapi import FastAPI, Response
from loopback import serving, wait_until

from sdlps_baselines import SelfTuning
from sdlps_gym.live import Gate
from sdlps_gym.live.transport import AsyncGateTransport, GateTransport, gate_client

pytestmark = pytest.mark.long

GUIDE = Path(__file__).parents[3] / "docs" / "guides" / "a-real-server.md"

# The same routes in each of the guide's applications, and in one of Django.
ROUTES = """
import time

import django.conf, django.core.asgi, django.core.wsgi, django.http, django.urls, fastapi, flask
from starlette.responses import Response, StreamingResponse

def answer(page, body):
    if page == "health":
        return str([gate.counts.failed, gate.snapshot().overloaded, gate.in_service]).encode(), 200
    if page == "slow":
        raise TimeoutError
    if page in STREAMS:
        return (chunk for chunk in STREAMS[page]), 200
    time.sleep(0.005)
    return body, int(page) if page.isdigit() else 200

async def starlette_page(request: fastapi.Request):
    body, status = answer(request.path_params["page"], await request.body())
    if status != 200 and request.app is api:
        raise fastapi.HTTPException(status)
    return (Response if isinstance(body, bytes) else StreamingResponse)(body, status)

def django_page(request, page):
    body, status = answer(page, request.body)
    if isinstance(body, bytes):
        return django.http.HttpResponse(body, status=status)
    return django.http.StreamingHttpResponse(body)

BOTH, STREAMS = ["GET", "POST"], {"stream": [b"a"] * 3, "large": [b"a" * 100_000] * 300}
site.add_route("/{page}", starlette_page, BOTH)
api.get("/health")(lambda: Response(answer("health", b"")[0]))
api.api_route("/{page}", methods=BOTH, dependencies=[gated(gate)])(starlette_page)
shop.route("/<page>", methods=BOTH)(lambda page: answer(page, flask.request.get_data()))
urlpatterns = [django.urls.path("<page>", django_page)]
django.conf.settings.configure(ROOT_URLCONF=__name__, ALLOWED_HOSTS=["127.0.0.1"], SECRET_KEY="a")
blog = WSGIGateMiddleware(django.core.wsgi.get_wsgi_application(), gate, exempt=["/health"])
async_blog = GateMiddleware(django.core.asgi.get_asgi_application(), gate, exempt=["/health"])
"""
UVICORN, GUNICORN = "uvicorn --fd {}", "gunicorn --bind fd://{} --threads 64 --graceful-timeout 1"
STACKS = [
    f"{UVICORN} service:app",
    f"{UVICORN} service:api",
    f"{UVICORN} service:async_blog",
    "hypercorn --bind fd://{} --worker-class trio --workers 0 --graceful-timeout 1 service:app",
    f"{GUNICORN} service:shop",
    f"{GUNICORN} --preload service:blog",
]


@contextmanager
def started(command, folder):
    blocks = re.findall(r"```python\n(.*?)```", GUIDE.read_text(encoding="utf-8"), re.S)
    recipes = [block for block in blocks if re.search(r"Starlette\(|FastAPI\(|Flask\(", block)]
    (folder / "service.py").write_text("\n".join([*recipes, ROUTES]), encoding="utf-8")
    with socket.create_server(("127.0.0.1", 0)) as listener:
        words = [sys.executable, "-m", *command.format(listener.fileno()).split()]
        with subprocess.Popen(words, cwd=folder, pass_fds=[listener.fileno()]) as server:
            try:
                yield listener.getsockname()
            finally:
                server.terminate()
                with suppress(subprocess.TimeoutExpired):
                    server.wait(20)
                server.kill()


@pytest.mark.parametrize("command", STACKS, ids=lambda each: re.sub(" .*:", "-", each))
def test_a_service_stays_up_through_strays_and_slow_clients(command, tmp_path):
    def stall(head):
        connection = sockets.enter_context(socket.create_connection(address, 60))
        connection.sendall(head.replace(b"\n", b" HTTP/1.1\r\nHost: 127.0.0.1\r\n", 1))

    def counts():
        return http.get("/health").json()

    def post(number):
        return http.post("/echo" if number % 5 else "/503", content=b"%d" % number)

    with started(command, tmp_path) as address, ExitStack() as sockets:
        url = f"http://127.0.0.1:{address[1]}"
        http = sockets.enter_context(httpx.Client(base_url=url, trust_env=False, timeout=90))
        assert [http.get("/stream").text for _ in range(50)] == ["aaa"] * 50
        assert http.get("/404").status_code == 404
        wait_until(lambda: counts() == [0, 0, 0], 10)
        assert http.get("/slow", headers={"connection": "close"}).status_code == 500
        wait_until(lambda: counts() == [1, 1, 0], 10)
        for _ in range(12):
            stall(b"POST /echo\nContent-Length: 10\r\n\r\n12345")
        if not command.endswith("api"):  # The guide sends these to the middleware.
            stall(b"POST /echo\nContent-Length: 900000\r\n\r\n" + b"a" * 70_000)
            stall(b"GET /large\n\r\n")
        with ThreadPoolExecutor(4) as pool:
            answers = list(pool.map(post, range(300)))
        good = [answer.text for answer in answers if answer.status_code == 200]
        assert good == [str(number) for number in range(300) if number % 5]


@pytest.fixture
def model_api():
    """A stand-in that takes four calls at a time, and answers 529 to any more."""
    app, busy = FastAPI(), []

    @app.post("/{path:path}")
    async def complete():
        if len(busy) >= 4:
            return Response(status_code=529, headers={"retry-after-ms": "50"})
        busy.append(None)
        await asyncio.sleep(0.05)
        busy.pop()
        return {"id": "whole"}

    with serving(app) as url:
        yield url


def question(sdk, url, http):
    options = {"base_url": url, "api_key": "none", "http_client": http, "max_retries": 4}
    kind = "Async" * hasattr(http, "aclose")
    if sdk.__name__ == "openai":
        create = getattr(sdk, f"{kind}OpenAI")(**options).chat.completions.create
    else:
        create = getattr(sdk, f"{kind}Anthropic")(**options).messages.create
    return lambda *_: create(model="any", messages=[], max_tokens=1)


@pytest.mark.parametrize("name", ["openai", "anthropic"])
@pytest.mark.parametrize("by_transport", [False, True])
def test_a_batch_of_an_sdk_loses_no_call_to_a_limit(name, by_transport, model_api):
    def client(kind, transport):
        gates.append(gate := Gate(SelfTuning(highest=64).policy()))
        if by_transport:
            return kind(transport=transport(gate), trust_env=False)
        return gate_client(kind(trust_env=False), gate)

    async def batch():
        async with client(sdk.DefaultAsyncHttpxClient, AsyncGateTransport) as http:
            ask = question(sdk, model_api, http)
            return await asyncio.gather(*(ask() for _ in range(200)))

    sdk, gates = __import__(name), []
    with client(sdk.DefaultHttpxClient, GateTransport) as http, ThreadPoolExecutor(30) as pool:
        answers = list(pool.map(question(sdk, model_api, http), range(200)))
    assert [answer.id for answer in answers + asyncio.run(batch())] == ["whole"] * 400
    assert all(0 < gate.counts.failed == gate.snapshot().overloaded < 100 for gate in gates)
