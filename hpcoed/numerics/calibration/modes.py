"""The posterior's mode by Gauss–Newton, and the measurements that do not fit with the rest."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from hpcoed.numerics import Array
from hpcoed.numerics.calibration.emulator import Emulator, Observer, Whitening
from hpcoed.numerics.noise.base import Noise

OUTLYING = 4.0  # noise standard deviations
_WALL, _STIFFNESS = 2.85, 300.0  # prior sds, a little under 3 since a mean is not a mode
_LONGEST_STEP, _SHORTENINGS = 3.0, 4
_SETTLED, _NEARLY = 0.02, 2.0  # nats that a step promises
_AT_ONCE = 0.01  # of the measurements, set aside between two fits
_ROUNDS_ON_ONE_EMULATOR = 12
_INFORMED = 0.03  # the least singular value of the slopes over the noise that counts


@dataclass(frozen=True)
class Posterior:
    """On an emulator."""

    emulator: Emulator
    noise: Noise
    data: Array

    def log_likelihood(self, values: Array) -> Array:
        return self.noise.log_density(self.data, self.emulator.centres(values))

    def log_density(self, u: Array) -> Array:
        """(points,), from (points, coordinates)."""
        return self.log_likelihood(self.emulator.values(u)) - 0.5 * (u * u).sum(1)

    def slopes(self, u: Array) -> Array:
        return self.emulator.pull(u, self.noise, self.data)[0] - u

    def informed(self) -> Whitening:
        """The Laplace approximation, were the noise independent and Gaussian."""
        scaled = self.emulator.slopes / self.emulator.scale(self.noise)[:, None]
        _, sharpness, directions = np.linalg.svd(scaled, full_matrices=False)
        kept = sharpness > _INFORMED
        return Whitening(
            self.emulator.origin, directions[kept].T, (1 + sharpness[kept] ** 2) ** -0.5
        )

    def laplace(self, u: Array) -> Whitening:
        """With the noise's own curvature, by differences of the slopes."""
        _, directions, widths = self.informed()
        steps = 0.3 * widths
        change = [self.slopes(u - step) - self.slopes(u + step) for step in (directions * steps).T]
        precision = np.reshape(change, directions.T.shape) @ directions / (2 * steps[:, None])
        sharpness, turn = np.linalg.eigh((precision + precision.T) / 2)
        return Whitening(u, directions @ turn, np.maximum(sharpness, 1.0) ** -0.5)


class Fit(NamedTuple):
    emulator: Emulator  # of every column, at the mode
    failed: Array  # the columns for which the model gave nothing at the start
    converged: bool


