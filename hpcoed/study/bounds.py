"""How large and how deep users' files may be. Each bound is far above what real ones need."""

from collections.abc import Mapping
from typing import Any

MEGABYTE = 2**20
STUDY_BYTES, YAML_BYTES, XML_BYTES = 8 * MEGABYTE, 8 * MEGABYTE, 32 * MEGABYTE
TEXT_BYTES = 256 * MEGABYTE  # a sheet, a mechanism, or any other file
DEPTH = 40
VALUES = 2_000_000  # in a study or a YAML file, with its aliases written out
WORD = 400  # characters of a number, a unit or a heading
FORMULA = 10_000  # characters
_LARGEST = 10**308


def check_document(document: Any) -> None:
    """ValueError if nested tables and lists are past the bounds."""
    level, count = [document], 0
    for _ in range(DEPTH):
        inner: list[Any] = []
        for value in level:
            if isinstance(value, Mapping | list | tuple):
                inner += value.values() if isinstance(value, Mapping) else value
                if count + len(inner) > VALUES:
                    raise ValueError(f"it holds over {VALUES:,} values. Put data in a data file.")
            elif isinstance(value, int) and abs(value) > _LARGEST:
                raise ValueError("a number in it has over 308 digits. Correct it.")
        if not inner:
            return
        level, count = inner, count + len(inner)
    raise ValueError(f"it is nested over {DEPTH} deep. Check its brackets.")
