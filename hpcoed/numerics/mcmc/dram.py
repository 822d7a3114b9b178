"""Delayed rejection adaptive Metropolis (Haario, Laine, Mira and Saksman 2006), with jumps
between the charts of an atlas.

The algorithm is written as `propose` and `judge`, with the caller finding the density in between.
One loop is compiled, for polynomial surrogates; the other is Python, for any model.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from hpcoed.numerics import Array
from hpcoed.numerics.jit import helper, inlined, kernel
from hpcoed.numerics.mcmc.atlas import Atlas, coordinate, find_log_shares, place
from hpcoed.numerics.mcmc.density import PolynomialDensity, polynomial_log_density
from hpcoed.numerics.noise.base import Likelihood, log_likelihood
from hpcoed.numerics.priors import Space

_SECOND_TRY = 0.35  # the delayed proposal's size, against the first's
_TARGET_ACCEPTANCE = 0.25  # of first tries
_GAUSSIAN_SCALE = 2.4  # over √size, the best step on a Gaussian
_START_SPREADS = [2.0] * 10 + [0.5] * 10 + [0.0]  # tried in turn, in standard deviations
_START_WITHIN = 50  # nats below the mode, for each coordinate
_FIRST_WEIGHT = 10.0  # steps that the Laplace approximation counts for, for each coordinate
_REFIT_EVERY = 50
_STEPS_TO_LEARN = 10  # for each entry of the covariance
_JUMP_EVERY = 4  # steps; the third of each four, so that no step that refits is a jump

STEP, LOG_DENSITY, FIRST_TRY_DENSITY, LOG_SCALE, WEIGHT, ACCEPTED, CHART, TRIAL_CHART = range(8)

Density = Callable[[Array], Array]  # ξ (points, coordinates) to its logarithm (points,)


class State(NamedTuple):
    """Adaptation works in a chart's coordinates z, where the Laplace approximation is a unit
    ball; so no covariance is ever badly conditioned, or spans the gap between two modes."""

    numbers: Array
    position: Array  # z
    mean: Array
    scatter: Array
    factor: Array  # of the proposal's covariance


class Draws(NamedTuple):
    """A segment's random numbers and results."""

    burn_in: int
    normals: Array  # step, try, coordinate
    log_uniforms: Array
    trial: Array  # z
    point: Array  # ξ
    shares: Array  # of each chart, in logarithms
    samples: Array


def start(atlas: Atlas, chart: int, density: Density, rng: np.random.Generator) -> State:
    """A point in this chart, spread twice as widely as the posterior."""
    size = atlas.origin.shape[1]
    for spread in _START_SPREADS:
        position = spread * rng.standard_normal(size)
        height = density((atlas.origin[chart] + atlas.frame[chart] @ position)[None])[0]
        if height > atlas.log_height[chart] - _START_WITHIN * size:
            break
    weight, numbers = _FIRST_WEIGHT * size, np.zeros(TRIAL_CHART + 1)
    numbers[[LOG_DENSITY, WEIGHT, CHART]] = height, weight, chart
    numbers[LOG_SCALE] = math.log(_GAUSSIAN_SCALE / math.sqrt(size))
    return State(numbers, position, np.zeros(size), weight * np.eye(size), np.eye(size))


def log_posterior(space: Space, likelihood: Likelihood) -> Density:
    """ln p(ξ | y) up to a constant. The model is not asked outside the prior."""

    def density(xi: Array) -> Array:
        heights = space.log_density(xi)
        inside = heights > -math.inf
        if inside.all():
            return heights + log_likelihood(*likelihood.misfit(xi))
        if inside.any():
            heights[inside] += log_likelihood(*likelihood.misfit(xi[inside]))
        return heights

    return density


@inlined
def _is_jump(state: State, atlas: Atlas) -> bool:
    return len(atlas.origin) > 1 and int(state.numbers[STEP]) % _JUMP_EVERY == 2


@helper
def _bias(atlas: Atlas, chart: int, xi: Array, shares: Array) -> float:
    """What turns the log density of ξ into that of this chart and its z."""
    if len(atlas.origin) == 1:
        return 0.0
    find_log_shares(atlas, xi, shares)
    return float(shares[chart] + atlas.log_width[chart])