class ModeFinder:
    """Each step linearises the model, and climbs that with the exact noise and prior.

    Only columns that are `removable` are set aside. With `screen`, the coordinates are held within
    a wall; measurements that are far off go first, and then the worst of those that press on it.
    """

    def __init__(
        self, observer: Observer, noise: Noise, data: Array, removable: Array, screen: bool
    ) -> None:
        self.observer, self.noise, self.data = observer, noise, data
        self.removable = removable
        self.screen = screen
        self.kept = np.arange(len(data))
        self._walled = np.full(observer.space.size, screen)
        self._walled[[k for k, axis in enumerate(observer.space.axes) if not axis.normal]] = False

    def posterior(self, emulator: Emulator) -> Posterior:
        return Posterior(emulator.part(self.kept), self.noise.part(self.kept), self.data[self.kept])

    def _excess(self, u: Array) -> Array:
        return (u - np.clip(u, -_WALL, _WALL)) * self._walled

    def _height(self, posterior: Posterior, u: Array, values: Array) -> float:
        return float(
            posterior.log_likelihood(values)
            - 0.5 * u @ u
            - 0.5 * _STIFFNESS * (self._excess(u) ** 2).sum()
        )

    def _climb(self, posterior: Posterior, frame: Whitening, start: Array) -> Array:
        frame = frame._replace(centre=start)

        def loss(x: Array) -> tuple[float, Array]:
            u = frame(x)
            height = self._height(posterior, u, posterior.emulator.values(u[None])[0])
            slopes = posterior.slopes(u) - _STIFFNESS * self._excess(u)
            if not np.isfinite(height + slopes.sum()):
                return 1e30, 0 * x
            return -height, -frame.stretched(slopes)

        options = {"maxiter": 150, "gtol": 1e-2, "ftol": 1e-9}
        return frame(
            minimize(loss, np.zeros(len(start)), jac=True, method="L-BFGS-B", options=options).x
        )

    def _linearised(self, u: Array, earlier: Emulator | None) -> Emulator:
        """A column that fails here goes on as it was."""
        _, (value,), (slopes,) = self.observer.sample(u[None])
        lost = np.isnan(value + slopes.sum(1))
        value[lost], slopes[lost] = (
            (earlier.values(u[None])[0, lost], earlier.slopes[lost]) if earlier else (np.nan, 0.0)
        )
        return Emulator.linear(
            u, value, slopes, self.observer.logarithmic & ~self.noise.logarithmic
        )

    def _worst(self, posterior: Posterior, u: Array) -> Array:
        """Among the kept columns."""
        emulator, noise = posterior.emulator, posterior.noise
        centre = emulator.centres(emulator.values(u[None])[0])
        scores = np.abs(posterior.data - centre) / noise.sd(centre) * self.removable[self.kept]
        bounds_kept = np.abs(noise.below(posterior.data, centre) - 0.5) < 1e-9
        scores[bounds_kept] = 0.0
        if scores.max() > OUTLYING:
            scores *= scores > max(OUTLYING, 0.7 * scores.max())
            most = 5 * _AT_ONCE
        else:
            pressure = emulator.pull(u, noise, posterior.data)[1] * (
                emulator.slopes @ self._excess(u)
            )
            scores *= pressure > 0.1 * pressure.max()
            most = _AT_ONCE
        worst = np.argsort(-scores, kind="stable")[: 1 + int(most * len(scores))]
        return worst[scores[worst] > 0][: self.removable[self.kept].sum() - 1]

    def _set_aside(self, emulator: Emulator, frame: Whitening, u: Array) -> Array:
        for _ in range(_ROUNDS_ON_ONE_EMULATOR):
            if not len(worst := self._worst(self.posterior(emulator), u)):
                break
            self.kept = np.delete(self.kept, worst)
            u = self._climb(self.posterior(emulator), frame, u)
        return u

    def settled(self, emulator: Emulator, frame: Whitening) -> Array:
        """The mode on an emulator that holds over the whole posterior, screened once more."""
        u = self._climb(self.posterior(emulator), frame, frame.centre)
        return self._set_aside(emulator, frame, u) if self.screen else u

    def _step(self, emulator: Emulator, target: Array) -> Array | None:
        """As far toward the target as the model itself rises."""
        posterior, u = self.posterior(emulator), emulator.origin
        step = (target - u) * min(1, _LONGEST_STEP / (np.abs(target - u).max() + 1e-300))
        here = self._height(posterior, u, posterior.emulator.value)
        for _ in range(_SHORTENINGS):
            values = self.observer.values((u + step)[None])[0]
            values = np.where(np.isnan(values), emulator.values((u + step)[None])[0], values)
            if self._height(posterior, u + step, values[self.kept]) > here:
                return u + step
            step = 0.4 * step
        return None

    def run(self, start: Array, iterations: int) -> Fit:
        emulator = self._linearised(start, None)
        failed = self.kept[np.isnan(emulator.value[self.kept])]
        self.kept = np.setdiff1d(self.kept, failed)
        for _ in range(iterations if len(self.kept) > self.noise.carriers else 0):
            posterior = self.posterior(emulator)
            u = emulator.origin
            count = len(self.kept)
            frame = posterior.informed()
            target = self._climb(posterior, frame, u)
            there, here = (
                self._height(posterior, at, posterior.emulator.values(at[None])[0])
                for at in (target, u)
            )
            moved = self._step(emulator, target) if there - here > _SETTLED else None
            if self.screen and (moved is None or there - here < _NEARLY):
                target = self._set_aside(emulator, frame, target)
            if len(self.kept) < count:
                moved = self._step(emulator, target)
            elif moved is None:
                return Fit(emulator, failed, True)
            emulator = emulator if moved is None else self._linearised(moved, emulator)
        return Fit(emulator, failed, False)
