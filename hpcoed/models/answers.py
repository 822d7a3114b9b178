"""What a user's function or program returned, as numbers."""

import contextlib
import itertools
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

_MOST_EXTRAS = 1000


class PointFailed(Exception):
    """The model gave no answer; the message says what it did."""


class Answer(NamedTuple):
    numbers: Any  # for each observable
    extras: dict[str, Any]  # what else it gave, which a later study may observe


class Slot(NamedTuple):
    """A variable as its model knows it."""

    name: str
    samples: int = 0  # columns, if it is a series
    labels: tuple[str, ...] = ()  # what its numbers stand for
    optional: bool = False  # passed only to a model that asks for it


class Layout(NamedTuple):
    inputs: list[Slot]
    outputs: list[Slot]

    def arguments(self, columns: Any, asked: Collection[str] = ()) -> dict[str, Any]:
        """From one point's list of numbers, or from an array (inputs, points)."""
        found, first, single = {}, 0, isinstance(columns, list)
        for name, count, labels, optional in self.inputs:
            value: Any = (
                np.array(columns[first : first + count]).T.copy() if count else columns[first]
            )
            if labels:
                value = (
                    labels[round(value)] if single else np.array(labels)[value.round().astype(int)]
                )
            if not optional or name in asked:
                found[name] = value
            first += count or 1
        return found


def _named(answer: Any, names: list[str]) -> list[Any]:
    if not hasattr(answer, "keys") or not hasattr(answer, "__getitem__"):
        raise PointFailed(f"it gave a {type(answer).__name__}, not a mapping from observable names")
    given = answer.keys()
    for name in names:
        if name not in given:
            raise PointFailed(f"its output lacks '{name}'; it has {list(given)[:20]}")
    return [answer[name] for name in names]


def _number(name: str, value: Any) -> float:
    try:
        return value if type(value) is float else float(np.asarray(value).item())
    except (TypeError, ValueError, OverflowError):
        raise PointFailed(f"'{name}' is {value!r:.60}, not a number") from None


def _column(name: str, value: Any, count: int) -> Any:
    array = np.asarray(value)
    if array.dtype.kind not in "fiub" or array.shape not in ((), (count,)):
        shown = f"{array.dtype} of shape {array.shape}"
        raise PointFailed(f"'{name}' is {shown}, not one number for each point")
    return array


def _series(slot: Slot, value: Any, *points: int) -> Any:
    """With a row for each time."""
    with contextlib.suppress(TypeError, ValueError, OverflowError):
        if (array := np.asarray(value, float)).shape == (*points, slot.samples):
            return array.T
    raise PointFailed(
        f"'{slot.name}' is not a number for each of {slot.samples} times. "
        "If a run has one value, set series = false"
    )


def _extras(answer: Any, names: list[str], read: Any) -> dict[str, Any]:
    extras, asked = {}, set(names)
    others = (name for name in answer.keys() if isinstance(name, str) and name not in asked)  # noqa: SIM118
    for name in itertools.islice(others, _MOST_EXTRAS):
        with contextlib.suppress(PointFailed, ValueError):
            extras[name] = read(name, answer[name])
    return extras


def at_point(answer: Any, slots: list[Slot], extras: bool) -> Answer:
    names, numbers = [slot.name for slot in slots], list[float]()
    for slot, value in zip(slots, _named(answer, names), strict=True):
        numbers += _series(slot, value).tolist() if slot.samples else [_number(slot.name, value)]
    return Answer(numbers, _extras(answer, names, _number) if extras else {})


def at_points(answer: Any, slots: list[Slot], count: int, extras: bool) -> Answer:
    """The numbers are (outputs, points). One number for all the points is a constant."""

    def whole_column(name: str, value: Any) -> Any:
        return _column(name, value, count) * np.ones(count)

    names, first = [slot.name for slot in slots], 0
    numbers = np.empty((sum(slot.samples or 1 for slot in slots), count))
    for slot, value in zip(slots, _named(answer, names), strict=True):
        rows = slice(first, first := first + (slot.samples or 1))
        numbers[rows] = (
            _series(slot, value, count) if slot.samples else _column(slot.name, value, count)
        )
    return Answer(numbers, _extras(answer, names, whole_column) if extras else {})
