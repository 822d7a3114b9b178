"""Each hot loop against this processor's rate of vector multiply-adds, measured in the same run."""

import cantera
import numba
import numpy as np
from measuring import flagship_pair, seconds, show
from support import H2_BOX, ROOT, random_points

from hpcoed.models.kinetics.compiled.engine import CompiledEngine
from hpcoed.models.kinetics.mechanism.pruning import Network
from hpcoed.models.kinetics.reactors import CONSTANT_PRESSURE, Reactors
from hpcoed.numerics import lanes
from hpcoed.numerics.gain.pairs import InnerSample
from hpcoed.numerics.mcmc import dram
from hpcoed.numerics.mcmc.atlas import build_atlas, climb
from hpcoed.numerics.mcmc.density import polynomial_density
from hpcoed.numerics.noise.base import Likelihood

EXP, QUICK_EXP, LOG = 20, 15, 22  # vector operations in each function of lanes.py


@numba.njit
def _multiply_adds(count):
    a, b, c = lanes.splat(1.0), lanes.splat(2.0), lanes.splat(3.0)
    d, e, f = lanes.splat(4.0), lanes.splat(5.0), lanes.splat(6.0)
    for _ in range(count):
        a, b, c = a * 0.99 + 0.1, b * 0.99 + 0.1, c * 0.99 + 0.1
        d, e, f = d * 0.99 + 0.1, e * 0.99 + 0.1, f * 0.99 + 0.1
    return lanes.total(a + b + c + d + e + f)


def _best(function, *args):
    return min(seconds(function, *args) for _ in range(7))


def _integrator():
    gas = cantera.Solution(ROOT / "hpcoed/models/kinetics/mechanism/shipped/yetter1991.yaml")
    engine = CompiledEngine(gas, Network(gas).reached_from(["H2", "O2"]), [])
    points, species = random_points(H2_BOX, 1000), len(engine.species)
    fractions = np.zeros((1000, gas.n_species))
    fractions[:, 0], fractions[:, 1] = 2 * points["phi"], 1
    state = points["T0"], np.full(1000, 101325.0), fractions / fractions.sum(1, keepdims=True)
    reactors = Reactors(
        *state, np.zeros((1000, 0)), np.full(1000, 100.0), CONSTANT_PRESSURE, (("heat_release", 0),)
    )
    tables, size = engine.tables, species + 2
    slope = LOG + species * (20 + QUICK_EXP) + gas.n_reactions * (18 + QUICK_EXP)
    jacobian = len(tables.jacobian.weights) + 30 * gas.n_reactions + len(tables.matrix.column)
    algebra = len(tables.matrix.updates) + 6 * len(tables.matrix.column) + 45 * size
    return engine.solve(reactors)[2].sum() * (6 * slope + jacobian + algebra), _best(
        engine.solve, reactors
    )


def limits():
    peak = 6 * lanes.WIDTH * 10**7 / _best(_multiply_adds, 10**7)
    show(f"the limit: {peak / 1e9:.0f} billion operations a second, a multiply-add being one")
    problem, rng = flagship_pair(), np.random.default_rng(0)
    xi = rng.uniform(-1, 1, (4096, 2))
    noise = problem.noise
    terms = len(problem.predict.coefficients)
    centre = problem.centres(xi)
    data = noise.draw(centre, rng.normal(size=centre.shape))
    own = noise.log_density(data, centre)
    unskipped = InnerSample(centre, noise, outer_count=1)
    likelihood = Likelihood(problem.predict, noise, data[0])
    modes = climb(problem.space, likelihood, xi[:1], anchored=False)
    atlas = build_atlas(modes, modes)
    chain = (
        dram.start(atlas, 0, dram.log_posterior(problem.space, likelihood), rng),
        atlas,
        polynomial_density(problem.space, likelihood),
    )
    loops = {
        "Rodas4 on H2/O2": _integrator(),
        "likelihood sums, no tile skipped": (
            4096**2 * (2 * 20 + 3),
            _best(unskipped.evidence, data, own),
        ),
        "surrogate evaluation": (4096 * (terms * 22 + 20 * EXP), _best(problem.predict, xi)),
        "DRAM step": (
            10**5 * 1.75 * (terms * 22 + 20 * (EXP + LOG + 8)),
            _best(dram.advance, *chain, rng, 10**5, 10**4),
        ),
    }
    for name, (operations, elapsed) in loops.items():
        show(f"{name}: {operations / elapsed / peak:.0%} of the limit")


BENCHMARKS = [limits]
