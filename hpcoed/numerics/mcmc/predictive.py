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


def predictive(noise: Noise, data: Array, centre: Array) -> Predictive:
    """From the centres (samples, columns) at samples of the posterior."""
    mean, sd = centre.mean(0), np.sqrt(centre.var(0) + (noise.sd(centre) ** 2).mean(0))
    scores = (data - mean) / sd
    unfit = np.abs(scores) > -ndtri(_FALSE_ALARM / 2 / len(data))
    residuals = noise.misfit(mean + scores * noise.sd(mean), mean)[0]
    if chdtrc(len(data), (residuals**2).sum()) < _FALSE_ALARM:
        unfit |= np.abs(scores) >= min(_SUSPECT, np.abs(scores).max())
    return Predictive(mean, sd, scores, unfit)
