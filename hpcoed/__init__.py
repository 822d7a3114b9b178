"""Bayesian optimal experimental design for simulation models, under MPI.

The public surface is `__all__`; every module inside the package is private.
"""

import importlib
import time
from typing import Any

from hpcoed.errors import HpcoedError, InputError, RunError, Stopped

__version__ = "0.1.0"
_IMPORTED_AT = time.time_ns()
__all__ = ["HpcoedError", "InputError", "RunError", "Stopped", "load", "run"]


def __getattr__(name: str) -> Any:
    """Import the heavy libraries only on use, so that the command line answers at once."""
    modules = {"run": "hpcoed.driver.job", "load": "hpcoed.results"}
    if name not in modules:
        raise AttributeError(f"module 'hpcoed' has no attribute '{name}'")
    return getattr(importlib.import_module(modules[name]), name)
