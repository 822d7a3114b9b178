"""Numba compilation that is paid once for each version of the source and kind of processor."""

import contextlib
import fcntl
import functools
import gc
import hashlib
import os
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

import llvmlite.binding as llvm
import numba
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

# Kernels allocate nothing, so reference counting (_nrt) would be pure overhead in their loops.
_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False}

_UNDERLYING = ("jit", "vectors", "wide", "tables")  # no kernels of their own, but built into some


class _Unfinished(JITCodeLibrary):
    """Code that only kernels call. Each kernel optimises and assembles its own copy of that, so
    to do it here too, at every level of the calls, would double the time that compiling takes."""

    _final_module: Any

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        whole, self._final_module = self._final_module, self._final_module.clone()
        for function in self._final_module.functions:
            if not function.is_declaration:
                function.linkage = "available_externally"  # which emits no machine code
        super()._finalize_final_module()
        self._final_module = whole


class _HelperCompiler(Compiler):
    def define_pipelines(self) -> Any:
        self.state.library = _Unfinished(self.state.targetctx.codegen(), "helper")
        return super().define_pipelines()


_HELPER = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "pipeline_class": _HelperCompiler}

helper: Callable[[Callable[..., Any]], Any] = numba.njit(**_OPTIONS, **_HELPER)
inlined: Callable[[Callable[..., Any]], Any] = numba.njit(**_OPTIONS, **_HELPER, forceinline=True)


def processor_features() -> str:
    """What Numba compiles for, such as "+avx2,-avx512f"."""
    features = numba.config.CPU_FEATURES
    return llvm.get_host_cpu_features().flatten() if features is None else features


def _build_name() -> str:
    """Numba notices changes to a kernel's own file only, so the name covers all compiled code."""
    digest = hashlib.sha256()
    package = Path(__file__).parents[1]
    for path in sorted([*package.glob("numerics/**/*.py"), *package.glob("models/**/*.py")]):
        source = path.read_bytes()
        if b"numerics.jit import" in source or path.stem in _UNDERLYING:
            digest.update(source)
    processor = numba.config.CPU_NAME or llvm.get_host_cpu_name()
    digest.update(f"{processor_features()}{numba.__version__}{sys.version}{package}".encode())
    return f"{processor}-{digest.hexdigest()[:12]}"


@functools.cache
def cache_folder() -> Path:
    """The first candidate that this user owns and can write to: the cache holds code."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    scratch = f"{tempfile.gettempdir()}/hpcoed-{os.getuid()}"
    name = _build_name()
    for root in filter(None, [os.environ.get("HPCOED_CACHE"), f"{home}/hpcoed", scratch]):
        with contextlib.suppress(OSError):
            folder = Path(root, name).absolute()
            folder.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
            folder.mkdir(exist_ok=True, mode=0o700)
            if folder.stat().st_uid == os.getuid() and os.access(folder, os.W_OK):
                return folder
    return Path(tempfile.mkdtemp(prefix="hpcoed-"))


def _take(lock: IO[str]) -> None:
    """While another rank holds it, compile the kernels that are likely to be wanted next."""
    while True:
        try:
            return fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            from hpcoed.numerics.rehearsals import PENDING  # which imports this module
        if not (rehearse := next(PENDING, None)):
            return fcntl.flock(lock, fcntl.LOCK_EX)
        rehearse()


@contextlib.contextmanager
def _one_compiler(name: str) -> Iterator[None]:
    """Let the first rank compile, and the others read what it cached."""
    done = cache_folder() / f"{name}.done"
    if done.exists():
        yield
        return
    with open(cache_folder() / f"{name}.lock", "w") as lock:
        with contextlib.suppress(OSError):  # without locks, ranks merely compile twice
            _take(lock)
        if not done.exists():
            sys.stderr.write(f"Compiling {name}, once for this kind of processor.\n")
        yield
        done.touch()


@contextlib.contextmanager
def _without_collector() -> Iterator[None]:
    """Numba makes millions of objects that live on, and looking them over is time lost."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collecting:
            gc.enable()


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that Python calls, at its first call, through the cache."""
    dispatcher = None

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        nonlocal dispatcher
        if dispatcher is None:
            users_folder = numba.config.CACHE_DIR
            numba.config.CACHE_DIR = str(cache_folder())
            try:
                compiled = numba.njit(cache=True, no_cfunc_wrapper=True, **_OPTIONS)(function)
            finally:
                numba.config.CACHE_DIR = users_folder
            with _one_compiler(function.__name__), _without_collector():
                compiled.compile(tuple(numba.typeof(arg) for arg in args))
            dispatcher = compiled
        return dispatcher(*args)

    return call
