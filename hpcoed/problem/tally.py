"""How many solves a study has paid for, and how long they take."""

import contextlib
import time
from pathlib import Path
from typing import Any

from hpcoed.errors import RunError
from hpcoed.parallel.usage import Usage
from hpcoed.storage.files import read_json, write_json

_NOTE_EVERY = 1.0  # seconds
_MEMORY = 0.8  # of the running mean, for each new timing


class OutOfSolves(RunError):
    def __str__(self) -> str:
        return (
            f"The study needs more than its {self.args[0]:,} solves (model.max_solves), since some "
            "were retried, cut short or spent before the study changed. Everything is saved. "
            "Raise max_solves, and run the same command."
        )


class Tally:
    """For one version of the model, over all restarts.

    Under a cap it is written before each solve begins, so that not even a kill can lose count.
    """

    def __init__(self, path: Path, version: str, cap: int | None, spare: int) -> None:
        self._path, self._version, self.cap = path, version, cap
        earlier = self._stored().get(version, {})
        self.fastest: float | None = earlier.get("fastest")  # seconds; load cannot lower it
        self.paid: int = earlier.get("paid", 0)
        self.seconds_each: float | None = earlier.get("seconds_each")
        self._cut_short, self._under_way = earlier.get("unfinished", 0), 0
        self._retried, self._spare = earlier.get("retried", 0), spare
        self._noted = time.monotonic()

    def _stored(self) -> dict[str, Any]:
        return dict((read_json(self._path) or {}).get("versions", {}))

    @property
    def room(self) -> float:
        """How many more may begin."""
        if self.cap is None:
            return float("inf")
        return self.cap - self.paid - self._cut_short - self._under_way

    def may_retry(self) -> bool:
        """Under a cap, only from the solves that no step was given. A yes spends one."""
        spare = self._retried + self._cut_short < self._spare
        self._retried += spare
        return spare

    def begin(self, count: int) -> None:
        if self.cap is not None:
            if count > self.room:
                raise OutOfSolves(self.cap)
            self._under_way += count
            self.save()

    def add(self, used: Usage) -> None:
        if not used.solves:
            return
        self.paid, self._under_way = self.paid + used.solves, max(self._under_way - used.solves, 0)
        each = used.seconds / used.solves
        self.fastest = min(each, self.fastest or each)
        self.seconds_each = max(each, _MEMORY * (self.seconds_each or 0) + (1 - _MEMORY) * each)
        if time.monotonic() - self._noted > _NOTE_EVERY:
            with contextlib.suppress(RunError):  # a full disk is the next checkpoint's to report
                self.save()

    def save(self) -> None:
        self._noted = time.monotonic()
        own = {
            "fastest": self.fastest,
            "paid": self.paid,
            "unfinished": self._cut_short + self._under_way,
            "retried": self._retried,
            "seconds_each": self.seconds_each,
        }
        write_json(self._path, {"versions": self._stored() | {self._version: own}}, durable=False)
