"""What the ASGI and WSGI middleware share: their options, and their dealings with a client."""

from collections.abc import Collection, Mapping
from typing import Any

from sdlps_gym.live.frameworks import hear_frameworks
from sdlps_gym.live.gate import Gate
from sdlps_gym.live.slot import Slot
from sdlps_gym.model.spec import FieldError, require_number, whole_number

REFUSAL = b"The server is overloaded.\n"
SMALL_BODY = 1 << 16  # bytes of a request that are read before it has a slot


def _texts(name: str, given: Collection[str]) -> set[str]:
    texts = [given] if isinstance(given, str) else list(given)
    if not all(isinstance(text, str) for text in texts):
        raise FieldError(name, f"must be a list of strings, not {given!r:.60}")
    return set(texts)


class ClientWait:
    """A block in which a request waits for its client, and does no work.

    Once such blocks have taken ``patience`` seconds in all, the gate takes the slot back when it
    next needs one, and the request goes on without. Blocks may overlap.
    """

    def __init__(self, gate: Gate, slot: Slot, patience: float) -> None:
        self._gate, self._slot, self.patience = gate, slot, patience
        self._blocks, self._since = 0, 0.0

    def __enter__(self) -> None:
        self._blocks += 1
        if self._blocks == 1:
            self._since = self._gate._clock()
            self._gate._free_at(self._slot, self._since + self.patience)

    def __exit__(self, *error: Any) -> None:
        self._blocks -= 1
        if not self._blocks:
            self._gate._free_at(self._slot, None)
            self.patience -= self._gate._clock() - self._since


def declared_length(text: str) -> int | None:
    """The bytes that a ``Content-Length`` gives, if it makes sense."""
    return int(text) if text.isascii() and text.isdigit() and len(text) < 20 else None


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
        patience: float = 1.0,
    ) -> None:
        require_number("patience", patience, positive=True)
        self.app, self.gate, self._patience = app, gate, patience
        hear_frameworks()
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

    def _start_response(self, slot: Slot, status: int, headers: Mapping[str, str]) -> None:
        slot.answered(status, headers)
        if headers.get("content-type", "").partition(";")[0].strip().lower() in self._streams:
            slot.release()
