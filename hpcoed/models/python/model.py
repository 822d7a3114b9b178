"""Calls of the user's function, of which each can only spoil its own points."""

import contextlib
import hashlib
import os
import pickle
import sys
import uuid
from pathlib import Path
from typing import Any

import numpy as np

import hpcoed
from hpcoed.errors import KeyProblem, RunError
from hpcoed.models import fingerprints
from hpcoed.models.answers import Answer, PointFailed
from hpcoed.models.base import Model, Solved
from hpcoed.models.python.callables import by_value
from hpcoed.models.python.channel import Channel
from hpcoed.models.python.child import Recipe
from hpcoed.parallel import usage
from hpcoed.study import units
from hpcoed.study.experiments import Points
from hpcoed.study.readers.text import read_text
from hpcoed.study.schema.models import PythonModel
from hpcoed.study.study_file import StudyFile

_KEY = "model.function"
_MOST_AT_ONCE = {True: 4096, False: 64}  # points in a task, by whether it is vectorised
_PLAIN = (bool, int, float, str, list, tuple, dict, np.ndarray, np.number)

_idle: dict[uuid.UUID, list[Channel]] = {}  # a rank gets a new copy of the model for each step


def _settings_of_script() -> dict[str, dict[str, bytes]]:
    """The plain globals of the user's modules that are imported here, which a script may have set.

    A file that was saved during this session may be newer than its module, and speaks for itself.
    """
    found: dict[str, dict[str, bytes]] = {}
    for name, module in list(sys.modules.items()):
        file = getattr(module, "__dict__", {}).get("__file__")
        if name == "__main__" or not isinstance(file, str) or not fingerprints.is_users(file):
            continue
        stamp = fingerprints.stamp(Path(file))
        if stamp and stamp[2] < hpcoed._IMPORTED_AT:
            for key, value in vars(module).items():
                if isinstance(value, _PLAIN) and not key.startswith("__"):
                    with contextlib.suppress(Exception):
                        found.setdefault(file, {})[key] = pickle.dumps(value)
    return found


def _from_script(name: str) -> tuple[bytes, list[Path]]:
    """A function of the running script, by value; and the script."""
    import cloudpickle

    script = sys.modules["__main__"]
    try:
        return cloudpickle.dumps(getattr(script, name)), [Path(str(script.__file__))]
    except Exception as error:
        cause = f"'{name}' cannot be taken from the running script ({error})"
        raise KeyProblem(_KEY, f'{cause}. Put it in a file, and write "file.py:{name}".') from None


class FunctionModel(Model):
    def __init__(self, study: StudyFile, spec: PythonModel, folder: Path) -> None:
        super().__init__(study, folder)
        module, _, name = spec.function.rpartition(":")
        given = study.callables.get(spec.function)
        if not module:
            raise KeyProblem(_KEY, 'it names no function. Write "file.py:name" or "module:name".')
        self.batched, self.task_sizes = spec.vectorized, (1, _MOST_AT_ONCE[spec.vectorized])
        self._timeout = units.duration(spec.timeout) if spec.timeout else None
        self._own_folder, source, pickled = self.folder, None, None
        self._script: list[Path] = []
        if module.endswith(".py"):
            path = folder / Path(module).expanduser()
            source, module = read_text(path), str(path.absolute())
            self._own_folder = path.absolute().parent
        elif given:
            pickled, code = by_value(given)
            self.identity.append(code)
        elif module == "__main__":
            pickled, self._script = _from_script(name)
        call = os.getcwd(), self.layout, spec.vectorized
        self._recipe = Recipe(module, source, name, pickled, _settings_of_script(), *call)
        self._search_path = [os.path.abspath(entry) for entry in sys.path]
        self._token = uuid.uuid4()
        try:
            channel = self._open()
        except ValueError as error:
            raise KeyProblem(_KEY, str(error)) from None
        if self.role == usage.FULL:  # it is built first, and an earlier run's processes have ended
            _idle.clear()
        _idle[self._token] = [channel]
        self._modules, self.code = channel.loaded.modules, channel.loaded.code
        own = fingerprints.of_source(source) if source else module
        script = list(map(fingerprints.of_file, self._script))
        if labels := [slot.labels for slot in self.layout.inputs if slot.labels]:
            self.identity.append(labels)
        self.identity += [own, name, script, channel.loaded.changed_settings]

    def content_in_format_1(self) -> str:
        recipe, files = self._recipe, list(self._script)
        for name, file in sorted(self._modules.items()):
            top, path = name.partition(".")[0], Path(file)
            beside = path.is_relative_to(self._own_folder / top) or path.parent == self._own_folder
            own_copy = file == recipe.module and name.startswith("hpcoed_model_")
            if name == recipe.module or (beside and top != "hpcoed" and not own_copy):
                files.append(path)
        source = hashlib.sha256((recipe.source or "").encode()).hexdigest()
        return source + fingerprints.in_format_1(files)

    def _open(self) -> Channel:
        """ValueError says why the function cannot be loaded."""
        try:
            channel = Channel(self._recipe, self._search_path, str(self._own_folder))
        except PointFailed as death:
            raise ValueError(
                f"{self._recipe.module} cannot be imported: {death}. Mend it."
            ) from None
        if channel.loaded.problem:
            channel.close()
            raise ValueError(channel.loaded.problem)
        return channel

    def _channel(self) -> Channel:
        with contextlib.suppress(KeyError, IndexError):
            return _idle[self._token].pop()
        try:
            channel = self._open()
        except ValueError as error:
            raise RunError(f"The model could not be loaded again: {error}") from None
        usage.note(self.role, code=channel.loaded.code)
        return channel

    def _reply(self, channel: Channel) -> Any:
        """What one call gave, or why it gave nothing."""
        try:
            reply, code = channel.receive(self._timeout)
        except PointFailed as failure:
            return str(failure)
        if code:
            usage.note(self.role, code=code)
        return reply

    def _release(self, channel: Channel) -> None:
        if channel.alive:
            _idle.setdefault(self._token, []).append(channel)

    def _together(self, points: Points, extras: bool) -> Solved:
        channel = self._channel()
        channel.ask(points, extras)
        reply = self._reply(channel)
        self._release(channel)
        if isinstance(reply, str):
            raise PointFailed(reply)
        return Solved(np.frombuffer(reply[0]).reshape(-1, len(points)).T.copy("K"), {}, reply[1])

    def attempt(self, points: Points, extras: bool) -> Solved:
        if self.batched:
            return self._together(points, extras)
        solved = Solved.blank(len(points), len(self.outputs))
        row = 0
        while row < len(points):
            channel = self._channel()
            channel.ask(points[row:], extras)
            while row < len(points) and channel.alive:
                reply = self._reply(channel)
                solved.enter(row, reply if isinstance(reply, str) else Answer(*reply))
                row += 1
            self._release(channel)
        return solved
