"""Each compiled kernel against a plain NumPy or SciPy twin."""

import fcntl
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.polynomial import hermite_e, legendre
from numpy.testing import assert_allclose
from scipy.special import factorial, logsumexp, softmax
from scipy.stats import multivariate_normal

from hpcoed.numerics import jit, lanes, rehearsals
from hpcoed.numerics.chaos.expansion import Basis, Collapser, Expansion
from hpcoed.numerics.chaos.thinning import visible_terms
from hpcoed.numerics.gain import prior_bounds
from hpcoed.numerics.gain.evidence import inner_sample
from hpcoed.numerics.gain.pairs import InnerSample
from hpcoed.numerics.gain.problem import Problem
from hpcoed.numerics.mcmc import dram
from hpcoed.numerics.mcmc.atlas import build_atlas, climb
from hpcoed.numerics.mcmc.density import polynomial_density
from hpcoed.numerics.noise.base import Likelihood
from hpcoed.numerics.noise.correlation import Correlation
from hpcoed.numerics.noise.gaussian import Gaussian
from hpcoed.numerics.priors import Axis, Space
from hpcoed.numerics.sampling import sobol

AXES = [Axis(), Axis(True, -np.inf, np.inf), Axis()]
seeds = st.integers(0, 2**32)


def noise_of(columns, correlation=0.0, relative=0.1):
    matrix = correlation + (1 - correlation) * np.eye(columns)
    vectors = (np.full(columns, value) for value in (relative, 0.05, False, 0.0))
    return Gaussian(*vectors, Correlation(matrix) if correlation else None)


def random_expansion(rng, terms, outputs, top=7):
    degrees = np.unique(rng.integers(top, size=(terms, 3), dtype=np.int32), axis=0)
    coefficients = 0.05 * rng.normal(size=(len(degrees), outputs))
    return Expansion(Basis(AXES, degrees), coefficients, rng.random(outputs) < 0.5)


def test_exp_and_log_match_numpy():
    import numba

    @numba.njit
    def both(x, out):
        lanes.rows(out)[0] = lanes.exp(lanes.rows(x)[0])
        lanes.rows(out)[2] = lanes.quick_exp(lanes.rows(x)[0])
        lanes.rows(out)[1] = lanes.log(lanes.rows(x)[0])

    rng, out = np.random.default_rng(0), np.empty((3, lanes.WIDTH))
    for scale in (1e-300, 1e-8, 1, 30, 690):
        x = scale * rng.uniform(-1, 1, lanes.WIDTH)
        both(x, out)
        assert_allclose(out[0], np.exp(x), rtol=1e-13)
        assert_allclose(out[2], np.exp(x), rtol=1e-10)
        assert_allclose(out[1], np.log(np.where(x > 0, x, np.nan)), rtol=1e-14)


@given(seeds, st.integers(1, 400), st.integers(1, 9), st.integers(1, 40))
def test_expansion_matches_numpys_polynomials(seed, terms, outputs, points):
    rng = np.random.default_rng(seed)
    expansion, xi = random_expansion(rng, terms, outputs), rng.uniform(-1, 1, (points, 3))
    n, (i, j, k) = np.arange(7), expansion.basis.degrees.T
    first, last = (legendre.legvander(xi[:, a], 6) * np.sqrt(2 * n + 1) for a in (0, 2))
    middle = hermite_e.hermevander(xi[:, 1], 6) / np.sqrt(factorial(n))
    fitted = (first[:, i] * middle[:, j] * last[:, k]) @ expansion.coefficients
    expected = np.where(expansion.logarithmic, np.exp(fitted), fitted)
    assert_allclose(expansion(xi), expected, rtol=1e-9, atol=1e-11)


@given(seeds)
def test_collapsing_changes_no_value_or_slope(seed):
    rng = np.random.default_rng(seed)
    expansion, xi = random_expansion(rng, 200, 3).fitted(), rng.uniform(-1, 1, (5, 3))
    xi[:, 2] = xi[0, 2]
    collapse = Collapser(expansion, 2)
    assert_allclose(collapse(xi[:1, 2:])(xi), expansion(xi), atol=1e-11)
    assert_allclose(collapse(xi[:1, 2:], 0)(xi), expansion.gradient(xi)[:, :, 2], atol=1e-10)


