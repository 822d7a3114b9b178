"""How far a surrogate's predictions are from the model's values at random points."""

from dataclasses import dataclass

import numpy as np

from hpcoed.numerics import Array

_LEAST_SPREAD = 1e-3  # against the RMS value
_POOR = 0.05  # an error, against the observable's spread, that earns a warning


class NothingSolved(Exception):
    """The model failed at every validation point."""


@dataclass(frozen=True)
class Yardstick:
    """Predictions come as fitted, in logarithms where asked; true values as the model gave them.

    Both are (points, outputs), and each measure is (observables,).
    """

    observables: int
    logarithmic: Array  # for each output: every observable at every experiment

    def fitted(self, values: Array) -> Array:
        """With logarithms taken where asked."""
        values = values.copy()
        values[:, self.logarithmic] = np.log(values[:, self.logarithmic])
        return values

    def plain(self, fitted: Array) -> Array:
        """The inverse of `fitted`."""
        values = fitted.copy()
        with np.errstate(over="ignore"):
            values[:, self.logarithmic] = np.exp(values[:, self.logarithmic])
        return values

    def _by_observable(self, predicted: Array, true: Array) -> tuple[Array, Array]:
        """Both where the model did not fail, one column an observable."""
        predicted, true = (v.reshape(-1, self.observables) for v in (predicted[: len(true)], true))
        solved = ~np.isnan(true).any(1)
        if not solved.any():
            raise NothingSolved
        return predicted[solved], true[solved]

    def errors(self, predicted: Array, true: Array) -> Array:
        """RMS of error / |value|; against the RMS value for one that is zero or changes sign."""
        predicted, true = self._by_observable(self.plain(predicted), true)
        one_sign = (true > 0).all(0) | (true < 0).all(0)
        size = np.where(one_sign, np.abs(true), np.sqrt((true**2).mean(0)))
        with np.errstate(over="ignore"):
            ratio = np.minimum(np.abs(predicted - true) / np.where(size > 0, size, 1.0), 1e100)
        return np.sqrt((ratio**2).mean(0))

    def l2_errors(self, predicted: Array, true: Array) -> Array:
        """The paper's measure: a ratio of squares, of the values as fitted."""
        predicted, true = self._by_observable(predicted, self.fitted(true))
        return ((predicted - true) ** 2).sum(0) / np.maximum((true**2).sum(0), 1e-300)

    def poor(self, predicted: Array, true: Array) -> Array:
        """Which observables have an error that is large against their spread."""
        predicted, true = self._by_observable(predicted, self.fitted(true))
        spread = np.maximum(true.std(0), _LEAST_SPREAD * np.sqrt((true**2).mean(0)) + 1e-300)
        return np.sqrt(((predicted - true) ** 2).mean(0)) > _POOR * spread
