"""What the models have done in this process. It goes to the master with the next result."""

import threading
from collections.abc import Mapping
from typing import NamedTuple

FULL = ""  # the role of the study's own model; a coarse one or a rival has its key in the study


class Usage(NamedTuple):
    solves: int = 0
    seconds: float = 0.0
    code: tuple[tuple[str, str], ...] = ()  # each of the user's files that ran, and its fingerprint


ByRole = dict[str, Usage]
_lock = threading.Lock()
_unreported: ByRole = {}


def note(
    role: str, solves: int = 0, seconds: float = 0.0, code: Mapping[str, str] | None = None
) -> None:
    with _lock:
        before = _unreported.get(role, Usage())
        files = before.code + tuple(code.items()) if code else before.code
        _unreported[role] = Usage(before.solves + solves, before.seconds + seconds, files)


def take() -> ByRole:
    global _unreported
    with _lock:
        usage, _unreported = _unreported, {}
    return usage
