"""Data against the posterior's predictions of them."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, ndtri

from hpcoed.numerics import Array
from hpcoed.numerics.noise.base import Noise

_FALSE_ALARM = 0.002  # the chance that sound data earn a warning, for each of two tests
_SUSPECT = 2.0  # standard deviations, for a measurement when the whole does not fit


class Predictive(NamedTuple):
    """Every part is (columns,), on the noise's scale."""

    mean: Array
    sd: Array  # of the posterior's predictions and the noise together
    scores: Array  # the data's distance from the mean, in those
    unfit: Array
    excess: float  # the residuals' size against the noise, if as a whole it is too large; or 0


def predictive(noise: Noise, data: Array, centre: Array) -> Predictive:
    """From the centres (samples, columns) at samples of the posterior."""
    mean = centre.mean(0)
    sd = np.sqrt(centre.var(0) + (noise.sd(centre) ** 2).mean(0))
    scores = (data - mean) / sd
    rarest = _FALSE_ALARM / 2 / len(data)
    if not noise.gaussian:
        below = noise.below(data, centre).mean(0)
        scores = np.where(np.abs(below - 0.5) < 1e-3, 0.0, scores)  # a bound that is kept
        return Predictive(mean, sd, scores, np.minimum(below, 1 - below) < rarest, 0.0)
    scores[len(data) - noise.carriers :] = 0.0
    unfit = np.abs(scores) > -ndtri(rarest)
    # The χ² test, with as many degrees of freedom gone as the data have set parameters.
    squares = (noise.misfit(data, mean)[0] ** 2).sum()
    fitted = (noise.misfit(mean, centre)[0] ** 2).sum(1).mean()
    freedom = max(len(data) - noise.carriers - fitted, 1.0)
    too_large = bool(chdtrc(freedom, squares) < _FALSE_ALARM)
    if too_large:
        unfit |= np.abs(scores) >= min(_SUSPECT, np.abs(scores).max())
    return Predictive(mean, sd, scores, unfit, float(np.sqrt(squares / freedom)) * too_large)
