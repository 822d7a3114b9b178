"""The three ways in which a run ends early, and the wording that their messages share."""

import difflib
import socket
import traceback
from collections.abc import Callable, Iterable
from typing import Any

_LONGEST_WORD = 200


class HpcoedError(Exception):
    """A message for the user, and the exit code that goes with it."""

    exit_code = 1


class InputError(HpcoedError):
    """Bad input. The message names the file, the key or line, the cause and the fix."""

    exit_code = 2


class RunError(HpcoedError):
    """The study was sound, but its model or the machine failed."""


class Stopped(HpcoedError):
    """Stopped early with a checkpoint; the same command resumes."""

    exit_code = 75


class KeyProblem(InputError):
    """Bad input at one key of a study, whose file is named by whoever catches this."""

    def __init__(self, key: str, cause: str) -> None:
        super().__init__(key, cause)

    def __str__(self) -> str:
        return "{}: {}".format(*self.args)


def unexpected(error: BaseException, rank: int) -> HpcoedError:
    """One line for the user; the traceback goes along as a note, for the log."""
    if isinstance(error, HpcoedError):
        return error
    where = f"rank {rank} on {socket.gethostname()}"
    failure = RunError(f"{type(error).__name__} in {where}: {error}. run.log has the traceback.")
    failure.add_note("".join(traceback.format_exception(error)))
    return failure


def suggest(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the nearest choice, or else lists some."""
    by_lower = {choice.lower(): choice for choice in choices}
    if not by_lower:
        return "There are none to choose from."
    listed = ", ".join(list(by_lower.values())[:12]) + (", ..." if len(by_lower) > 12 else "")
    near = difflib.get_close_matches(word[:_LONGEST_WORD].lower(), by_lower, n=1, cutoff=0.5)
    if near:
        return f"Did you mean '{by_lower[near[0]]}'?"
    return f"Choose from: {listed}."


def all_at_once(
    function: Callable[[Any], Any], items: Iterable[Any], source: Callable[[Any], str] = str
) -> list[Any]:
    """The function of each item; or one InputError with the first problem of every source."""
    results, problems = [], dict[str, InputError]()
    for item in items:
        try:
            results.append(function(item))
        except InputError as problem:
            problems.setdefault(source(item), problem)
    if len(problems) > 1:
        raise InputError(
            "\n".join([f"{len(problems)} files cannot be used.", *map(str, problems.values())])
        )
    if problems:
        raise problems.popitem()[1]
    return results


def first_few(items: list[str], between: str = ", ", most: int = 8) -> str:
    more = [f"and {len(items) - most:,} more"] if len(items) > most else []
    return between.join([*items[:most], *more])
