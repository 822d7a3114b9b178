"""The process that calls the user's function, in its main thread, as if it ran alone."""

import importlib
import inspect
import os
import pickle
import struct
import sys
import traceback
import types
from collections.abc import Callable
from io import BufferedReader
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from hpcoed.errors import suggest
from hpcoed.models.answers import Layout, PointFailed, at_point, at_points
from hpcoed.models.python.tracking import Tracker

LENGTH = struct.Struct("Q")  # of each message, which is a pickle


class Recipe(NamedTuple):
    """How to load the function and call it."""

    module: str  # its name, or its file's path
    source: str | None  # the file's text, so that editing it cannot change a job that is running
    name: str
    pickled: bytes | None  # a function of the user's script, which cannot be imported
    settings: dict[str, dict[str, bytes]]
    folder: str  # where it works
    layout: Layout
    vectorized: bool


class Loaded(NamedTuple):
    problem: str | None
    code: dict[str, str]
    changed_settings: dict[str, str]
    modules: dict[str, str]  # the file of each that loading imported


def framed(message: Any) -> bytes:
    body = pickle.dumps(message)
    return LENGTH.pack(len(body)) + body


def _last_words(error: BaseException) -> str:
    frames = [f for f in traceback.extract_tb(error.__traceback__) if f.filename != __file__]
    frames = [frame for frame in frames if "-packages" not in frame.filename] or frames
    where = f" ({Path(frames[-1].filename).name}, line {frames[-1].lineno})" if frames else ""
    return f"{type(error).__name__}: {error}{where}"


def _import(recipe: Recipe) -> types.ModuleType:
    if recipe.source is None:
        return importlib.import_module(recipe.module)
    module = types.ModuleType(f"hpcoed_model_{Path(recipe.module).stem}")
    module.__file__, sys.modules[module.__name__] = recipe.module, module
    exec(compile(recipe.source, recipe.module, "exec"), module.__dict__)
    return module


def _load(recipe: Recipe) -> tuple[Callable[..., Any], list[str]]:
    """The function, and the names that it asks for. ValueError says why it cannot be had."""
    try:
        found = {recipe.name: pickle.loads(recipe.pickled)} if recipe.pickled else None
        module = types.SimpleNamespace(**found) if found else _import(recipe)
    except BaseException as error:
        cause = f"{recipe.module} cannot be imported: {_last_words(error)}. Mend it."
        raise ValueError(cause) from None
    function = getattr(module, recipe.name, None)
    if not callable(function):
        hint = suggest(recipe.name, [n for n, value in vars(module).items() if callable(value)])
        raise ValueError(f"{recipe.module} has no function '{recipe.name}'. {hint}")
    names = [slot.name for slot in recipe.layout.inputs if not slot.optional]
    try:
        signature = inspect.signature(function)
        names += [
            s.name for s in recipe.layout.inputs if s.optional and s.name in signature.parameters
        ]
        signature.bind(**dict.fromkeys(names))
    except TypeError as error:
        fix = f"Give it one keyword argument for each of {', '.join(names)}."
        raise ValueError(f"'{recipe.name}' cannot be called: {error}. {fix}") from None
    except ValueError:
        pass  # a compiled function may have no signature
    return function, names


class _Server:
    def __init__(self, requests: BufferedReader, replies: BinaryIO) -> None:
        self._requests, self._replies, self._pid = requests, replies, os.getpid()
        self._recipe = recipe = self._receive()
        os.chdir(recipe.folder)
        package = "" if recipe.source else recipe.module.partition(".")[0]
        self._tracker = tracker = Tracker(package, recipe.settings)
        tracker.settle(recipe.module)
        before, problem = set(sys.modules), None
        try:
            self._function, self._asked = _load(recipe)
        except ValueError as error:
            problem = str(error)
        self._home = os.getcwd()  # the module may have chosen its own
        files = {
            name: getattr(sys.modules[name], "__file__", 0) for name in {*sys.modules} - before
        }
        modules = {name: file for name, file in files.items() if isinstance(file, str)}
        self._send(Loaded(problem, tracker.news(), tracker.changed_settings, modules))

    def _receive(self) -> Any:
        if not (header := self._requests.read(LENGTH.size)):
            os._exit(0)
        return pickle.loads(self._requests.read(*LENGTH.unpack(header)))

    def _send(self, message: Any) -> None:
        self._replies.write(framed(message))
        self._replies.flush()

    def _call(self, arguments: Any, read: Callable[[Any], Any]) -> None:
        self._tracker.begin_call()
        try:
            reply = read(self._function(**self._recipe.layout.arguments(arguments, self._asked)))
        except PointFailed as failure:
            reply = str(failure)
        except BaseException as error:
            reply = _last_words(error)
        if os.getpid() != self._pid:  # the model forked, and its copy came back here too
            os._exit(0)
        os.chdir(self._home)
        self._send((reply, self._tracker.news()))

    def serve(self) -> None:
        outputs = self._recipe.layout.outputs
        np.seterr(all="ignore")  # a NaN is reported with its point, once

        def columns(answer: Any) -> Any:
            numbers, others = at_points(answer, outputs, count, extras)
            return numbers.tobytes(), others

        while True:
            shape, extras = self._receive()
            inputs, count = np.empty(shape), shape[1]
            self._requests.readinto(inputs.data)
            if self._recipe.vectorized:
                self._call(inputs, columns)
                continue
            for point in inputs.T.tolist():
                self._call(point, lambda answer: tuple(at_point(answer, outputs, extras)))  # noqa: B023


def main(requests: int, replies: int) -> None:
    for descriptor in (requests, replies):
        os.set_inheritable(descriptor, False)
    with open(requests, "rb") as reading, open(replies, "wb") as writing:
        _Server(reading, writing).serve()