@helper
def _propose_jump(state: State, atlas: Atlas, draws: Draws, step: int) -> None:
    """Draw the point's chart again, by their shares; then try the same z in another."""
    numbers, count, xi = state.numbers, len(atlas.origin), draws.point
    place(atlas, int(numbers[CHART]), state.position, xi)
    numbers[LOG_DENSITY] -= _bias(atlas, int(numbers[CHART]), xi, draws.shares)
    chart, left = -1, math.exp(draws.log_uniforms[step, 1])
    while chart < 0 or (left > 0 and chart < count - 1):
        chart += 1
        left -= math.exp(draws.shares[chart])
    numbers[LOG_DENSITY] += draws.shares[chart] + atlas.log_width[chart]
    for i in range(len(xi)):
        state.position[i] = draws.trial[i] = coordinate(atlas, chart, xi, i)
    # Perhaps the same one: between two equal modes a chain would otherwise swing like a clock.
    other = int(math.exp(draws.log_uniforms[step, 2]) * count) % count
    numbers[CHART], numbers[TRIAL_CHART] = chart, other
    place(atlas, other, draws.trial, xi)


@inlined
def _propose(state: State, atlas: Atlas, draws: Draws, step: int, attempt: int) -> None:
    numbers = state.numbers
    if numbers[STEP] == 0 and not attempt:
        place(atlas, int(numbers[CHART]), state.position, draws.point)
        numbers[LOG_DENSITY] += _bias(atlas, int(numbers[CHART]), draws.point, draws.shares)
    if _is_jump(state, atlas):
        _propose_jump(state, atlas, draws, step)
        return
    scale = math.exp(numbers[LOG_SCALE]) * (_SECOND_TRY if attempt else 1.0)
    for i in range(len(state.position)):
        move = 0.0
        for j in range(i + 1):
            move += state.factor[i, j] * draws.normals[step, attempt, j]
        draws.trial[i] = state.position[i] + scale * move
    numbers[TRIAL_CHART] = numbers[CHART]
    place(atlas, int(numbers[CHART]), draws.trial, draws.point)


@helper
def _refit(state: State) -> None:
    """Cholesky's factor of the running covariance.

    A random walk needs some size² steps to learn correlations; before that they are mostly noise.
    """
    size, weight = len(state.position), state.numbers[WEIGHT]
    trust = weight / (weight + _STEPS_TO_LEARN * size * size)
    for i in range(size):
        for j in range(i + 1):
            value = state.scatter[i, j] / weight * (1.0 if i == j else trust)
            for k in range(j):
                value -= state.factor[i, k] * state.factor[j, k]
            if i == j:
                state.factor[i, i] = math.sqrt(value)
            else:
                state.factor[i, j] = value / state.factor[j, j]


@helper
def _adapt(state: State, accepted_first: bool, burn_in: int) -> None:
    numbers, size = state.numbers, len(state.position)
    step = int(numbers[STEP])
    numbers[LOG_SCALE] += (accepted_first - _TARGET_ACCEPTANCE) * (1 + step / 20) ** -0.7
    # Each time the step count doubles, the past is discounted, to forget the way in.
    forget = 0.25 if step & (step - 1) == 0 and 128 <= step <= burn_in // 2 else 1.0
    numbers[WEIGHT] = forget * numbers[WEIGHT] + 1
    share = 1 / numbers[WEIGHT]
    for i in range(size):
        for j in range(i + 1):
            product = (state.position[i] - state.mean[i]) * (state.position[j] - state.mean[j])
            state.scatter[i, j] = forget * state.scatter[i, j] + (1 - share) * product
    for i in range(size):
        state.mean[i] += share * (state.position[i] - state.mean[i])
    if step % _REFIT_EVERY == 0:
        _refit(state)