@given(seeds, st.sampled_from([1, 3, 20]), st.sampled_from([5, 600]), st.sampled_from([0, 0.4]))
def test_evidence_matches_a_plain_log_sum_exp(seed, columns, outer, correlation):
    rng, noise = np.random.default_rng(seed), noise_of(columns, correlation)
    centre = rng.normal(size=(rng.integers(2, 200), 1)) * 3 + rng.normal(size=columns)
    data = centre[rng.integers(len(centre), size=outer)] + rng.normal(size=(outer, columns))
    sd = 0.1 * np.abs(centre) + 0.05
    scaled = (data[:, None] - centre) / sd
    matrix = noise.correlation.matrix.toarray() if noise.correlation else np.eye(columns)
    squares = np.einsum("ijf,fg,ijg->ij", scaled, np.linalg.inv(matrix), scaled)
    terms = -0.5 * squares - np.log(sd).sum(1)
    # A wrong guess may cost time, never accuracy.
    guess = terms.max(1) + rng.choice([0, 8, 300, -900], outer)
    evidence, fit = InnerSample(centre, noise, outer).evidence(data, guess)
    assert_allclose(evidence, logsumexp(terms, axis=1) - np.log(len(centre)), atol=1e-8)
    assert_allclose(fit, (softmax(terms, axis=1) * terms).sum(1), atol=1e-7)


@pytest.mark.parametrize(("columns", "outer"), [(2, 600), (200, 90)])
def test_skipping_most_tiles_of_a_surface_changes_no_evidence(columns, outer):
    rng, noise = np.random.default_rng(columns), noise_of(columns, 0)
    centre = np.exp(rng.normal(size=(1000, 2)) @ rng.normal(size=(2, columns)))
    data = noise.draw(centre[:outer], rng.normal(size=(outer, columns)))
    sd = 0.1 * centre + 0.05
    terms = np.array([(-0.5 * ((y - centre) / sd) ** 2 - np.log(sd)).sum(1) for y in data])
    evidence = InnerSample(centre, noise, outer).evidence(data, terms.diagonal())[0]
    assert_allclose(evidence, logsumexp(terms, axis=1) - np.log(len(centre)), atol=1e-8)


def test_a_rank_that_waits_for_a_kernel_rehearses_the_others(tmp_path, monkeypatch):
    done = []
    with open(tmp_path / "lock", "w") as others, open(tmp_path / "lock", "w") as own:
        fcntl.flock(others, fcntl.LOCK_EX)
        pending = [*rehearsals.PENDING, lambda: done.append(others.close()), pytest.fail]
        monkeypatch.setattr(rehearsals, "PENDING", iter(pending))
        jit._take(own)
    assert done


@pytest.mark.parametrize(("rank", "correlation"), [(0, 0), (2, 0), (2, 0.4), (7, 0)])
def test_fixed_noise_gives_the_same_evidence_on_the_axes_that_vary(rank, correlation):
    rng, sd = np.random.default_rng(rank), np.linspace(0.1, 2, 7)
    noise = replace(noise_of(7, correlation), relative=0 * sd, absolute=sd)
    centre = 100 + rng.normal(size=(600, rank)) @ rng.normal(size=(rank, 7))
    data = noise.draw(centre, rng.normal(size=centre.shape))
    terms = noise.log_density(data[:, None], centre)
    evidence, fit = inner_sample(centre, noise, len(data)).evidence(data, terms.diagonal())
    assert_allclose(evidence, logsumexp(terms, axis=1) - np.log(len(centre)), atol=1e-8)
    assert_allclose(fit, (softmax(terms, axis=1) * terms).sum(1), atol=1e-7)


@pytest.mark.parametrize(("sd", "expected"), [(1, [1, 1, 1, 0, 0]), (1e-3, [1, 1, 1, 1, 0])])
def test_thinning_keeps_the_terms_over_a_hundredth_of_the_noise(sd, expected):
    degrees = np.array([[0, 0, 0], [1, 0, 0], [1, 0, 2], [0, 1, 0], [2, 0, 0]])
    coefficients = np.array([[5], [1], [1e-9], [1e-3], [1e-6]])
    expansion = Expansion(Basis(AXES, degrees), coefficients, np.array([False]))
    noise = replace(noise_of(1, 0), relative=np.zeros(1), absolute=np.array([sd]))
    xi = np.random.default_rng(0).uniform(-1, 1, (200, 3))
    assert visible_terms(expansion, 2, noise, xi).tolist() == expected


