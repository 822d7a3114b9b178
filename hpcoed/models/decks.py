"""A program's input decks, and the numbers in what it prints or writes."""

import re
from pathlib import Path
from typing import Any

from hpcoed.errors import InputError, suggest
from hpcoed.models.answers import PointFailed
from hpcoed.study.readers.spreadsheet import read_sheet
from hpcoed.study.readers.text import read_text
from hpcoed.study.schema.observables import Reading

_PLACEHOLDER = re.compile(r"\{\{\s*([^{}:\n]*?)\s*(?::([^{}\n]*))?\}\}")
_WIDTH = re.compile(r"(?:.?[<>=^])?[-+ ]?#?0?(\d*)")
# Fortran writes D for E, and leaves the letter out before an exponent of three digits.
_NUMBER = re.compile(
    r"(?<![\w.])([-+]?(?:\d+\.?\d*|\.\d+))(?:[eEdD]([-+]?\d+)|([-+]\d{3})\b)?(,\d+(?![\d.]))?|(\*{3,}|\b(?i:nan|inf|infinity)\b)"
)


def _formatted(value: Any, spec: str) -> str:
    if isinstance(value, list):
        return ("" if _WIDTH.match(spec)[1] else " ").join(_formatted(each, spec) for each in value)  # type: ignore[index]
    if spec.endswith("d") and not isinstance(value, str):
        value = round(value)
    return format(value, spec)


class Template:
    def __init__(self, path: Path, example: dict[str, Any]) -> None:
        """`example` has a value of the right kind for every name."""
        self.name, text = path.name, read_text(path)
        # Byte for byte where that can be: a fixed format counts columns.
        raw = path.read_bytes().removeprefix(b"\xef\xbb\xbf")
        self._text = text if b"\0" in raw else raw.decode(errors="surrogateescape")
        for found in _PLACEHOLDER.finditer(self._text):
            where = f"{path}, line {self._text.count(chr(10), 0, found.start()) + 1}"
            if found[1] not in example:
                cause = f"'{found[1]:.60}' is not a parameter or a design variable"
                raise InputError(f"{where}: {cause}. {suggest(found[1], example)}")
            try:
                if re.search(r"\d{4}", found[2] or ""):
                    raise ValueError
                _formatted(example[found[1]], found[2] or "")
            except ValueError:
                raise InputError(
                    f"{where}: '{found[2]:.40}' is not a format for it. Write it like 10.4f."
                ) from None
        if stray := re.search(r"\{\{(?=\s*\w)", _PLACEHOLDER.sub("", self._text)):
            line = stray.string.count("\n", 0, stray.start()) + 1
            raise InputError(f"{path}, line {line}: a placeholder is not closed. End it with }}}}.")

    def write(self, folder: Path, values: dict[str, Any]) -> None:
        def filled(found: re.Match[str]) -> str:
            value, spec = values[found[1]], found[2] or ""
            text, width = _formatted(value, spec), int(_WIDTH.match(spec)[1] or 0)  # type: ignore[index]
            if width and len(text) > width * (len(value) if isinstance(value, list) else 1):
                raise PointFailed(
                    f"{found[1]} = {text} is wider than its {width} columns in {self.name}"
                )
            return text

        (folder / self.name).write_bytes(
            _PLACEHOLDER.sub(filled, self._text).encode(errors="surrogateescape")
        )


def _after(text: str, mark: str, count: int) -> list[float]:
    places = list(re.finditer(r"[ \t]*".join(map(re.escape, mark.split())), text))
    if not places:
        raise ValueError(f"lacks the text '{mark}'")
    numbers: list[float] = []
    rest = text[places[-1].end() :]
    # A number on a later line counts only if no words come between.
    for found in _NUMBER.finditer(rest):
        between = rest[: found.start()].partition("\n")[2]
        if found[5] or (not numbers and re.search(r"[^\W\d]", between)):
            break
        if found[4] and count == 1 and "." not in found[1]:
            raise ValueError(f"has '{found[0]}' after '{mark}', which may have a decimal comma")
        numbers += [
            float(f"{found[1]}e{found[2] or found[3] or 0}"),
            *([float(found[4][1:])] if found[4] else []),
        ]
        if len(numbers) >= count:
            return numbers[:count]
    raise ValueError(f"lacks {'a number' if count == 1 else f'{count} numbers'} after '{mark}'")


def read_output(reading: Reading, path: Path, count: int) -> Any:
    """One number; or `count` of them, for a series."""
    name = reading.file or "the standard output"
    if not path.is_file():
        raise PointFailed(f"the program wrote no {name}")
    try:
        text = read_text(path)
        if reading.after:
            numbers = _after(text, reading.after, count or 1)
        else:
            column = str(reading.column)
            sheet = read_sheet(Path(name), text, {column: ""}, [column], [column], as_printed=True)
            numbers = sheet.columns[column].tolist()
            if count and len(numbers) != count:
                raise ValueError(f"has {len(numbers)} rows, not one for each of {count} times")
    except ValueError as error:
        raise PointFailed(f"{name} {error}") from None
    except InputError as error:
        raise PointFailed(str(error).rstrip(".")) from None
    return numbers if count else numbers[-1]
