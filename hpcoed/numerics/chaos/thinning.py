"""Drop the terms of an expansion that the noise would hide."""

import numpy as np

from hpcoed.numerics import Array
from hpcoed.numerics.chaos.expansion import Basis, Expansion
from hpcoed.numerics.noise.base import Noise

_HIDDEN = 0.01  # the RMS change of any output, against its noise


def visible_terms(expansion: Expansion, kept: int, noise: Noise, xi: Array) -> Array:
    """A mask (terms,) of those to keep, judged at ξ (points, axes).

    Terms with the same degrees in the first `kept` axes go or stay together, since fixing the
    other axes makes them one.
    """
    axes, degrees = expansion.basis.axes, expansion.basis.degrees
    group = np.unique(degrees[:, :kept], axis=0, return_inverse=True)[1]
    centre = noise.centre(expansion(xi))

    def change(terms: Array) -> Array:
        part = Expansion(
            Basis(axes, degrees[terms]), expansion.coefficients[terms], expansion.logarithmic
        )
        return np.sqrt((((noise.centre(part(xi)) - centre) / noise.sd(centre)) ** 2).mean(0))

    squares = np.zeros((group.max() + 1, len(expansion.logarithmic)))
    np.add.at(squares, group, expansion.coefficients**2)
    with np.errstate(all="ignore"):
        # What the parameters do to each output, against its noise, puts the outputs on one scale.
        scale = change(group == 0) ** 2 / (squares[1:].sum(0) + 1e-300)
        rank = np.argsort(np.argsort(-(squares * scale).max(1), kind="stable"))[group]
        for count in np.unique(np.geomspace(1, len(squares), 20).astype(int)):
            if (change(rank < count) <= _HIDDEN).all():
                return rank < count
    return np.ones(len(group), bool)
