"""The smallest calls of the kernels that most studies need, for a rank with time to compile."""

import numpy as np

from hpcoed.numerics.chaos.expansion import Basis, Collapser, Expansion
from hpcoed.numerics.gain.pairs import InnerSample
from hpcoed.numerics.mcmc import dram
from hpcoed.numerics.mcmc.atlas import Atlas
from hpcoed.numerics.mcmc.density import polynomial_density
from hpcoed.numerics.noise.base import Likelihood
from hpcoed.numerics.noise.gaussian import Gaussian
from hpcoed.numerics.priors import Axis, Space
from hpcoed.numerics.sampling import generator, sobol

_SPACE, _POINT = Space([Axis()]), np.zeros((1, 1))
_LINE = Expansion(Basis(_SPACE.axes, np.array([[0], [1]])), np.ones((2, 1)), np.array([False]))
_NOISE = Gaussian(np.zeros(1), np.ones(1), np.array([False]), np.zeros(1))


def _surrogate() -> None:
    plane = Expansion(Basis([Axis()] * 2, np.eye(2, dtype=int)), np.ones((2, 1)), _LINE.logarithmic)
    Collapser(plane, kept=1)(_POINT)(_POINT)


def _gain() -> None:
    InnerSample(sobol(("rehearsal",), 1, 1)[0], _NOISE, 1).evidence(_POINT, np.zeros(1))


def _chain() -> None:
    likelihood, rng = Likelihood(_LINE, _NOISE, np.ones(1)), generator(("rehearsal",))
    atlas = Atlas(_POINT, np.ones((1, 1, 1)), np.ones((1, 1, 1)), np.zeros(1), np.zeros(1))
    state = dram.start(atlas, 0, dram.log_posterior(_SPACE, likelihood), rng)
    dram.advance(state, atlas, polynomial_density(_SPACE, likelihood), rng, steps=1, burn_in=0)


PENDING = iter([_surrogate, _gain, _chain])  # in the order that a study needs them
