"""Carry chains from one density to another that is near it, by importance weights."""

import numpy as np
from scipy.special import softmax

from hpcoed.numerics import Array


def effective_share(log_weights: Array) -> float:
    """Kish's effective sample size over the actual one."""
    if not np.isfinite(log_weights).any():
        return 0.0
    return float(1 / (softmax(log_weights.ravel()) ** 2).sum() / log_weights.size)


def largest_shift(log_weights: Array) -> float:
    """How far the weights could move any mean, in sds: the root of their χ² divergence."""
    share, finite = effective_share(log_weights), log_weights[np.isfinite(log_weights)]
    if not share:
        return np.inf
    # A few samples miss the largest weights, but not the spread of their logarithms.
    return max(float(np.sqrt(max(1 / share - 1, 0))), float(finite.std()))


def resampled(chains: Array, log_weights: Array) -> Array:
    """Systematically within each chain of (chain, draw, ...), which keeps the draws in order.

    Repeats then count as correlation, so the usual diagnostics still hold.
    """
    marks = (np.arange(chains.shape[1]) + 0.5) / chains.shape[1]
    cumulative = softmax(np.maximum(log_weights, -1e300), axis=1).cumsum(1)
    rows = np.minimum([np.searchsorted(each, marks) for each in cumulative], len(marks) - 1)
    return chains[np.arange(len(chains))[:, None], rows]
