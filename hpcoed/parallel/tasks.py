"""A task, the thread that runs tasks on each rank, and the messages between ranks.

Every rank computes in a second thread, so that its first can answer at once when told to stop.
"""

import queue
import threading
import time
from collections.abc import Callable
from typing import Any, NamedTuple

from hpcoed.errors import HpcoedError, unexpected
from hpcoed.parallel import usage
from hpcoed.storage.records import Record, encode


class Task(NamedTuple):
    """`function(shared, *args)`, which must be a pure function of `key`."""

    key: str | None  # None for work that is not worth saving
    function: Callable[..., Record]
    shared: Any  # sent to each rank only once
    args: tuple[Any, ...] = ()
    hosted: bool = False  # it runs on the master, where it may wait for tasks of its own


class Outcome(NamedTuple):
    ticket: int
    payload: bytes
    seconds: float
    used: usage.ByRole
    error: HpcoedError | None = None


class Runner:
    def __init__(self, rank: int) -> None:
        self.rank = rank
        self._inbox: queue.SimpleQueue[tuple[int, Task] | None] = queue.SimpleQueue()
        # Not a SimpleQueue: a signal just as its timeout ends makes that wait for ever.
        self._outbox: queue.Queue[Outcome] = queue.Queue()
        self._closed = False
        self.in_hand = 0  # tasks given, whose outcomes have not been taken
        self.thread = threading.Thread(target=self._work, daemon=True)
        self.thread.start()

    def _work(self) -> None:
        while (item := self._inbox.get()) and not self._closed:
            (ticket, task), start = item, time.monotonic()
            try:
                payload = encode(task.function(task.shared, *task.args))
                self._outbox.put(Outcome(ticket, payload, time.monotonic() - start, usage.take()))
            except BaseException as error:
                failure = unexpected(error, self.rank)
                self._outbox.put(Outcome(ticket, b"", 0.0, usage.take(), failure))

    def give(self, ticket: int, task: Task) -> None:
        self.in_hand += 1
        self._inbox.put((ticket, task))

    def take(self, patience: float) -> Outcome | None:
        try:
            outcome = self._outbox.get(timeout=patience)
        except queue.Empty:
            return None
        self.in_hand -= 1
        return outcome

    def close(self) -> None:
        self._closed = True
        self._inbox.put(None)


class Mailbox:
    """Messages that never block, and waits that sleep: a blocked receive would burn its core."""

    def __init__(self, comm: Any) -> None:
        self.comm = comm
        self._sending: list[Any] = []
        self._active = time.monotonic()

    def touch(self) -> None:
        self._active = time.monotonic()

    def send(self, rank: int, *message: Any) -> None:
        self._sending.append(self.comm.isend(message, dest=rank))
        self.touch()

    def receive(self) -> tuple[Any, ...] | None:
        self._sending = [request for request in self._sending if not request.Test()]
        # The first probe may only drive the library's progress.
        message = self.comm.improbe() or self.comm.improbe()
        if not message:
            return None
        self.touch()
        return tuple(message.recv())

    def patience(self, longest: float, affordable: float = 0.0) -> float:
        """How long to sleep: briefly after traffic, longer as the quiet lasts.

        Each look interrupts a task on this core, so a rank that has one says what it can afford.
        """
        quiet = time.monotonic() - self._active
        seconds = max(min(0.1 * quiet, longest), affordable, 2e-4)
        return min(seconds, 1e-3) if self._sending else seconds

    def flush(self) -> None:
        for request in self._sending:
            request.Wait()
        self._sending = []
