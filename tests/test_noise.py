"""The interface of noise, against SciPy's distributions."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from hpcoed.numerics.gain.auto import auto_gain
from hpcoed.numerics.gain.problem import Problem, Term
from hpcoed.numerics.noise.base import Noise
from hpcoed.numerics.noise.correlation import Correlation
from hpcoed.numerics.noise.gaussian import Gaussian
from hpcoed.numerics.priors import Axis, Space

PAIRS = [(0, 2, 0.6), (2, 3, -0.3)]


class Logistic(Noise):
    """A kind that the package does not have, to show that the interface is enough."""

    def __init__(self, columns, scale):
        self.logarithmic, self.scale = np.zeros(columns, bool), scale

    def sd(self, centre):
        return np.full(centre.shape, self.scale * np.pi / np.sqrt(3))

    def draw(self, centre, normals):
        return centre + stats.logistic.ppf(stats.norm.cdf(normals), scale=self.scale)

    def misfit(self, data, centre):
        half = (data - centre) / self.scale / 2
        residuals = 2 * np.sign(half) * np.sqrt(np.logaddexp(half, -half) - np.log(2) + 1e-15)
        return residuals, np.zeros(residuals.shape[:-1])

    def slopes(self, data, centre):
        return np.tanh((data - centre) / self.scale / 2) / self.scale

    def normaliser(self, data):
        return -self.columns * np.log(4 * self.scale)

    def part(self, columns):
        return Logistic(len(columns), self.scale)


def gaussian():
    vectors = (np.full(4, value) for value in (0.1, 0.05, False, 0.02))
    return Gaussian(*vectors, Correlation.of_pairs(4, PAIRS))


@pytest.mark.parametrize("experiments", [1, 100])  # dense factors, and sparse ones
def test_correlated_experiments_have_scipys_density(experiments):
    rng, noise = np.random.default_rng(0), gaussian().repeated(experiments)
    kept = np.flatnonzero(rng.random(noise.columns) < 0.9)
    noise, (data, *centres) = noise.part(kept), 2 + 0.2 * rng.normal(size=(3, len(kept)))
    one = np.eye(4)
    for a, b, value in PAIRS:
        one[a, b] = one[b, a] = value
    matrix = np.kron(np.eye(experiments), one)[np.ix_(kept, kept)]
    expected = []
    for centre in centres:
        sd = np.hypot(0.1 * centre + 0.05, 0.02)
        expected.append(stats.multivariate_normal(centre, matrix * np.outer(sd, sd)).logpdf(data))
    assert np.diff(noise.log_density(data, np.array(centres))) == pytest.approx(np.diff(expected))
    assert_allclose(
        noise.colour(np.eye(len(kept))).T @ noise.colour(np.eye(len(kept))), matrix, atol=1e-12
    )


@given(st.integers(0, 2**32), st.permutations(range(6)))
def test_slopes_match_differences_in_any_order_of_mixed_kinds(seed, order):
    rng, whole = np.random.default_rng(seed), gaussian().followed_by([Logistic(2, 0.3)])
    noise, (data, centre) = whole.part(np.array(order)), 2 + 0.2 * rng.normal(size=(2, 6))
    assert noise.log_density(data[order], centre[order]) == pytest.approx(
        whole.log_density(data, centre)
    )
    ahead, behind = (noise.log_density(data, centre + s * np.eye(6)) for s in (1e-6, -1e-6))
    assert_allclose(noise.slopes(data, centre), (ahead - behind) / 2e-6, rtol=1e-4, atol=1e-6)


def test_another_kind_of_noise_gives_its_known_gain():
    y, scale = np.linspace(-3, 3, 60_001), 0.05
    density = (stats.logistic.cdf(y + 1, scale=scale) - stats.logistic.cdf(y - 1, scale=scale)) / 2
    truth = -np.trapezoid(density * np.log(density + 1e-300), y) - (np.log(scale) + 2)
    term = Term(1, np.arange(1), np.arange(1))
    problem = Problem(Space([Axis()]), lambda xi: xi, Logistic(1, scale), (term,))
    found = auto_gain(problem, ("test",), 0.01, 10**7)
    assert found.lower <= truth <= found.upper and found.converged
