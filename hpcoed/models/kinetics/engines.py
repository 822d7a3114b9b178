"""Which engine solves a batch of reactors, and which tries again where it fails."""

import threading
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from hpcoed.models.answers import PointFailed
from hpcoed.models.kinetics import features
from hpcoed.models.kinetics.compiled.engine import CompiledEngine
from hpcoed.models.kinetics.compiled.integrator import FAILED, FINISHED, NOT_IGNITED
from hpcoed.models.kinetics.mechanism.loading import Mechanism
from hpcoed.models.kinetics.mechanism.pruning import Network, Part
from hpcoed.models.kinetics.reactors import FLAME, RateChange, Reactors
from hpcoed.numerics import Array

Start = frozenset[str]  # the species that are in a reactor at first, or are watched there


class Found(NamedTuple):
    values: Array  # (reactors, wanted)
    failures: dict[int, str]
    slopes: Array  # (reactors, wanted, reactions or none), in ln A; NaN where they are not known


class Engines:
    def __init__(self, mechanism: Mechanism, changes: Sequence[RateChange]) -> None:
        self.mechanism, self._changes = mechanism, changes
        self._compiled: dict[Start, CompiledEngine] = {}
        self._of_thread: dict[tuple[int, Any], Any] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_of_thread": {}}

    def compile_for(self, gas: Any, network: Network, starts: Iterable[Start]) -> int:
        """Returns the most reactions that any of them has."""
        built: dict[Part, CompiledEngine] = {}
        for start in starts:
            part = network.reached_from(start)
            built[part] = self._compiled[start] = built.get(part) or CompiledEngine(
                gas, part, self._changes
            )
        return max((len(part.reactions) for part in built), default=1)

    def _own(self, make: Callable[..., Any], *args: Any) -> Any:
        """One for each thread, since a gas has state."""
        key = threading.get_ident(), make
        if key not in self._of_thread:
            self._of_thread[key] = make(self.mechanism, *args)
        return self._of_thread[key]

    @property
    def gas(self) -> Any:
        return self._own(Mechanism.gas)

    @property
    def cantera(self) -> Any:
        from hpcoed.models.kinetics.cantera.engine import CanteraEngine

        return self._own(CanteraEngine, self._changes)

    def _alone(self, reactors: Reactors, row: int, found: Found) -> int:
        """On Cantera, into `found`. Returns how it ended."""
        from hpcoed.models.kinetics.cantera.engine import read_observables
        from hpcoed.models.kinetics.cantera.flames import FlameEngine

        if reactors.vessel == FLAME:
            flames = self._own(FlameEngine, self._changes)
            found.values[row], found.slopes[row] = flames.solve(
                reactors, row, found.slopes.size > 0
            )
            return FINISHED
        trace, found.slopes[row] = self.cantera.trace(reactors, row), np.nan
        found.values[row] = read_observables(trace, reactors) if trace.ignited else np.nan
        return FINISHED if trace.ignited else NOT_IGNITED

    def solve(self, start: Start, reactors: Reactors, with_slopes: bool) -> Found:
        shape = (len(reactors.time), len(reactors.wanted))
        reactions = len(self.mechanism.numbers)
        values, status = np.full(shape, np.nan), np.full(shape[0], FAILED)
        slopes: Any = np.full((*shape, reactions * with_slopes), np.nan)
        if start in self._compiled and reactors.vessel != FLAME:
            values, status, _, known = self._compiled[start].solve(reactors, with_slopes)
            slopes = known if with_slopes else slopes
        found = Found(values, {}, slopes)
        for row in np.flatnonzero((status != FINISHED) | np.isnan(values).any(1)).tolist():
            try:
                ending = (
                    NOT_IGNITED if status[row] == NOT_IGNITED else self._alone(reactors, row, found)
                )
                if ending == NOT_IGNITED:
                    raise PointFailed(
                        f"it does not ignite and burn out in {reactors.time[row]:g} s "
                        "(model.max_time)"
                    )
                if np.isnan(values[row]).any():
                    signal = reactors.wanted[int(np.isnan(values[row]).argmax())][0]
                    raise PointFailed(
                        f"an observable is undefined: {signal} has no such peak or crossing"
                    )
            except PointFailed as failure:
                found.failures[row], values[row] = str(failure), np.nan
        return found

    def solve_shifted(
        self, start: Start, reactors: Reactors, clock: Reactors, with_slopes: bool
    ) -> Found:
        """Values at times that count from the feature that `clock` asks for."""
        origin = self.solve(start, clock, with_slopes)
        time = np.maximum(reactors.time + np.nan_to_num(origin.values[:, 0]), features.EARLIEST)
        found = self.solve(start, replace(reactors, time=time), with_slopes)
        # Scaling every rate only rescales the time, so their slopes sum to t · d value / dt.
        speed = found.slopes.sum(2, keepdims=True) / time[:, None, None]
        slopes = found.slopes + speed * origin.slopes * (time > features.EARLIEST)[:, None, None]
        found.values[list(origin.failures)] = np.nan
        return Found(found.values, found.failures | origin.failures, slopes)
