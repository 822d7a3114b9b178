"""The master's side: hand out tasks as ranks come free, and save what comes back.

Plain mpi4py serves here, not `mpi4py.futures`, whose master does not compute and whose workers
can neither be stopped within a task nor be gathered for a collective write.
"""

import collections
import itertools
import pickle
import threading
import time
from collections.abc import Callable, Generator, Mapping, Sequence
from concurrent.futures import Future
from pathlib import Path
from typing import Any

import numpy as np

from hpcoed.errors import HpcoedError, Stopped
from hpcoed.parallel import hosting, usage
from hpcoed.parallel.stopping import StopWatch
from hpcoed.parallel.tasks import Mailbox, Outcome, Runner, Task
from hpcoed.storage import hdf5
from hpcoed.storage.checkpoint import Checkpoint, as_datasets
from hpcoed.storage.records import Record, decode, encode

Done = Callable[[Record], None]
Routine = Generator[Task, Record, Any]  # a member or a chain: yields tasks, and gets their results

_MASTER_COMPUTES_UP_TO = 32  # ranks; beyond, serving is worth more than its core
_WORK_IN_HAND = 0.03  # seconds, to cover the time that the master takes to answer
_MOST_IN_HAND = 16  # tasks
_GUESTS_FOR_EACH_RANK = 2  # so that one has asked while the other is answered
_BRIEF = 0.005  # seconds for which workers can do without the master
_NAP = 0.003  # seconds, at most, while a worker may be waiting for an answer
_GOODBYE_WITHIN = 15.0


