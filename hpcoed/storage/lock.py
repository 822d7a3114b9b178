"""One job at a time in a run's folder.

The kernel's `flock` ends with its job, but on some parallel file systems other nodes do not see
it. So the job also names itself in a file, and touches that for as long as it lives.
"""

import contextlib
import fcntl
import json
import os
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from hpcoed.errors import InputError
from hpcoed.storage.files import FORMAT, read_json

LOCK, OWNER = "checkpoint/lock", "checkpoint/owner.json"

_BEAT = 1.0  # seconds
_SILENCE = 15.0  # seconds without a beat, after which a job on another node is dead
_LINGER, _LOOK = 1.0, 0.05  # `status` holds the flock for an instant, and a killed job for a moment


def _birth(pid: int) -> str | None:
    """What tells a live process from an earlier one of its number; None if there is none."""
    try:
        state, *fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    except OSError:
        return None
    return None if state == "Z" else fields[18]


def _place() -> str:
    """Within which process numbers mean something."""
    with contextlib.suppress(OSError):
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{socket.gethostname()} {boot} {os.readlink('/proc/self/ns/pid')}"
    return ""


def _last_beat(path: Path) -> float | None:
    try:
        with open(path) as file:  # opening it makes NFS ask the server
            return os.fstat(file.fileno()).st_mtime
    except OSError:
        return None


def _owner_lives(path: Path, watch: bool) -> bool:
    """With `watch`, wait for a beat or for the silence, so that no two clocks need agree."""
    owner, beat = read_json(path) or {}, _last_beat(path)
    if beat is None:
        return False
    if owner.get("place") and owner["place"] == _place():
        return _birth(owner["pid"]) == owner["birth"]
    age = time.time() - beat
    if not watch:
        return age < _SILENCE
    deadline = time.monotonic() + (_SILENCE if age < 10 * _SILENCE else 3 * _BEAT)
    while time.monotonic() < deadline:
        time.sleep(_BEAT / 4)
        if (now := _last_beat(path)) != beat:
            return now is not None
    return False


def _is_held(folder: Path) -> bool:
    try:
        with open(folder / LOCK) as file:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except BlockingIOError:
        return True
    except OSError:
        pass
    return _owner_lives(folder / OWNER, watch=False)


def _flock(descriptor: int) -> bool:
    for _ in range(int(_LINGER / _LOOK)):
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            time.sleep(_LOOK)
            continue
        except OSError:
            pass  # this file system has none
        return True
    return False


def _claim(path: Path, token: str) -> bool:
    if path.exists():
        dead = read_json(path)
        if _owner_lives(path, watch=True) or read_json(path) not in (dead, None):
            return False
        path.unlink(missing_ok=True)
    pid = os.getpid()
    owner = {"format": FORMAT, "token": token, "place": _place(), "pid": pid, "birth": _birth(pid)}
    try:
        with open(path, "x") as file:
            json.dump(owner, file)
    except FileExistsError:
        return False
    return True


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[str]:
    """Gives a token that `OWNER` holds, by which other nodes can tell that they see this folder."""
    token, ended = uuid.uuid4().hex, threading.Event()

    def beat() -> None:
        while not ended.wait(_BEAT):
            with contextlib.suppress(OSError):
                os.utime(folder / OWNER)

    with contextlib.ExitStack() as cleanup:
        try:
            (folder / LOCK).parent.mkdir(parents=True, exist_ok=True)
            descriptor = os.open(folder / LOCK, os.O_RDWR | os.O_CREAT, 0o666)
            cleanup.callback(os.close, descriptor)
            ours = _flock(descriptor) and _claim(folder / OWNER, token)
        except OSError as error:
            cause = f"cannot be the run's folder ({error.strerror})"
            raise InputError(f"{folder}: {cause}. Choose another with --out.") from None
        if not ours:
            cause = "another job is running in this folder"
            raise InputError(f"{folder}: {cause}. Wait for it, or choose another with --out.")
        cleanup.callback((folder / OWNER).unlink, missing_ok=True)
        cleanup.callback(ended.set)
        threading.Thread(target=beat, daemon=True).start()
        yield token


def read_summary(folder: Path) -> dict[str, Any]:
    """`summary.json`, with the status "killed" if it says "running" and no job holds the folder."""
    summary = read_json(folder / "summary.json")
    if summary is None or not {"status", "steps", "run"} <= summary.keys():
        raise InputError(f"{folder}: there is no readable summary.json. Name a run's folder.")
    if summary["status"] == "running" and not _is_held(folder):
        summary["status"] = "killed"
    return summary
