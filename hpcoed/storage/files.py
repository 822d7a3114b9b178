"""Files that are either whole or absent."""

import contextlib
import errno
import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from hpcoed.errors import InputError, RunError

FORMAT = 2


def check_format(path: Path, version: Any) -> None:
    if version not in range(1, FORMAT + 1):
        cause = f"its format is {version}, and this hpcoed reads formats 1 to {FORMAT}"
        raise InputError(f"{path}: {cause}. Upgrade hpcoed, or use another folder.")


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


@contextlib.contextmanager
def drafted(path: Path) -> Iterator[Path]:
    """A place to write `path` before `publish`; a failure leaves no trace and says why."""
    draft = path.with_name(f".{path.name}.part")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield draft
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        cause = f"the disk or quota is full ({error.strerror})" if full else error.strerror or error
        fix = "Free some space" if full else "Mend that"
        raise RunError(
            f"Cannot write {path}: {cause}. Earlier checkpoints are whole. "
            f"{fix}, then run the same command again."
        ) from None
    finally:
        with contextlib.suppress(OSError):
            draft.unlink(missing_ok=True)


def publish(draft: Path, path: Path) -> None:
    _sync(draft)
    draft.replace(path)
    with contextlib.suppress(OSError):  # some network file systems cannot sync a folder
        _sync(path.parent)


def write_text(path: Path, text: str, durable: bool = True) -> None:
    """What is not durable outlives its job, but perhaps not its machine."""
    with drafted(path) as draft:
        draft.write_text(text, encoding="utf-8")
        (publish if durable else Path.replace)(draft, path)


def write_json(path: Path, document: dict[str, Any], durable: bool = True) -> None:
    text = json.dumps({"format": FORMAT, **document}, indent=1, allow_nan=False)
    write_text(path, text + "\n", durable)


def read_json(path: Path) -> dict[str, Any] | None:
    """None if the file is absent, damaged or not ours."""
    try:
        document = json.loads(path.read_text(encoding="utf-8"))
    except (OSError, ValueError, RecursionError):
        return None
    if not isinstance(document, dict) or "format" not in document:
        return None
    check_format(path, document.get("format"))
    return document
