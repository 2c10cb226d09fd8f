"""A gate in front of some of the routes of a FastAPI application. Importing this loads FastAPI."""

from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, suppress
from typing import Any

from fastapi import Depends, HTTPException, Request, Response
from fastapi.exceptions import RequestValidationError

from sdlps_gym.live.front import REFUSAL, SMALL_BODY, declared_length
from sdlps_gym.live.gate import Gate
from sdlps_gym.live.outcomes import Overloaded
from sdlps_gym.live.slot import Slot
from sdlps_gym.model.spec import whole_number


def gated(gate: Gate, *, retry_after: int = 1) -> Any:
    """A dependency that runs an HTTP route in a slot of ``gate``, or answers 503.

    Its value is the slot, which is held until the route's function returns. ``retry_after`` is the
    seconds that the 503 tells a client to wait.
    """
    headers = {"Retry-After": str(whole_number("retry_after", retry_after, 0))}

    async def in_a_slot(request: Request, response: Response) -> AsyncIterator[Slot]:
        if 0 < (declared_length(request.headers.get("content-length", "")) or 0) <= SMALL_BODY:
            with suppress(RuntimeError):  # FastAPI has read a form already.
                await request.body()
        async with AsyncExitStack() as stack:
            try:
                slot = await stack.enter_async_context(gate.slot())
            except Overloaded:
                raise HTTPException(503, REFUSAL.decode().strip(), headers) from None
            try:
                yield slot
            except RequestValidationError:
                slot.answered(422)
                slot.release()
                raise
            slot.answered(response.status_code or 200, response.headers)

    return Depends(in_a_slot, scope="function")
