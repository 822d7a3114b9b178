"""Pressure rises and volume histories, as the motion of a wall."""

import math
from typing import Any

import numpy as np

from hpcoed.models.kinetics.reactors import Wall
from hpcoed.study.readers.cases import Conditions

_FIRST_RISE, _GROWTH = 0.008, 1.02  # of ln P from node to node; of that
_HOTTEST = 2500  # K, by which anything has ignited
STILL = Wall(np.array([0.0, 1e6]), np.ones(2))


def of_rise(gas: Any, state: tuple[Any, ...], rate: float) -> Wall:
    """It compresses the unburnt gas isentropically to P = P0 (1 + rate · t)."""
    if not rate:
        return STILL
    gas.TPX = state
    entropy, pressure, density = gas.s, gas.P, gas.density
    rises, volumes = [0.0], [1.0]
    while len(rises) < 20 or gas.T < _HOTTEST:
        rises.append(rises[-1] + _FIRST_RISE * _GROWTH ** len(rises))
        gas.SP = entropy, pressure * math.exp(rises[-1])
        volumes.append(density / gas.density)
    return Wall(np.expm1(rises) / rate, np.array(volumes))


def of_history(conditions: Conditions) -> Wall:
    times, volumes = np.array(conditions.volumes).T
    return Wall(times - times[0], volumes / volumes[0], conditions.compression_end)