class Pool:
    checkpoint: Checkpoint

    def __init__(self, comm: Any, watch: StopWatch) -> None:
        self.comm, self.watch = comm, watch
        self.size: int = comm.size if comm else 1
        self.parallel_hdf5 = bool(comm) and hdf5.is_parallel()
        self.checkpoint_every = 60.0
        self.tick: Callable[[], None] = lambda: None  # called often while waiting
        self.audit: Callable[[usage.ByRole], None] = lambda used: None  # before a result is kept
        self._host = hosting.Host(_GUESTS_FOR_EACH_RANK * self.size)
        self.busy_seconds, self.finished = 0.0, 0
        self._mail, self._runner = Mailbox(comm), Runner(0)
        self._queues: list[collections.deque[tuple[Task, Done]]] = [
            collections.deque(),
            collections.deque(),
        ]
        self._running: dict[int, tuple[Task, Done, int]] = {}
        self._tickets = itertools.count()
        first_computing = 1 if self.size > _MASTER_COMPUTES_UP_TO else 0
        self._load = dict.fromkeys(range(first_computing, self.size), 0)
        self._by_load = collections.defaultdict(dict, {0: dict.fromkeys(reversed(self._load))})
        # Each object, as it was before any task here could fill its caches; and who has it.
        self._shared: dict[int, tuple[Any, bytes, set[int]]] = {}
        self._held_by: dict[str, int] = {}
        self._typical_seconds, self._saved_at = 1.0, time.monotonic()

    def recall(self, key: str | None) -> Record | None:
        payload = self.checkpoint.payloads.get(key or "")
        return None if payload is None else decode(payload)

    def submit(self, task: Task, done: Done, urgent: bool = True) -> None:
        """Queue a task. Those that are not urgent only fill time that would be idle."""
        if task.hosted:
            self._host.admit(lambda: self.run_here(task), done)
            return
        if self.size > 1 and id(task.shared) not in self._shared:
            self._shared[id(task.shared)] = task.shared, pickle.dumps(task.shared), set()
        self._queues[0 if urgent else 1].append((task, done))

    @property
    def can_wait(self) -> bool:
        """Is this the master or one of its guests, and not an ordinary task on rank 0?"""
        return threading.current_thread() is not self._runner.thread

    def _shift_load(self, rank: int, by: int) -> None:
        del self._by_load[self._load[rank]][rank]
        self._load[rank] += by
        self._by_load[self._load[rank]][rank] = None

    def _hand_out(self) -> None:
        depth = min(2 + int(_WORK_IN_HAND / self._typical_seconds), _MOST_IN_HAND)
        for load in range(depth):
            while self._by_load[load]:
                waiting = sum(map(len, self._queues))
                # Near the end a task waits for a free rank, not behind a slow task.
                if waiting <= (len(self._load) if load else 0):
                    return
                rank, ticket = next(iter(self._by_load[load])), next(self._tickets)
                task, done = (self._queues[0] or self._queues[1]).popleft()
                self._running[ticket] = task, done, rank
                self._shift_load(rank, 1)
                if rank == 0:
                    self._runner.give(ticket, task)
                    continue
                name = id(task.shared)
                hold = self.parallel_hdf5 and task.key is not None
                _, packed, owners = self._shared[name]
                sent = task._replace(shared=None if rank in owners else packed)
                owners.add(rank)
                self._mail.send(rank, "task", ticket, sent, name, hold)

    def _accept(self, outcome: Outcome) -> None:
        task, done, rank = self._running.pop(outcome.ticket)
        self._shift_load(rank, -1)
        self.audit(outcome.used)
        if outcome.error:
            raise outcome.error
        self.busy_seconds, self.finished = self.busy_seconds + outcome.seconds, self.finished + 1
        self._typical_seconds += 0.3 * (outcome.seconds + 1e-5 - self._typical_seconds)
        if task.key is not None:
            self.checkpoint.put(task.key, outcome.payload)
            self._held_by[task.key] = rank
        done(decode(outcome.payload))

    def _patience(self) -> float:
        if self.size == 1:
            return 0.05
        if not self._runner.in_hand:
            return self._mail.patience(_NAP)
        stocked = sum(map(len, self._queues)) > len(self._load)  # so workers have tasks in hand
        share, most = (4, _WORK_IN_HAND / 3) if stocked else (0.1, _NAP)
        return self._mail.patience(_NAP, min(share * self._typical_seconds, most))

    def _collect(self, wait: bool) -> bool:
        """Take one result, from this rank or another, and say whether there was one."""
        message = self._mail.receive() if self.size > 1 else None
        if message and message[0] == "signal":
            self.watch.signalled = message[1]
            return True
        outcome = message[1] if message else self._runner.take(self._patience() if wait else 0)
        if outcome:
            self._accept(outcome)
        return bool(outcome)

    def attend(self) -> None:
        """Stop or save if it is time to. Long work on the master calls this between its parts."""
        if reason := self.watch.reason():
            while self._collect(wait=False):
                pass
            raise Stopped(reason)
        if time.monotonic() - self._saved_at >= self.checkpoint_every:
            self.save()
        self.tick()

    def wait(self, finished: Callable[[], bool]) -> None:
        if hosting.in_guest():
            hosting.wait_as_guest(finished)
            return
        self.attend()
        while not finished():
            self._hand_out()
            moved = self._host.give_turns()
            self._hand_out()
            if self._collect(wait=not moved):
                for _ in range(self.size):
                    if not self._collect(wait=False):
                        break
            self.attend()
        self._hand_out()

    def meanwhile(self, function: Callable[..., Any], *args: Any) -> Any:
        """Do the master's own work in a thread, so that workers are fed while it lasts."""
        if self.size == 1 or not (self._running or any(self._queues)):
            return function(*args)
        result: Future[Any] = Future()

        def work() -> None:
            try:
                result.set_result(function(*args))
            except BaseException as error:
                result.set_exception(error)

        self._hand_out()
        # A daemon, unlike an executor's thread, does not hold up a job that is told to stop.
        thread = threading.Thread(target=work, daemon=True)
        thread.start()
        thread.join(_BRIEF)
        self.wait(result.done)
        return result.result()

    def drive(self, routines: Sequence[Routine]) -> list[Any]:
        """Run routines side by side. Tasks that are already finished answer from the checkpoint."""
        results: dict[int, Any] = {}

        def resume(n: int, record: Any) -> None:
            try:
                task = routines[n].send(record)
                while (record := self.recall(task.key)) is not None:
                    task = routines[n].send(record)
            except StopIteration as end:
                results[n] = end.value
            else:
                self.submit(task, lambda record: resume(n, record))

        for n in range(len(routines)):
            resume(n, None)
        self.wait(lambda: len(results) == len(routines))
        return [results[n] for n in range(len(routines))]

    def map(self, tasks: Sequence[Task]) -> list[Record]:
        def single(task: Task) -> Routine:
            return (yield task)

        return self.drive([single(task) for task in tasks])

    def run_here(self, task: Task) -> Record:
        """Run a task on the master itself, where it may hand out tasks of its own."""
        record = self.recall(task.key)
        if record is None:
            payload = encode(task.function(task.shared, *task.args))
            self.audit(usage.take())
            self.checkpoint.put(str(task.key), payload)
            record = decode(payload)
        return record

    @property
    def _can_meet(self) -> bool:
        """A collective write needs every rank, so it never waits on a slow task."""
        return self.parallel_hdf5 and not self._running

    def save(self) -> None:
        owned: dict[int, list[str]] = {rank: [] for rank in range(self.size)}
        payloads = self.checkpoint.payloads
        for key in self.checkpoint.unsaved:
            owned[self._held_by.get(key, 0)].append(key)

        def together(path: Path) -> None:
            hdf5.reserve(path, sum(len(payloads[key]) + 200 for key in self.checkpoint.unsaved))
            for rank in range(1, self.size):
                self._mail.send(rank, "write records", path.absolute(), owned[rank])
            self._mail.flush()
            rows = as_datasets({key: payloads[key] for key in owned[0]})
            hdf5.write_together(self.comm, hdf5.Share(path.absolute(), rows, {}))

        self.checkpoint.save(together if self._can_meet else None)
        if self.parallel_hdf5 and self._running:
            for rank in filter(owned.get, range(1, self.size)):
                self._mail.send(rank, "forget", owned[rank])
        self._held_by, self._saved_at = {}, time.monotonic()

    def write(self, path: Path, datasets: Mapping[str, Any], attributes: hdf5.Attributes) -> None:
        """Write an HDF5 file, with each rank taking its share of the rows if it can."""
        if not self._can_meet:
            hdf5.write_alone(path, datasets, attributes)
            return
        hdf5.reserve(path, sum(values.nbytes + 4096 for values in datasets.values()))
        parts = {name: np.array_split(values, self.size) for name, values in datasets.items()}
        shares = [
            hdf5.Share(
                path.absolute(), {name: rows[rank] for name, rows in parts.items()}, attributes
            )
            for rank in range(self.size)
        ]
        for rank in range(1, self.size):
            self._mail.send(rank, "write share", shares[rank])
        self._mail.flush()
        hdf5.write_together(self.comm, shares[0])

    def look_for(self, path: Path, text: str) -> None:
        """Ranks write together only if all of them see this file as the master does."""
        if not self.parallel_hdf5:
            return
        for rank in range(1, self.size):
            self._mail.send(rank, "look for", path, text)
        self._mail.flush()
        self.parallel_hdf5 = all(self.comm.allgather(True))

    def end_step(self) -> None:
        """Save, and let every rank drop what the step shared."""
        self.save()
        self._shared.clear()
        self._typical_seconds = 1.0
        for rank in range(1, self.size):
            self._mail.send(rank, "next step")

    def close(self, error: HpcoedError | None) -> bool:
        """Dismiss the workers, and say whether all of them answered."""
        self._runner.close()
        self._host.close()
        for rank in range(1, self.size):
            self._mail.send(rank, "end", error)
        remaining, deadline = self.size - 1, time.monotonic() + _GOODBYE_WITHIN
        while remaining and time.monotonic() < deadline:
            message = self._mail.receive()
            if message is None:
                time.sleep(self._mail.patience(0.01))
            remaining -= message == ("goodbye",)
        if not remaining:
            self._mail.flush()
        return not remaining
