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
    share = effective_share(log_weights)
    finite = log_weights[np.isfinite(log_weights)]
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


def seen_shift(log_weights: Array, x: Array) -> float:
    """How far they move the means of these quantities x (samples, any), which have sd 1.

    In many dimensions uneven weights move each mean by far less than they could move one.
    """
    if not np.isfinite(log_weights).all():
        return largest_shift(log_weights)
    weights = softmax(log_weights) - 1 / len(x)
    shifts, noise = weights @ (x - x.mean(0)), np.sqrt((weights**2).sum())
    chance = np.sqrt(2 * np.log(2 * x.shape[1]))  # the largest of so many that are all noise
    return float(
        min(largest_shift(log_weights), max(np.abs(shifts).max() - (chance - 2) * noise, 2 * noise))
    )
