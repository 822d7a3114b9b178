"""Predictions with their slopes: the model's own if it has them, and else by differences."""

import numpy as np

from hpcoed.numerics import Array
from hpcoed.numerics.noise.base import Predict
from hpcoed.numerics.priors import Space

_DIFFERENCE = 0.01  # wide enough to see past a solver's error, or a program's few digits


def by_differences(predict: Predict, xi: Array, space: Space) -> tuple[Array, Array]:
    """As `with_slopes`, at 2 × coordinates more predictions for each ξ."""
    steps = _DIFFERENCE * np.eye(space.size)
    ahead, behind = (np.clip(xi[:, None] + side * steps, space.low, space.high) for side in (1, -1))
    found = predict(np.concatenate([xi, *ahead, *behind]))
    change = np.subtract(*found[len(xi) :].reshape(2, len(xi), space.size, -1))
    return found[: len(xi)], change.mT / np.diagonal(ahead - behind, axis1=1, axis2=2)[:, None]


def with_slopes(predict: Predict, xi: Array, space: Space) -> tuple[Array, Array]:
    """G (points, columns) and ∂G/∂ξ (points, columns, coordinates) at ξ (points, coordinates)."""
    own = getattr(predict, "with_slopes", None)
    return own(xi, space) if own else by_differences(predict, xi, space)