@pytest.mark.parametrize("shape", ["even", "gaps", "spike", "sparse"])
def test_one_observations_interpolated_evidence_is_the_plain_sum(shape):
    rng, noise = np.random.default_rng(0), noise_of(1, 0)
    centre = {
        "even": rng.uniform(1, 3, 200),
        "gaps": rng.choice([0.0, 0.6, 9], 200),
        "spike": np.append(rng.uniform(-30, 30, 199), 0),
        "sparse": np.geomspace(1, 1e9, 200),
    }[shape][:, None]
    data = noise.draw(rng.choice(centre, 9000), rng.normal(size=(9000, 1)))
    data[:3000, 0] = rng.uniform(0.2, 0.25, 3000)
    sd = 0.1 * np.abs(centre.T) + 0.05
    terms = -0.5 * ((data - centre.T) / sd) ** 2 - np.log(sd)
    evidence, fit = InnerSample(centre, noise, len(data)).evidence(data, terms.max(1))
    assert_allclose(evidence, logsumexp(terms, axis=1) - np.log(len(centre)), atol=1e-8)
    assert_allclose(fit, (softmax(terms, axis=1) * terms).sum(1), atol=1e-7)


@pytest.mark.parametrize("correlation", [0, 0.5])
def test_the_objectives_slopes_match_differences(correlation):
    rng = np.random.default_rng(1)
    problem = Problem(Space([]), None, noise_of(3, correlation), ())
    centre, normals = 2 + 0.4 * rng.normal(size=(60, 3)), rng.normal(size=(20, 3))
    value, slopes = prior_bounds.lower_bound_slopes(problem, centre, normals)
    move = 1e-6 * rng.normal(size=centre.shape)
    ahead, behind = (prior_bounds.lower_bound(problem, centre + s * move, normals) for s in (1, -1))
    assert value == pytest.approx(ahead, abs=1e-5)
    assert (slopes * move).sum() == pytest.approx((ahead - behind) / 2, rel=1e-5)


@pytest.mark.parametrize("columns", [2, 19])  # a ridge with many charts, and a peak with one
def test_the_compiled_chain_is_the_python_chain(columns):
    rng, space = np.random.default_rng(2), Space(AXES)
    expansion, noise = random_expansion(rng, 20, columns, top=3), noise_of(columns, 0.3)
    noise.stated[0] = 0.1
    likelihood = Likelihood(expansion, noise, expansion(np.zeros((1, 3)))[0])
    starts = space.quantile(rng.random((8, 3)))
    atlas = build_atlas(*(climb(space, likelihood, starts, anchored) for anchored in (False, True)))
    assert (len(atlas.origin) > 1) == (columns == 2)
    density = dram.log_posterior(space, likelihood)
    state = dram.start(atlas, 0, density, rng)
    targets = (polynomial_density(space, likelihood), False), (density, False), (density, True)
    compiled, plain, paired = (
        dram.advance(state, atlas, target, np.random.default_rng(3), 300, 150, both_tries)[1]
        for target, both_tries in targets
    )
    assert_allclose(paired, plain, atol=1e-9)
    assert len(np.unique(plain, axis=0)) > 50
    assert_allclose(compiled, plain, atol=1e-9)

    def by_scipy(xi):
        centre = expansion(xi[None])[0]
        sd = np.hypot(0.1 * np.abs(centre) + 0.05, noise.stated)
        normal = multivariate_normal(centre, noise.correlation.matrix.toarray() * np.outer(sd, sd))
        return normal.logpdf(likelihood.data) - xi[1] ** 2 / 2

    a, b = plain[0], plain[-1]
    assert density(a[None])[0] - density(b[None])[0] == pytest.approx(by_scipy(a) - by_scipy(b))


def test_scrambled_points_stay_stratified_and_are_uniform():
    points = sobol(("test",), 64, 5, copies=4000)
    assert (np.sort((points * 64).astype(int), axis=1) == np.arange(64)[:, None]).all()
    cells = (points[0, :, :2] * 8).astype(int)
    assert len(np.unique(cells, axis=0)) == 64
    assert_allclose(points[:, 7].mean(0), 0.5, atol=0.02)
    assert abs(np.corrcoef(points[:, 0, 0], points[:, 0, 1])[0, 1]) < 0.05
    assert (sobol(("test",), 16, 7, copies=4000)[:, :, :5] == points[:, :16]).all()
