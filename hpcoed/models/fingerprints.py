"""Digests of the files that define a model. It is light, since a model's own process imports it."""

import ast
import contextlib
import hashlib
import os
import sys
import warnings
from collections.abc import Iterable
from pathlib import Path

from hpcoed.errors import InputError, RunError

Stamp = tuple[int, int, int] | None

_INSTALLED = (
    *(f"/{top}/" for top in ("bin", "sbin", "lib", "lib64", "usr/bin", "usr/lib", "usr/lib64")),
    *(f"{prefix}/{top}/" for prefix in (sys.prefix, sys.base_prefix) for top in ("bin", "lib")),
    f"{Path(__file__).parents[1]}/",
)


def is_users(path: str) -> bool:
    """Is it the user's own code, as opposed to the system's or an installed package's?"""
    path = os.path.abspath(path)
    return not path.startswith(_INSTALLED) and "-packages/" not in path


def of_source(source: str | bytes) -> str:
    """Comments and layout are left out: they cannot change a result."""
    not_python = SyntaxError, ValueError, RecursionError, MemoryError
    with contextlib.suppress(*not_python), warnings.catch_warnings(action="ignore"):
        source = ast.unparse(ast.parse(source))
    return hashlib.sha256(source.encode() if isinstance(source, str) else source).hexdigest()


def of_bytes(path: Path) -> bytes:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").digest()


def of_file(path: Path) -> str:
    """Empty if it cannot be read."""
    try:
        return of_source(path.read_bytes()) if path.suffix == ".py" else of_bytes(path).hex()
    except OSError:
        return ""


def stamp(path: Path) -> Stamp:
    """It changes whenever the file may have."""
    try:
        status = os.stat(path)
    except OSError:
        return None
    return status.st_ino, status.st_size, status.st_mtime_ns


def with_imports(paths: Iterable[Path]) -> list[Path]:
    """These files, and the modules beside a Python script that it imports."""
    found = list(paths)
    for path in found:
        if path.suffix != ".py":
            continue
        with contextlib.suppress(OSError, SyntaxError, ValueError, RecursionError):
            for node in ast.walk(ast.parse(path.read_bytes())):
                if not isinstance(node, ast.Import | ast.ImportFrom):
                    continue
                for name in [getattr(node, "module", None), *(alias.name for alias in node.names)]:
                    top = path.parent / str(name).partition(".")[0]
                    package = sorted(top.glob("**/*.py")) if name else []
                    near = [top.with_name(f"{top.name}.py"), *package]
                    found += [p for p in near if p.is_file() and p not in found]
    return found


class Edited(RunError):
    def __str__(self) -> str:
        return (
            f"{self.args[0]} changed during the run, so the model is no longer the one that the "
            "run began with. No solve of the new one was kept. Run the same command to start on "
            "it, or undo the change to resume."
        )


class Watched:
    """Files that are read anew at every solve, and so must not change during a run."""

    def __init__(self, paths: Iterable[Path]) -> None:
        self.paths = [path.absolute() for path in paths]
        self.fingerprints = []
        for path in self.paths:
            if not (fingerprint := of_file(path)):
                raise InputError(f"{path}: cannot be read. Check the path.")
            self.fingerprints.append(fingerprint)
        self._stamps: list[Stamp] = []  # of this node, whose file system may number files its way

    def touched(self) -> bool:
        """Since this was last asked. Raises Edited if a file's content is not the first."""
        stamps, before = list(map(stamp, self.paths)), self._stamps
        if stamps != before:
            for path, fingerprint in zip(self.paths, self.fingerprints, strict=True):
                if of_file(path) != fingerprint:
                    raise Edited(path)
            self._stamps = stamps
        return stamps != before

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "_stamps": []}


def in_format_1(paths: Iterable[Path]) -> str:
    return hashlib.sha256(b"".join(map(of_bytes, paths))).hexdigest()
