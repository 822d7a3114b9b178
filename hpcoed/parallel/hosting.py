"""Tasks that run on the master as coroutines, so that each can wait for tasks of its own.

An algorithm calls its model from deep inside SciPy, where it cannot yield. So each has a thread,
but only one of them or the master runs at a time, and nothing that they share needs a lock.
"""

import collections
import threading
from collections.abc import Callable
from typing import Any


class _Dismissed(BaseException):
    """The job is over."""


class _Guest(threading.Thread):
    def __init__(self, work: Callable[[], Any], done: Callable[[Any], None]) -> None:
        super().__init__(daemon=True)
        self.work, self.done = work, done
        self.ready: Callable[[], bool] = lambda: True
        self.result: Any = None
        self.error: BaseException | None = None
        self.finished = self.dismissed = False
        self._own_turn, self._masters_turn = threading.Semaphore(0), threading.Semaphore(0)
        self.start()

    def _await_turn(self) -> None:
        self._own_turn.acquire()
        if self.dismissed:
            raise _Dismissed

    def run(self) -> None:
        try:
            self._await_turn()
            self.result = self.work()
        except BaseException as error:
            self.error = error
        self.finished = True
        self._masters_turn.release()

    def take_turn(self) -> None:
        """Called by the master, which sleeps until this one waits again or is finished."""
        self._own_turn.release()
        self._masters_turn.acquire()

    def wait(self, ready: Callable[[], bool]) -> None:
        self.ready = ready
        self._masters_turn.release()
        self._await_turn()


def in_guest() -> bool:
    return isinstance(threading.current_thread(), _Guest)


def wait_as_guest(ready: Callable[[], bool]) -> None:
    guest = threading.current_thread()
    assert isinstance(guest, _Guest)
    if not ready():
        guest.wait(ready)


class Host:
    def __init__(self, most_at_once: int) -> None:
        self._most = most_at_once
        self._waiting: collections.deque[tuple[Any, Any]] = collections.deque()
        self._guests: list[_Guest] = []

    def admit(self, work: Callable[[], Any], done: Callable[[Any], None]) -> None:
        self._waiting.append((work, done))

    def give_turns(self) -> bool:
        """One to each guest that can go on; and say whether any could."""
        while self._waiting and len(self._guests) < self._most:
            self._guests.append(_Guest(*self._waiting.popleft()))
        ready = [guest for guest in self._guests if guest.ready()]
        for guest in ready:
            guest.take_turn()
            if guest.finished:
                self._guests.remove(guest)
                if guest.error:
                    raise guest.error
                guest.done(guest.result)
        return bool(ready)

    def close(self) -> None:
        for guest in self._guests:
            guest.dismissed = True
            guest.take_turn()
        self._guests = []