@inlined
def _judge(
    state: State, atlas: Atlas, draws: Draws, step: int, attempt: int, density: float
) -> bool:
    """Accept or reject the trial, and say whether the step is over."""
    numbers, jump = state.numbers, _is_jump(state, atlas)
    if density > -math.inf:
        density += _bias(atlas, int(numbers[TRIAL_CHART]), draws.point, draws.shares)
    log_ratio = density - numbers[LOG_DENSITY]
    if attempt:
        first = numbers[FIRST_TRY_DENSITY]
        if density > first:
            for k in range(len(state.position)):
                outward = draws.normals[step, 0, k]
                back = outward - _SECOND_TRY * draws.normals[step, 1, k]
                log_ratio += 0.5 * (outward * outward - back * back)
            log_ratio += math.log(
                math.expm1(first - density) / math.expm1(first - numbers[LOG_DENSITY])
            )
        else:
            log_ratio = -math.inf
    accepted = draws.log_uniforms[step, attempt] < log_ratio
    if accepted:
        for k in range(len(state.position)):
            state.position[k] = draws.trial[k]
        numbers[LOG_DENSITY], numbers[CHART] = density, numbers[TRIAL_CHART]
    elif not (attempt or jump):
        numbers[FIRST_TRY_DENSITY] = density
        return False
    numbers[STEP] += 1
    if numbers[STEP] > draws.burn_in:
        numbers[ACCEPTED] += accepted
    elif not jump:
        _adapt(state, accepted and not attempt, draws.burn_in)
    place(atlas, int(numbers[CHART]), state.position, draws.samples[step])
    return True


@kernel
def run_compiled_chain(
    state: State, atlas: Atlas, draws: Draws, density: PolynomialDensity
) -> None:
    for step in range(len(draws.samples)):
        for attempt in range(2):
            _propose(state, atlas, draws, step, attempt)
            height = polynomial_log_density(density, draws.point)
            if _judge(state, atlas, draws, step, attempt, height):
                break


@kernel
def step_chain(parts: Any, turn: int, density: float, second: Array) -> int:
    """Judge try number `turn` (two to a step; −1 before the first), and propose the next.

    With a first try comes in `second` the one that would follow it, or NaN after a jump.
    """
    state = State(*parts[0])
    atlas = Atlas(*parts[1])
    draws = Draws(*parts[2])
    if turn >= 0 and _judge(state, atlas, draws, turn // 2, turn % 2, density):
        turn |= 1
    turn += 1
    if turn < 2 * len(draws.samples):
        if turn % 2 == 0:
            second[0] = math.nan
            if not _is_jump(state, atlas):
                _propose(state, atlas, draws, turn // 2, 1)
                for k in range(len(second)):
                    second[k] = draws.point[k]
        _propose(state, atlas, draws, turn // 2, turn % 2)
    return turn


def advance(
    state: State,
    atlas: Atlas,
    density: PolynomialDensity | Density,
    rng: np.random.Generator,
    steps: int,
    burn_in: int,
    both_tries: bool = False,
) -> tuple[State, Array]:
    """The state after `steps` more steps, and their ξ (steps, coordinates).

    Adaptation ends with the burn-in. `both_tries` asks for the two tries of a step in one call,
    which is quicker where a call costs more than a point does. The chain is the same.
    """
    state, size = State(*(part.copy() for part in state)), len(state.position)
    tries = np.empty((2, size))
    draws = Draws(
        burn_in,
        rng.standard_normal((steps, 2, size)),
        -rng.standard_exponential((steps, 3)),
        np.empty(size),
        tries[0],
        np.empty(len(atlas.origin)),
        np.empty((steps, size)),
    )
    if isinstance(density, PolynomialDensity):
        run_compiled_chain(state, atlas, draws, density)
    else:
        # Numba takes plain tuples far more quickly.
        parts = tuple(state), tuple(atlas), tuple(draws)
        turn = step_chain(parts, -1, 0.0, tries[1])
        while turn < 2 * steps:
            together = both_tries and turn % 2 == 0 and not math.isnan(tries[1, 0])
            for height in density(tries if together else tries[:1]).tolist():
                turn = step_chain(parts, turn, height, tries[1])
                if turn % 2 == 0:  # the step is over
                    break
    return state, draws.samples
