"""Freely propagating flames. Each starts from the flame of the nominal rates in the same gas."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import cantera
import numpy as np

from hpcoed.models.answers import PointFailed
from hpcoed.models.kinetics.mechanism.changing import set_rates
from hpcoed.models.kinetics.mechanism.chemkin import gist
from hpcoed.models.kinetics.mechanism.loading import Mechanism
from hpcoed.models.kinetics.reactors import RateChange, Reactors
from hpcoed.numerics import Array

_WIDTH = 0.03  # m; Cantera widens it if the flame needs that
_SLOPES = (0.2, 0.1)  # the refinement's criterion, grid after grid


class _Start(NamedTuple):
    solution: Any
    anchor: float  # the temperature that holds the flame in its place

    def solved(self, gas: Any, grid: Array) -> Any:
        """The flame of this gas on a fixed grid. After `from_array` that can take minutes."""
        flame, known = cantera.FreeFlame(gas, grid=grid), self.solution
        flame.set_initial_guess()
        places = (known.grid - known.grid[0]) / np.ptp(known.grid)
        profiles = zip(known.species_names, known.Y.T, strict=True)
        for name, values in [("velocity", known.velocity), ("T", known.T), *profiles]:
            flame.flame.set_profile(name, places, values)
        flame.fixed_temperature, flame.energy_enabled = self.anchor, True
        flame.solve(loglevel=0, refine_grid=False)
        return flame


class FlameEngine:
    def __init__(self, mechanism: Mechanism, changes: Sequence[RateChange]) -> None:
        self._nominal_gas, self._gas = (mechanism.gas("mixture-averaged") for _ in range(2))
        self._changes, self._nominal = changes, functools.lru_cache(256)(self._solve_nominal)

    def _solve_nominal(self, *state: Any) -> tuple[_Start, float]:
        """The solution, and the factor that takes its speed to that of an infinite grid.

        The error falls as the spacing does, so halving every cell halves it.
        """
        self._nominal_gas.TPX = state
        flame = cantera.FreeFlame(self._nominal_gas, width=_WIDTH)
        for slope in _SLOPES:
            flame.set_refine_criteria(ratio=3, slope=slope, curve=2 * slope)
            flame.solve(loglevel=0, auto=slope == _SLOPES[0])
        start, speed = _Start(flame.to_array(), flame.fixed_temperature), flame.velocity[0]
        coarse = flame.grid
        fine = np.sort(np.concatenate([coarse, (coarse[1:] + coarse[:-1]) / 2]))
        self._nominal_gas.TPX = state
        return start, 2 * start.solved(self._nominal_gas, fine).velocity[0] / speed - 1

    def solve(self, reactors: Reactors, row: int, with_slopes: bool) -> tuple[float, Array]:
        """The burning velocity, and its slope in each reaction's ln A."""
        state = (
            reactors.temperature[row],
            reactors.pressure[row],
            tuple(reactors.mole_fractions[row]),
        )
        gas = self._gas
        try:
            start, factor = self._nominal(*state)
            set_rates(gas, self._changes, reactors.parameters[row])
            gas.TPX = state
            flame = start.solved(gas, start.solution.grid)
            speed = factor * flame.velocity[0]
            return speed, speed * _log_slopes(flame) if with_slopes else np.zeros(0)
        except cantera.CanteraError as error:
            raise PointFailed(f"no flame was found: {gist(error):.300}") from None


def _log_slopes(flame: Any) -> Array:
    """Cantera's own method would overwrite the multipliers that hold the parameters."""
    gas = flame.gas
    own = [gas.multiplier(r) for r in range(gas.n_reactions)]
    weights = np.zeros(sum(domain.n_components * domain.n_points for domain in flame.domains))
    weights[flame.inlet.n_components + flame.flame.component_index("velocity")] = (
        1 / flame.velocity[0]
    )
    return flame.solve_adjoint(
        lambda _, r, by: gas.set_multiplier(own[r] * (1 + by), r), len(own), weights
    )
