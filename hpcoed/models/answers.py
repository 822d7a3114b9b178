"""What a user's function or program returned, as numbers."""

import contextlib
import itertools
from typing import Any, NamedTuple

import numpy as np

_MOST_EXTRAS = 1000


class PointFailed(Exception):
    """The model gave no answer; the message says what it did."""


class Answer(NamedTuple):
    numbers: Any  # for each observable
    extras: dict[str, Any]  # what else it gave, which a later study may observe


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


def _extras(answer: Any, names: list[str], read: Any) -> dict[str, Any]:
    extras, asked = {}, set(names)
    others = (name for name in answer.keys() if isinstance(name, str) and name not in asked)  # noqa: SIM118
    for name in itertools.islice(others, _MOST_EXTRAS):
        with contextlib.suppress(PointFailed, ValueError):
            extras[name] = read(name, answer[name])
    return extras


def at_point(answer: Any, names: list[str], extras: bool) -> Answer:
    numbers = list(map(_number, names, _named(answer, names)))
    return Answer(numbers, _extras(answer, names, _number) if extras else {})


def at_points(answer: Any, names: list[str], count: int, extras: bool) -> Answer:
    """The numbers are (observables, points). One number for all the points is a constant."""

    def whole_column(name: str, value: Any) -> Any:
        return _column(name, value, count) * np.ones(count)

    numbers = np.empty((len(names), count))
    for k, value in enumerate(_named(answer, names)):
        numbers[k] = _column(names[k], value, count)
    return Answer(numbers, _extras(answer, names, whole_column) if extras else {})
