"""What the ASGI and WSGI middleware share: their options, and their answer to a refused request."""

from collections.abc import Collection, Iterable
from typing import Any

from sdlps_gym.live.gate import Gate
from sdlps_gym.live.slot import Slot
from sdlps_gym.model.spec import FieldError, whole_number

SLOT_KEY = "sdlps.slot"
REFUSAL = b"The server is overloaded.\n"


def _texts(name: str, given: Collection[str]) -> set[str]:
    texts = [given] if isinstance(given, str) else list(given)
    if not all(isinstance(text, str) for text in texts):
        raise FieldError(name, f"must be a list of strings, not {given!r:.60}")
    return set(texts)


class Front:
    """A gate in front of an application, whatever its protocol."""

    def __init__(
        self,
        app: Any,
        gate: Gate,
        *,
        exempt: Collection[str] = (),
        retry_after: int = 1,
        streams: Collection[str] = ("text/event-stream",),
    ) -> None:
        self.app, self.gate = app, gate
        self._exempt = _texts("exempt", exempt)
        # All paths lie under the root, so "/" stands only for itself.
        self._mounts = tuple(f"{path.rstrip('/')}/" for path in self._exempt if path.strip("/"))
        self._streams = {kind.lower() for kind in _texts("streams", streams)}
        self._refusal_headers = [
            ("content-type", "text/plain"),
            ("content-length", str(len(REFUSAL))),
            ("retry-after", str(whole_number("retry_after", retry_after, 0))),
        ]

    def _is_exempt(self, *paths: str) -> bool:
        return any(path in self._exempt or path.startswith(self._mounts) for path in paths)

    def _start_response(self, slot: Slot, status: int, content_types: Iterable[str]) -> None:
        slot.answered(status)
        if any(kind.partition(";")[0].strip().lower() in self._streams for kind in content_types):
            slot.release()
