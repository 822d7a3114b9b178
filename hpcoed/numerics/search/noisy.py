"""SPSA and Nelder–Mead, for objectives that are different at every call.

`objective(x, draw)` uses the same random numbers whenever `draw` is the same. Each method is a
`start` and a `step` of a `Walk`, so a member can be saved between any two steps.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hpcoed.numerics import Array

Objective = Callable[[Array, int], float]


class Walk(NamedTuple):
    x: Array  # the current answer (variables,), in the unit box
    calls: int
    square_slope: float = 0.0  # SPSA's running mean
    vertices: Array = np.zeros(0)  # Nelder–Mead's (variables + 1, variables), best first
    values: Array = np.zeros(0)
    collapsed: bool = False


_SLOPES_REMEMBERED, _STEEPEST = 50, 3  # steps; times the running RMS
_FULL_MOVES_UP_TO = 100  # calls
_COLLAPSED = 1e-6
_PERTURBATION, _FIRST_MOVE = 0.04, 0.1  # in the unit box
_ALPHA, _GAMMA = 0.602, 0.101  # Spall's exponents
_SIMPLEX_EDGE = 0.4
_CONTRACTION, _SHRINKAGE = 0.75, 0.9  # gentler than usual, as Barton and Ivey (1996) advise


def spsa_start(x: Array, objective: Objective) -> Walk:
    return Walk(x, 0)


def spsa_step(state: Walk, objective: Objective, rng: np.random.Generator, budget: int) -> Walk:
    """x ← x + a_k (U(x + c_k Δ) − U(x − c_k Δ)) Δ / 2c_k, of `budget` calls in all.

    a_k is divided by the recent size of the slopes, so it needs no tuning by hand.
    """
    k, stability = state.calls // 2, 0.05 * budget
    reach = _PERTURBATION / (k + 1) ** _GAMMA
    centre = np.clip(state.x, reach, 1 - reach)  # the paper's projection
    direction = rng.integers(2, size=len(centre)) * 2.0 - 1
    ahead, behind = (objective(centre + side * reach * direction, k) for side in (1, -1))
    slope = (ahead - behind) / (2 * reach)
    square = state.square_slope + (slope**2 - state.square_slope) / min(k + 1, _SLOPES_REMEMBERED)
    # More steps each move less, so that their noise adds up to no more.
    gain = _FIRST_MOVE * min(1.0, (_FULL_MOVES_UP_TO / budget) ** 0.5)
    gain *= ((1 + stability) / (k + 1 + stability)) ** _ALPHA
    move = gain * np.clip(slope / (np.sqrt(square) + 1e-300), -_STEEPEST, _STEEPEST) * direction
    x = np.clip(state.x + move, 0, 1)
    return Walk(x, state.calls + 2, float(square))


def _simplex_state(vertices: Array, values: Array, calls: int) -> Walk:
    order = np.argsort(-values, kind="stable")
    collapsed = bool(np.ptp(vertices, axis=0).max() < _COLLAPSED)
    return Walk(vertices[order[0]], calls, 0.0, vertices[order], values[order], collapsed)


def nelder_mead_start(x: Array, objective: Objective) -> Walk:
    vertices = np.vstack([x, x + np.diag(np.where(x < 0.5, _SIMPLEX_EDGE, -_SIMPLEX_EDGE))])
    values = np.array([objective(vertex, k) for k, vertex in enumerate(vertices)])
    return _simplex_state(vertices, values, len(vertices))


def nelder_mead_step(
    state: Walk, objective: Objective, rng: np.random.Generator, budget: int
) -> Walk:
    """Reflect the worst vertex, and expand, contract or shrink."""
    vertices = state.vertices.copy()
    values = state.values.copy()
    calls = state.calls

    def sample(x: Array) -> float:
        nonlocal calls
        calls += 1
        return objective(x, calls - 1) if calls <= budget else -np.inf

    def along(distance: float) -> tuple[Array, float]:
        centroid = vertices[:-1].mean(0)
        x = np.clip(centroid + distance * (centroid - vertices[-1]), 0, 1)
        return x, sample(x)

    found = along(1.0)
    if found[1] > values[0]:
        found = max(found, along(2.0), key=lambda pair: pair[1])
    elif found[1] <= values[-2]:
        to_beat = max(found[1], values[-1])
        found = along(_CONTRACTION if found[1] > values[-1] else -_CONTRACTION)
        if found[1] < to_beat:
            # The best vertex is sampled again too: it may owe its place to luck.
            if calls + len(vertices) <= budget:
                vertices = vertices[0] + _SHRINKAGE * (vertices - vertices[0])
                values = np.array([sample(vertex) for vertex in vertices])
            return _simplex_state(vertices, values, min(calls, budget))
    vertices[-1], values[-1] = found
    return _simplex_state(vertices, values, min(calls, budget))


METHODS = {"spsa": (spsa_start, spsa_step), "nelder-mead": (nelder_mead_start, nelder_mead_step)}
