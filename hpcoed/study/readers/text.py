"""The one place where users' files become text."""

import codecs
import os
import re
from pathlib import Path

from hpcoed.errors import InputError, suggest
from hpcoed.study import bounds

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_INVISIBLE = {0xFEFF: None, 0x200B: None, 0x1A: None, 0xA0: " ", 0x202F: " ", 0x2009: " "}


def _encoding(raw: bytes) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    head = raw[:400]
    for zeros, encoding in ((head[1::2], "utf-16-le"), (head[::2], "utf-16-be")):
        if zeros.count(0) > 0.6 * len(zeros):
            return encoding
    try:
        raw.decode()
    except UnicodeDecodeError:
        return "cp1252"  # numbers are the same in every code page
    return "utf-8"


def require_size(path: Path, size: int, most_bytes: int) -> None:
    if size > most_bytes:
        cause = f"it is over {most_bytes // bounds.MEGABYTE} MB, the limit for its kind"
        raise InputError(f"{path}: {cause}. Check that it is the right file, or split it.")


def _read_bytes(path: Path, most_bytes: int) -> bytes:
    with open(path, "rb") as file:
        size = os.fstat(file.fileno()).st_size
        require_size(path, size, most_bytes)
        raw = file.read(size + 1 if size else most_bytes + 1)  # a pipe or a device has no size
    require_size(path, len(raw), most_bytes)
    return raw


def read_text(path: Path, most_bytes: int = bounds.TEXT_BYTES) -> str:
    """In any common encoding, with plain line ends and without invisible marks."""
    try:
        raw = _read_bytes(path, most_bytes)
    except FileNotFoundError:
        near = [other.name for other in path.parent.glob(f"*{path.suffix}")]
        hint = suggest(path.name, near) if near else "Check the path."
        raise InputError(f"{path}: there is no such file. {hint}") from None
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", error)
        raise InputError(f"{path}: cannot be read ({cause}). Name a readable file.") from None
    text = raw.decode(_encoding(raw), "replace").rstrip("\0")
    if "\0" in text or raw.startswith((b"PK\x03\x04", b"\x1f\x8b")):
        raise InputError(
            f"{path}: is not a text file. Export a workbook as CSV; unpack an archive."
        )
    if "\r" in text:
        text = re.sub(r"\r+\n?", "\n", text)
    return text.replace("\x1a", "") if text.isascii() else text.translate(_INVISIBLE)
