"""A model that is a Python function."""

import hashlib
import importlib
import inspect
import sys
import traceback
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from hpcoed.errors import KeyProblem, suggest
from hpcoed.models.base import Model, PointFailed, Solved, as_numbers, digest_files, named_outputs
from hpcoed.numerics import Array
from hpcoed.study.experiments import Points
from hpcoed.study.readers.text import read_text
from hpcoed.study.schema import PythonModel
from hpcoed.study.study_file import StudyFile

_KEY = "model.function"
_helpers: set[str] = set()  # modules that models have imported from their own folders


def _last_words(error: BaseException) -> str:
    frames = traceback.extract_tb(error.__traceback__)[1:]
    frames = [frame for frame in frames if "-packages" not in frame.filename] or frames
    where = f" ({Path(frames[-1].filename).name}, line {frames[-1].lineno})" if frames else ""
    return f"{type(error).__name__}: {error}{where}"


class FunctionModel(Model):
    def __init__(self, study: StudyFile, spec: PythonModel, folder: Path) -> None:
        super().__init__(study)
        self._module, _, self._name = spec.function.rpartition(":")
        if not self._module:
            raise KeyProblem(_KEY, 'it names no function. Write "file.py:name" or "module:name".')
        self._vectorized = spec.vectorized
        self.task_sizes = (1, 4096 if spec.vectorized else 16)
        self._folder, self._source = folder.absolute(), None
        if self._module.endswith(".py"):
            path = folder / Path(self._module).expanduser()
            # Ranks get the text, so that editing the file cannot change a job that is running.
            self._source, self._module = read_text(path), str(path.absolute())
            self._folder = path.absolute().parent
        self._files: list[Path] = []
        self._function: Callable[..., Any] | None = self._load()
        self.content = hashlib.sha256((self._source or "").encode()).hexdigest()
        self.content += digest_files(self._files)
        try:
            inspect.signature(self._function).bind(**dict.fromkeys(self.inputs))
        except TypeError as error:
            fix = f"Give it one keyword argument for each of {', '.join(self.inputs)}."
            raise KeyProblem(_KEY, f"'{self._name}' cannot be called: {error}. {fix}") from None
        except ValueError:
            pass  # a compiled function may have no signature

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_function": None}

    def _import(self) -> types.ModuleType:
        if self._source is None:
            return importlib.import_module(self._module)
        module = types.ModuleType(f"hpcoed_model_{Path(self._module).stem}")
        module.__file__, sys.modules[module.__name__] = self._module, module
        exec(compile(self._source, self._module, "exec"), module.__dict__)
        return module

    def _load(self) -> Callable[..., Any]:
        for name in _helpers:  # an earlier run in this process may have seen older files
            sys.modules.pop(name, None)
        _helpers.clear()
        importlib.invalidate_caches()
        sys.path[:] = [str(self._folder), *(p for p in sys.path if p != str(self._folder))]
        # Cached bytecode is trusted by size and time, which a quick edit may leave as they were.
        before, caching, sys.dont_write_bytecode = set(sys.modules), sys.dont_write_bytecode, True
        try:
            module = self._import()
        except (Exception, SystemExit) as error:
            cause = f"{self._module} cannot be imported: {_last_words(error)}. Mend it."
            raise KeyProblem(_KEY, cause) from None
        finally:
            sys.dont_write_bytecode = caching
        files = {} if self._source else {module.__name__: Path(inspect.getfile(module))}
        for name in sys.modules.keys() - before - {module.__name__}:
            path = Path(getattr(sys.modules[name], "__file__", None) or "/")
            if path.is_relative_to(self._folder / name.partition(".")[0]) or (
                path.parent == self._folder
            ):
                files[name] = path
        files = {name: path for name, path in files.items() if name.partition(".")[0] != "hpcoed"}
        _helpers.update(name for name, path in files.items() if "-packages" not in str(path))
        self._files = [files[name] for name in sorted(files)]
        if not callable(getattr(module, self._name, None)):
            hint = suggest(self._name, [n for n, value in vars(module).items() if callable(value)])
            raise KeyProblem(_KEY, f"{self._module} has no function '{self._name}'. {hint}")
        return getattr(module, self._name)

    def _call(self, arguments: dict[str, Any]) -> Any:
        self._function = self._function or self._load()
        try:
            with np.errstate(all="ignore"):  # a NaN is reported with its point, once
                return self._function(**arguments)
        except (Exception, SystemExit) as error:
            raise PointFailed(_last_words(error)) from None

    def solve_point(self, point: dict[str, float]) -> list[float]:
        return as_numbers(self._call(point), self.outputs)

    def _together(self, points: Points) -> Array:
        answer = self._call(dict(zip(self.inputs, points.inputs.T.copy(), strict=True)))
        values = np.empty((len(self.outputs), len(points)))
        for k, column in enumerate(named_outputs(answer, self.outputs)):
            array = np.asarray(column)
            if array.dtype.kind not in "fiub" or array.shape not in ((), (len(points),)):
                shown = f"{array.dtype} of shape {array.shape}"
                raise PointFailed(f"'{self.outputs[k]}' is {shown}, not one number for each point")
            values[k] = array
        return values.T

    def attempt(self, points: Points) -> Solved:
        if not self._vectorized:
            return super().attempt(points)
        try:
            return Solved(self._together(points), {})
        except PointFailed as failure:
            if len(points) == 1:
                return Solved(np.full((1, len(self.outputs)), np.nan), {0: str(failure)})
        # Halve the batch, to find the points that are to blame and keep the others.
        half = len(points) // 2
        first, second = self.attempt(points[:half]), self.attempt(points[half:])
        failures = first.failures | {half + row: cause for row, cause in second.failures.items()}
        return Solved(np.vstack([first.values, second.values]), failures)
