"""Charts of a posterior: Laplace approximations at its modes, and along any curved ridge.

A chain's state is a chart and a point z in it, with ξ = origin + frame z. Each chart gets a share
of the density at every ξ, and the shares sum to one, so ξ keeps its posterior however poor the
charts are (Pompe, Holmes and Łatuszyński, arXiv 1812.02609).
"""

import math
from typing import NamedTuple

import numpy as np

from hpcoed.numerics import Array, laplace
from hpcoed.numerics.jit import helper, inlined
from hpcoed.numerics.noise.base import Likelihood
from hpcoed.numerics.priors import Space

_RIVAL = 8.0  # nats within which a mode could matter
_SAME_MODE = 2.0  # standard deviations
_MOST_CHARTS, _ENOUGH_CLIMBS = 48, 16
_ITERATIONS = 60
_SLOPES_AT_ONCE = 2**21
_FREEDOM = 5.0  # of the Student densities that set the shares


class Atlas(NamedTuple):
    """One row for each chart, the weightiest first."""

    origin: Array
    frame: Array
    root: Array  # the frame's inverse
    log_width: Array
    log_height: Array


def climb(space: Space, likelihood: Likelihood, starts: Array, anchored: bool) -> laplace.Modes:
    """From starts (climbs, coordinates) to the modes.

    If `anchored`, the prior is moved to each start, so a climb goes only as far as the data demand.
    """
    slopes = len(starts) * space.size * len(likelihood.data)
    found = [
        laplace.find_modes(
            lambda _, xi: likelihood.misfit(xi),
            space,
            np.arange(len(some)),
            some,
            iterations=_ITERATIONS,
            anchors=some if anchored else None,
        )
        for some in np.array_split(starts, min(1 + slopes // _SLOPES_AT_ONCE, len(starts)))
    ]
    return laplace.Modes(*map(np.concatenate, zip(*found, strict=True)))


def build_atlas(modes: laplace.Modes, anchored: laplace.Modes) -> Atlas | None:
    """The distinct modes, and the anchored points that no chart explains. None if all failed."""
    found = laplace.Modes(*map(np.concatenate, zip(modes, anchored, strict=True)))
    mass, size = found.log_height + found.log_width, found.position.shape[1]
    if not np.isfinite(mass.max()):
        return None
    kept: list[int] = []
    is_anchored = np.arange(len(mass)) >= len(modes.position)
    for n in np.lexsort((-mass, is_anchored)):
        offsets = (found.position[kept] - found.position[n])[..., None]
        roots = found.root[kept], found.root[n]
        apart = np.max([np.linalg.norm(root @ offsets, axis=(1, 2)) for root in roots], axis=0)
        # Even a Gaussian posterior scatters its anchored points by about √size.
        least = _SAME_MODE + is_anchored[n] * (2 + 2 * math.sqrt(size))
        if mass[n] >= mass.max() - _RIVAL and (apart > least).all() and len(kept) < _MOST_CHARTS:
            kept.append(n)
    # Principal axes in order of length, so that a z means much the same in every chart.
    _, sharpness, axes = np.linalg.svd(found.root[kept])
    root, frame = sharpness[:, :, None] * axes, axes.mT / sharpness[:, None, :]
    parts = found.position[kept], frame, root, found.log_width[kept], found.log_height[kept]
    return Atlas(*map(np.ascontiguousarray, parts))


@inlined
def place(atlas: Atlas, chart: int, z: Array, xi: Array) -> None:
    """ξ = origin + frame z, into `xi`."""
    for i in range(len(z)):
        value = atlas.origin[chart, i]
        for j in range(len(z)):
            value += atlas.frame[chart, i, j] * z[j]
        xi[i] = value


@inlined
def coordinate(atlas: Atlas, chart: int, xi: Array, i: int) -> float:
    """z[i] of a point."""
    value = 0.0
    for j in range(len(xi)):
        value += atlas.root[chart, i, j] * (xi[j] - atlas.origin[chart, j])
    return value


@helper
def find_log_shares(atlas: Atlas, xi: Array, shares: Array) -> None:
    """Each chart's share of the density at ξ, into `shares` (charts,)."""
    top, total = -math.inf, 0.0
    for chart in range(len(shares)):
        squares = 0.0
        for i in range(len(xi)):
            squares += coordinate(atlas, chart, xi, i) ** 2
        tail = 0.5 * (_FREEDOM + len(xi)) * math.log(_FREEDOM + squares)
        shares[chart] = -atlas.log_width[chart] - tail
        top = max(top, shares[chart])
    for chart in range(len(shares)):
        total += math.exp(shares[chart] - top)
    top += math.log(total)
    for chart in range(len(shares)):
        shares[chart] -= top


def seldom_found(atlas: Atlas, modes: laplace.Modes) -> bool:
    """Did a single climb reach some mode that matters? Then others like it were likely missed."""
    offsets = modes.position[None] - atlas.origin[:, None]
    apart = np.linalg.norm(offsets @ atlas.root.mT, axis=2)
    climbs = (apart <= _SAME_MODE).sum(1)
    elsewhere = (apart.min(0) > _SAME_MODE).any() or np.count_nonzero(climbs) > 1
    full = np.count_nonzero(climbs) == _MOST_CHARTS
    return bool(
        full or (elsewhere and (climbs == 1).any() and len(modes.position) >= _ENOUGH_CLIMBS)
    )
