"""The log, and progress: a bar on a terminal, timed lines in a batch log."""

import contextlib
import logging
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from hpcoed.errors import RunError
from hpcoed.storage.files import write_json
from hpcoed.storage.ownership import PROGRESS

log = logging.getLogger("hpcoed")

_REFRESH, _NOTE_EVERY, _FIRST_LINE, _LONGEST_SILENCE = 0.2, 2.0, 3.0, 120.0


class _Lines(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        mark = "Warning: " if record.levelno == logging.WARNING else ""
        return f"{self.formatTime(record, self.datefmt)} {mark}{record.getMessage()}"


class _LogFile(logging.FileHandler):
    def handleError(self, record: logging.LogRecord) -> None:
        """A full disk is reported once, by the next checkpoint."""


@contextlib.contextmanager
def logging_to(path: Path) -> Iterator[None]:
    """Errors go to the file alone: the caller prints the one message."""
    console = logging.StreamHandler(sys.stdout)
    file = _LogFile(path, encoding="utf-8")
    console.setFormatter(_Lines(datefmt="%H:%M:%S"))
    console.addFilter(lambda record: record.levelno < logging.ERROR)
    file.setFormatter(_Lines(datefmt="%Y-%m-%d %H:%M:%S"))
    log.handlers, log.propagate = [console, file], False
    log.setLevel(logging.INFO)
    try:
        yield
    finally:
        log.handlers, log.propagate = [], True
        with contextlib.suppress(OSError):
            file.close()


class Progress:
    def __init__(self, folder: Path) -> None:
        self._path, self.step = folder / PROGRESS, ""
        self._bar: Any = None
        self._work: tuple[str, int, Callable[[], int]] | None = None
        self._refreshed = self._noted = self._said = self._started = time.monotonic()

    def begin(self, step: str) -> None:
        self.end()
        self.step = step
        self._started = time.monotonic()
        self._said = time.monotonic()

    def expect(self, what: str, total: int, done: Callable[[], int]) -> None:
        self.end()
        self._work = what, total, done

    def tick(self) -> None:
        now = time.monotonic()
        if not self._work or now - self._refreshed < _REFRESH:
            return
        self._refreshed = now
        what, total, count = self._work
        done = min(count(), total)
        if sys.stdout.isatty() and sys.stderr.isatty():  # Open MPI makes any stdout a terminal
            from tqdm import tqdm

            self._bar = self._bar or tqdm(desc=f"{self.step}: {what}", total=total, leave=False)
            self._bar.update(done - self._bar.n)
        elif now - self._said >= min(max(_FIRST_LINE, (now - self._started) / 4), _LONGEST_SILENCE):
            log.info(f"{self.step}: {done:,} of {total:,} {what}")
            self._said = now
        if now - self._noted >= _NOTE_EVERY:
            self._noted = now
            with contextlib.suppress(RunError):
                write_json(
                    self._path, {"step": self.step, "what": what, "done": done, "total": total}
                )

    def end(self) -> None:
        if self._bar is not None:
            self._bar.close()
        self._bar = self._work = None
