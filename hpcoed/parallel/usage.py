"""What the model has done in this process. It goes to the master with the next result."""

import threading
from collections.abc import Mapping
from typing import NamedTuple


class Usage(NamedTuple):
    solves: int = 0
    seconds: float = 0.0
    code: tuple[tuple[str, str], ...] = ()  # each of the user's files that ran, and its fingerprint


_lock, _unreported = threading.Lock(), Usage()


def note(solves: int = 0, seconds: float = 0.0, code: Mapping[str, str] | None = None) -> None:
    global _unreported
    with _lock:
        before = _unreported
        files = before.code + tuple(code.items()) if code else before.code
        _unreported = Usage(before.solves + solves, before.seconds + seconds, files)


def take() -> Usage:
    global _unreported
    with _lock:
        usage, _unreported = _unreported, Usage()
    return usage
