"""Hamiltonian Monte Carlo, in coordinates in which the posterior is near a standard normal."""

import math
from collections.abc import Callable

import numpy as np

from hpcoed.numerics import Array

_TARGET_ACCEPTANCE = 0.85
_PATH = (1.1, 1.8)  # about a quarter turn, after which a Gaussian's draw is independent
_MOST_LEAPS = 48
_SHARE_SHORT, _SHORT = 0.1, 0.3  # some paths take short steps, which narrow places need


def chain(
    log_density: Callable[[Array], float],
    slopes: Callable[[Array], Array],
    x: Array,
    samples: int,
    burn_in: int,
    rng: np.random.Generator,
) -> tuple[Array, float]:
    """Draws (samples, coordinates) from the start x, and the share accepted."""
    draws, accepted = np.empty((samples, len(x))), 0
    height = log_density(x)
    pull = slopes(x)
    log_step = -0.25 * math.log(len(x)) - 0.5
    for n in range(-burn_in, samples):
        path = rng.uniform(*_PATH)
        leaps = min(math.ceil(path / math.exp(log_step)), _MOST_LEAPS)
        step = min(path / leaps, math.exp(log_step))
        if rng.random() < _SHARE_SHORT:
            step *= _SHORT
        momentum, trial, there = rng.standard_normal(len(x)), x, pull
        energy = 0.5 * momentum @ momentum - height
        for _ in range(leaps):
            momentum = momentum + 0.5 * step * there
            trial = trial + step * momentum
            there = slopes(trial)
            momentum += 0.5 * step * there
        reached = log_density(trial)
        change = energy - 0.5 * momentum @ momentum + reached
        chance = math.exp(min(float(change), 0)) if math.isfinite(change) else 0.0
        if rng.random() < chance:
            x, height, pull, accepted = trial, reached, there, accepted + (n >= 0)
        if n < 0:
            log_step = min(
                log_step + (chance - _TARGET_ACCEPTANCE) * (1 + (n + burn_in) / 4) ** -0.6, 0
            )
        else:
            draws[n] = x
    return draws, accepted / samples
