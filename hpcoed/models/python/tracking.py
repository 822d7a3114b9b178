"""In the model's process: which of the user's files it runs, however it comes by them."""

import hashlib
import os
import pickle
import shutil
import sys
import time
from importlib.machinery import SourceFileLoader
from pathlib import Path
from typing import Any

from hpcoed.models import fingerprints

_SCRIPTS = (".py", ".sh", ".jl", ".m", ".R", ".r", ".pl")


class Tracker:
    def __init__(self, package: str, settings: dict[str, dict[str, bytes]]) -> None:
        """`package` is the function's own, which counts even if it is installed.

        `settings` are the pickled globals of the modules that the user's script has imported.
        """
        self._package, self._settings = package, settings
        self.changed_settings: dict[str, str] = {}
        self._news: dict[str, str] = {}
        self._stamps: dict[str, fingerprints.Stamp] = {}
        self._settled: set[str] = set()  # loaded for good, or written by the model itself
        self._call_began, self._busy = time.time_ns(), False
        self._import_from_source()
        sys.addaudithook(self._hear)

    def settle(self, path: str) -> None:
        self._settled.add(os.path.abspath(path))

    def begin_call(self) -> None:
        self._call_began = time.time_ns()

    def news(self) -> dict[str, str]:
        """The fingerprints that have not been reported."""
        news, self._news = self._news, {}
        return {path: mark for path, mark in news.items() if os.path.exists(path)} if news else news

    def _import_from_source(self) -> None:
        """Cached bytecode is trusted by size and time, which a quick edit may leave alone."""
        get_code, exec_module = SourceFileLoader.get_code, SourceFileLoader.exec_module

        def fresh_code(loader: Any, name: str) -> Any:
            if not (fingerprints.is_users(loader.path) or name.partition(".")[0] == self._package):
                return get_code(loader, name)
            path = os.path.abspath(loader.path)
            known = path in self._settled and path not in self._stamps
            self._settled.add(path)
            source = loader.get_data(path)
            if not known:
                self._stamps[path], self._news[path] = None, fingerprints.of_source(source)
            return loader.source_to_code(source, path)

        def with_settings(loader: Any, module: Any) -> None:
            exec_module(loader, module)
            for name, value in self._settings.get(loader.path, {}).items():
                if not _same(getattr(module, name, None), value):
                    setattr(module, name, pickle.loads(value))
                    mark = hashlib.sha256(value).hexdigest()
                    self.changed_settings[f"{module.__name__}.{name}"] = mark

        SourceFileLoader.get_code = fresh_code  # type: ignore[method-assign,assignment]
        SourceFileLoader.exec_module = with_settings  # type: ignore[method-assign,assignment]

    def _note(self, given: Any) -> None:
        path = os.path.abspath(os.fsdecode(given))
        if path in self._settled or not fingerprints.is_users(path) or not os.path.isfile(path):
            return
        stamp = fingerprints.stamp(Path(path))
        if stamp and stamp != self._stamps.get(path):
            if path not in self._stamps and stamp[2] >= self._call_began:
                self._settled.add(path)  # this call made it, as by running a compiler
                return
            self._stamps[path] = stamp
            self._news[path] = fingerprints.of_file(Path(path))

    def _note_command(self, words: Any, folder: Any) -> None:
        words = [words] if isinstance(words, str | bytes | os.PathLike) else words
        parts = [part for word in map(os.fsdecode, words) for part in (word, *word.split())]
        for part in [*parts, shutil.which(parts[0]) or ""] if parts else ():
            path = Path(os.fsdecode(folder or ""), part)
            if os.path.isfile(path) and (part.endswith(_SCRIPTS) or os.access(path, os.X_OK)):
                for file in fingerprints.with_imports([path]):
                    self._note(file)

    def _hear(self, event: str, arguments: tuple[Any, ...]) -> None:
        if event not in _EVENTS or self._busy:
            return
        self._busy = True
        try:
            first = arguments[0]
            if event == "subprocess.Popen":
                self._note_command(arguments[1], arguments[2])
            elif event == "os.system":
                self._note_command(first, None)
            elif event == "import":  # only a compiled module comes with its file
                self._note(arguments[1] or "")
            elif event == "ctypes.dlopen":
                self._note(first or "")
            elif not isinstance(first, int) and os.fsdecode(first).endswith(_SCRIPTS):
                writing = arguments[2] & (os.O_WRONLY | os.O_RDWR)
                (self.settle if writing else self._note)(os.fsdecode(first))
        except (OSError, TypeError, ValueError):
            pass  # the call that was heard will refuse such arguments itself
        finally:
            self._busy = False


_EVENTS = {"open", "import", "ctypes.dlopen", "subprocess.Popen", "os.system"}


def _same(value: Any, pickled: bytes) -> bool:
    try:
        return pickle.dumps(value) == pickled or (value == pickle.loads(pickled)) is True
    except Exception:
        return False
