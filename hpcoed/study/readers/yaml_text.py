"""YAML within bounds: a few nested aliases can stand for more values than any machine holds."""

import re
import warnings
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML, YAMLError, events

from hpcoed.errors import InputError
from hpcoed.study import bounds

_ALIAS = re.compile(r"(?:^|[\s\[{,])\*[^\s*]", re.M)
_DEEP = re.compile(rf"(?:[\[{{]\s*+|- ++){{{bounds.DEPTH + 1}}}")


def _check_events(text: str) -> None:
    """ValueError past the bounds, as soon as it is met."""
    open_nodes: list[tuple[str | None, int]] = []  # each one's anchor, and the count at its start
    sizes: dict[str | None, int] = {}
    count = 0
    for event in YAML(typ="safe", pure=True).parse(text):
        line = f", line {event.start_mark.line + 1}"
        if isinstance(event, events.AliasEvent):
            cycle = any(anchor == event.anchor for anchor, _ in open_nodes)
            count += bounds.VALUES if cycle else sizes.get(event.anchor, 1)
        elif isinstance(event, events.CollectionStartEvent):
            open_nodes.append((event.anchor, count))
        elif isinstance(event, events.CollectionEndEvent):
            anchor, start = open_nodes.pop()
            sizes[anchor] = count - start
        count += 1
        if len(open_nodes) > bounds.DEPTH:
            raise ValueError(f"{line}: it is nested over {bounds.DEPTH} deep. Check its brackets.")
        if count > bounds.VALUES:
            cause = f"its aliases stand for over {bounds.VALUES:,} values"
            raise ValueError(f"{line}: {cause}. Do not nest them.")


def _invalid(path: Path, error: Exception) -> InputError:
    mark, cause = getattr(error, "problem_mark", None), getattr(error, "problem", error)
    line = f", line {mark.line + 1}" if mark else ""
    cause = " ".join(str(cause).split())
    return InputError(f"{path}{line}: not valid YAML ({cause:.200}). Correct it there.")


def require_bounded(path: Path, text: str) -> None:
    """The slow look is taken only at a file that could be past the bounds."""
    if _DEEP.search(text):
        raise InputError(f"{path}: it is nested over {bounds.DEPTH} deep. Check its brackets.")
    if "&" in text and _ALIAS.search(text):
        try:
            _check_events(text)
        except YAMLError:
            pass  # whoever reads it says what is wrong
        except ValueError as error:
            raise InputError(f"{path}{error}") from None


def load_yaml(path: Path, text: str) -> Any:
    require_bounded(path, text)
    try:
        with warnings.catch_warnings(action="ignore"):
            document = YAML(typ="safe", pure=True).load(text)
    except RecursionError:
        raise InputError(f"{path}: it is nested over {bounds.DEPTH} deep. Check it.") from None
    except Exception as error:  # its constructors let through whatever Python's raise
        raise _invalid(path, error) from None
    try:
        bounds.check_document(document)
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None
    return document
