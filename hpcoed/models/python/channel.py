"""The job's end of the process that runs a Python model."""

import contextlib
import fcntl
import json
import math
import os
import pickle
import select
import sys
import time
from typing import Any

import numpy as np

from hpcoed.models.answers import PointFailed
from hpcoed.models.processes import Process
from hpcoed.models.python.child import LENGTH, Loaded, Recipe, framed
from hpcoed.study.experiments import Points

_START = (
    "import json, sys; words = json.loads(sys.argv.pop()); sys.path[:] = words[0]\n"
    "from hpcoed.models.python.child import main; sys.path.insert(0, words[1]); main(*words[2:])"
)
_ONE_THREAD = {"OPENBLAS_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}
# Or glibc hands each large array back to the system, and must fault it in again.
_KEEP_MEMORY = {"MALLOC_MMAP_THRESHOLD_": str(2**25), "MALLOC_TRIM_THRESHOLD_": str(2**27)}
_PIPE_SIZE = 2**20
_LOOK_EVERY = 100  # ms; a dead process's pipe stays open if a child of its own holds it


class Channel:
    def __init__(self, recipe: Recipe, search_path: list[str], own_folder: str) -> None:
        (requests, writing), (reading, replies) = os.pipe(), os.pipe()
        for pipe in (writing, reading):
            with contextlib.suppress(AttributeError, OSError):
                fcntl.fcntl(pipe, fcntl.F_SETPIPE_SZ, _PIPE_SIZE)
        self._writing, self._reading = open(writing, "wb", 0), open(reading, "rb", 0)  # noqa: SIM115
        words = json.dumps([search_path, own_folder, requests, replies])
        variables = {"OMP_NUM_THREADS": os.environ.get("OMP_NUM_THREADS", "1"), **_ONE_THREAD}
        try:
            command = [sys.executable, "-u", "-P", "-c", _START, words]
            self._process = Process(command, variables | _KEEP_MEMORY, pass_fds=(requests, replies))
        finally:
            os.close(requests)
            os.close(replies)
        self._poll, self._unread = select.poll(), bytearray()
        self._poll.register(reading, select.POLLIN)
        self._space = memoryview(bytearray(_PIPE_SIZE))
        self.alive = True
        self._send(framed(recipe))
        self.loaded: Loaded = self.receive(None)

    def close(self) -> None:
        self.alive = False
        self._process.end()
        self._writing.close()
        self._reading.close()

    def _died(self) -> PointFailed:
        self.close()
        return PointFailed(f"its process {self._process.ending()}")

    def ask(self, points: Points, extras: bool) -> None:
        """The inputs follow as bare columns, since pickling them costs more than a cheap model."""
        columns = np.empty(
            (points.parameters.shape[1] + points.experiments.settings.shape[1], len(points))
        )
        np.concatenate([points.parameters.T, points.experiments.settings.T], out=columns)
        self._send(framed((columns.shape, extras)), columns.data.cast("B"))

    def _send(self, *parts: bytes | memoryview) -> None:
        try:
            written = os.writev(self._writing.fileno(), parts)
            for part in parts:
                rest, written = memoryview(part)[written:], max(written - len(part), 0)
                while rest:
                    rest = rest[self._writing.write(rest) :]
        except BrokenPipeError:
            pass  # `receive` says how it died

    def _read(self, size: int, timeout: float | None, deadline: float) -> None:
        while len(self._unread) < size:
            if self._poll.poll(_LOOK_EVERY):
                if not (count := self._reading.readinto(self._space)):
                    with contextlib.suppress(Exception):
                        self._process.popen.wait(1)  # it may only have closed the pipe
                    raise self._died()
                self._unread += self._space[:count]
            elif self._process.popen.poll() is not None:
                raise self._died()
            elif time.monotonic() > deadline:
                self.close()
                raise PointFailed(f"it hit the timeout of {timeout:g} s")

    def receive(self, timeout: float | None) -> Any:
        """PointFailed if the process dies or is too slow, which is the end of it."""
        deadline = time.monotonic() + timeout if timeout else math.inf
        self._read(LENGTH.size, timeout, deadline)
        end = LENGTH.size + LENGTH.unpack_from(self._unread)[0]
        self._read(end, timeout, deadline)
        with memoryview(self._unread) as unread:
            message = pickle.loads(unread[LENGTH.size : end])
        del self._unread[:end]
        return message
