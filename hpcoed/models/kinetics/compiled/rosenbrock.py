"""One step of Rodas4 (Hairer and Wanner), in vector lanes."""

import numpy as np

from hpcoed.models.kinetics.compiled.equations import (
    HELD,
    WALL_SPEED,
    Mixture,
    derivative,
    jacobian,
)
from hpcoed.models.kinetics.compiled.sparse import factorise, substitute
from hpcoed.models.kinetics.compiled.tables import Tables
from hpcoed.models.kinetics.compiled.wide import rows, splat
from hpcoed.numerics.jit import helper, inlined
from hpcoed.numerics.lanes import Lanes, Rows, skip

STAGES = 6
GAMMA = 0.25
_LAST = [1.221224509226641, 6.019134481288629, 12.53708332932087, -0.687886036105895]
A = np.array(
    [
        [0, 0, 0, 0, 0],
        [1.544, 0, 0, 0, 0],
        [0.9466785280815826, 0.2557011698983284, 0, 0, 0],
        [3.314825187068521, 2.896124015972201, 0.9986419139977817, 0, 0],
        [*_LAST, 0],
        [*_LAST, 1],
    ]
)
C = np.array(
    [
        [0, 0, 0, 0, 0],
        [-5.6688, 0, 0, 0, 0],
        [-2.430093356833875, -0.2063599157091915, 0, 0, 0],
        [-0.1073529058151375, -9.594562251023355, -20.47028614809616, 0, 0],
        [7.496443313967647, -10.24680431464352, -33.99990352819905, 11.7089089320616, 0],
        [
            8.083246795921522,
            -7.981132988064893,
            -31.52159432874371,
            16.31930543123136,
            -6.058818238834054,
        ],
    ]
)
TIMES = np.array([0, 0.386, 0.21, 0.63, 1, 1])  # of each stage, in steps
_DRIFTS = np.array([0.25, -0.1043, 0.1035, -0.0362, 0, 0])  # the weight of ∂f/∂t in each
_NUDGE = 1e-7


@inlined
def stage_state(y: Rows, stages: Rows, size: int, s: int, state: Rows) -> None:
    for i in range(size):
        value = y[i]
        for j in range(s):
            value += A[s, j] * stages[j * size + i]
        state[i] = value


@helper
def take_stages(
    tables: Tables, mixture: Mixture, y: Rows, h: Lanes, stages: Rows, matrix: Rows, trial: Rows
) -> None:
    """The first stage holds dy/dt on entry, and there is room for one more after the last.

    `trial` plus the last stage is the new state, and `matrix` is left factorised.
    """
    plan = tables.matrix
    size = len(tables.matrix.diagonal)
    bulk = rows(mixture.bulk)
    inv_h, held, drift = 1.0 / h, bulk[HELD], skip(stages, STAGES * size)
    jacobian(tables, mixture, y, stages, matrix)
    for i in range(size):
        matrix[plan.diagonal[i]] += inv_h * (1 / GAMMA)
    factorise(plan, matrix)
    if mixture.driven:
        bulk[HELD] = held * (1 + _NUDGE)
        derivative(tables, mixture, y, drift)
        for i in range(size):
            drift[i] = (drift[i] - stages[i]) * (h * bulk[WALL_SPEED] / (held * _NUDGE))
    for s in range(STAGES):
        stage = skip(stages, s * size)
        if s:
            stage_state(y, stages, size, s, trial)
            if mixture.driven:
                bulk[HELD] = held + TIMES[s] * h * bulk[WALL_SPEED]
            derivative(tables, mixture, trial, stage)
            for i in range(size):
                value = splat(0.0)
                for j in range(s):
                    value += C[s, j] * stages[j * size + i]
                stage[i] += value * inv_h
        if mixture.driven:
            for i in range(size):
                stage[i] += _DRIFTS[s] * drift[i]
        substitute(plan, matrix, stage)
    bulk[HELD] = held
