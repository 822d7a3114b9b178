"""The posterior of a whole mechanism: an emulator about its mode, and Hamiltonian chains."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hpcoed.numerics import Array
from hpcoed.numerics.calibration.emulator import Whitening
from hpcoed.numerics.calibration.modes import Posterior
from hpcoed.numerics.mcmc import bridge, hamiltonian
from hpcoed.numerics.mcmc.weights import effective_share, resampled, seen_shift
from hpcoed.numerics.noise.base import LOG_ROOT_TWO_PI, Likelihood
from hpcoed.numerics.priors import Space
from hpcoed.numerics.sampling import Key, generator
from hpcoed.problem.chains import Chains
from hpcoed.problem.plan import Plan
from hpcoed.problem.reweighting import CLOSE, Verified
from hpcoed.problem.screening import Climb, sized
from hpcoed.problem.summaries import warned
from hpcoed.storage.records import Record
from hpcoed.study.steps.infer import Infer

_PILOT, _SPARE, _FIRST_CHECKED, _MOST_CHECKED, _DEAR_CHECKED = 12, 8, 32, 512, 5  # samples
_ROUNDS = 3
_SLOPES_AT_ONCE = 2**22
_TOLERATED = 0.6  # the sd of log-weights that a check can still see through
_REWEIGHTED = 300_000  # predicted numbers, up to which every draw may be solved
_ERRATIC, _MOST_ERRATIC = 0.2, 0.1  # an RMS error against the noise; a share of the measurements
_HOPELESS = 1.3  # the sd of log-weights from which more of them would show nothing


def solves_to_calibrate(plan: Plan, step: Infer, experiments: int) -> int:
    """About how many, or under a cap at most."""
    capped = plan.study.model.max_solves
    fitted = sized(step, _PILOT) + sized(step, min(len(plan.variables.parameters), 48) + _SPARE)
    each = (
        fitted
        + sized(step, _FIRST_CHECKED)
        + sized(step, _MOST_CHECKED if capped else 2 * _FIRST_CHECKED)
    )
    return experiments * ((_ROUNDS if capped else 1) * each + _DEAR_CHECKED + 2)


@dataclass(frozen=True)
class _Emulated:
    """Predictions from ξ, in the study's units."""

    posterior: Posterior
    space: Space

    def __call__(self, xi: Array) -> Array:
        emulator = self.posterior.emulator
        return self.posterior.noise.values(
            emulator.centres(emulator.values(self.space.as_normals(xi)))
        )


def _chain(shared: tuple[Posterior, Whitening], key: Key, samples: int, burn_in: int) -> Record:
    (posterior, frame), rng = shared, generator(key)
    with np.errstate(all="ignore"):
        x, accepted = hamiltonian.chain(
            lambda x: posterior.log_density(frame(x)[None])[0],
            lambda x: frame.stretched(posterior.slopes(frame(x))),
            0.5 * rng.standard_normal(len(frame.centre)),
            samples,
            burn_in,
            rng,
        )
    return {"x": x, "accepted": accepted}


class Calibrated(NamedTuple):
    verified: Verified
    evidence: tuple[float, float] | None


class Calibration:
    def __init__(self, climb: Climb) -> None:
        self.climb, self.context, self.step = climb, climb.context, climb.step
        self._rng = generator((*self.context.key, "calibration"))
        self.frame = self.posterior.laplace(climb.emulator.origin)
        numbers = self.step.chains * (self.step.samples or 0) * len(climb.likelihood.data)
        self._few = numbers <= _REWEIGHTED and not (
            self.context.study.model.max_solves or self.context.study.rivals
        )

    @property
    def posterior(self) -> Posterior:
        return self.climb.finder.posterior(self.climb.emulator)

    def _emulate(self, draws: Array) -> None:
        """From the model's slopes at some of these samples of the posterior, or of one like it."""
        climb, frame, kept = self.climb, self.frame, self.climb.finder.kept
        linear = climb.emulator.tangent(frame.centre)
        first = sized(self.step, _PILOT)
        pilot = climb.observer.sample(draws[:first])
        turns = linear.part(kept).bending(pilot.slopes[:, kept], self.posterior.noise, frame).T
        along = frame.stretched(turns).T
        u = draws[: first + sized(self.step, len(turns) + _SPARE)]
        values, changes = [pilot.values], [(pilot.slopes - linear.slopes) @ along]
        for some in np.array_split(
            u[first:], min(len(u) - first, 1 + len(u) * linear.slopes.size // _SLOPES_AT_ONCE)
        ):
            found = climb.observer.sample(some)
            values.append(found.values)
            changes.append((found.slopes - linear.slopes) @ along)
        climb.emulator = linear.curved(frame.stretched(turns, -1).T, u, np.vstack(changes)).mended(
            u, np.vstack(values), along[:, :0]
        )

    def _leave_out_erratic(self, u: Array, values: Array) -> None:
        """No polynomial follows a jump. A few such measurements go, whatever they measured."""
        climb, finder = self.climb, self.climb.finder
        errors = np.nan_to_num(
            (values - climb.emulator.values(u)) / climb.emulator.scale(finder.noise)
        )
        errors = (np.sqrt((errors**2).mean(0)) * finder.removable)[finder.kept]
        room = int(_MOST_ERRATIC * len(climb.own)) - len(climb.erratic)
        worst = np.argsort(-errors, kind="stable")
        kept = finder.kept
        most = min(int((errors > _ERRATIC).sum()), room) * ((errors > 2 * _ERRATIC).sum() <= room)
        for count in np.unique(np.linspace(0, 1, 9) ** 2 * most).round().astype(int):
            finder.kept = np.delete(kept, worst[:count])
            if self._log_weights(u, values).std() <= _TOLERATED:
                break
        climb.erratic += kept[worst[:count]].tolist()

    def _log_weights(self, u: Array, values: Array) -> Array:
        """Of the model's values against the emulator, which stands in where the model fails."""
        posterior, true = self.posterior, values[:, self.climb.finder.kept]
        emulated = posterior.emulator.values(u)
        return posterior.log_likelihood(
            np.where(np.isnan(true), emulated, true)
        ) - posterior.log_likelihood(emulated)

    def _run_chains(self, name: str) -> tuple[Array, float]:
        context, step, shared = self.context, self.step, (self.posterior, self.frame)
        tasks = [
            context.task(
                f"{name}/{c}", _chain, shared, (*context.key, name, c), step.samples, step.burn_in
            )
            for c in range(step.chains)
        ]
        records = context.run_tasks("chains", tasks)
        context.count_solves()
        return np.array([record["x"] for record in records]), float(
            np.mean([r["accepted"] for r in records])
        )

    def _check(self, draws: Array) -> tuple[float, Array, Array]:
        """How far the model would move any mean; and its values and weights at the first draws."""
        watched = np.hstack([draws, draws @ self.frame.directions])
        most = min(sized(self.step, _MOST_CHECKED), len(draws))
        watched = watched / (watched.std(0) + 1e-300)
        values = self.climb.observer.values(draws[: min(_FIRST_CHECKED, most)])
        while True:
            weights = self._log_weights(draws[: (count := len(values))], values)
            off_by = seen_shift(weights, watched[:count])
            by_chance = weights.std() / count**0.5
            plain = off_by > 4 * by_chance and count >= 4 * _FIRST_CHECKED
            if off_by <= CLOSE or count == most or plain or weights.std() > _HOPELESS:
                return off_by, values, weights
            values = np.vstack(
                [values, self.climb.observer.values(draws[count : min(2 * count, most)])]
            )

    def _reweighted(self, x: Array) -> tuple[Array, float] | None:
        """The chains resampled by the model at every draw, unless its weights are too uneven."""
        climb, u = self.climb, self.frame(x.reshape(-1, x.shape[2]))
        weights = self._log_weights(u, climb.observer.values(u)).reshape(x.shape[:2])
        share = effective_share(weights)
        return (resampled(x, weights), (share * len(u)) ** -0.5) if share > 0.4 else None

    def _evidence(self, x: Array, weights: Array) -> tuple[float, float]:
        posterior, frame = self.posterior, self.frame
        value, se = bridge.log_evidence(lambda x: posterior.log_density(frame(x)), x, self._rng)
        value += (
            np.log(frame.widths).sum()
            - x.shape[2] * LOG_ROOT_TWO_PI
            + posterior.noise.normaliser(posterior.data)
        )
        return float(value + np.log(np.exp(weights).mean())), math.hypot(
            se, weights.std() / len(weights) ** 0.5
        )

    def sample(self) -> Calibrated:
        climb, size = self.climb, self.climb.space.size
        draws = self.frame(
            self._rng.standard_normal((2 * (_PILOT + _FIRST_CHECKED + _SPARE), size))
        )
        u = draws[-sized(self.step, _FIRST_CHECKED) :]
        values, weights = climb.observer.values(u), np.zeros(0)
        for attempt in range(_ROUNDS):
            if not attempt or weights.std() > _HOPELESS or len(u) < 4 * _FIRST_CHECKED:
                self._emulate(draws)
            else:
                informed = np.hstack(
                    [climb.emulator.bent, self.frame.directions[:, np.argsort(self.frame.widths)]]
                )
                climb.emulator = climb.emulator.mended(u, values, informed[:, : len(u) // 4])
            if attempt or (not self._few and self._log_weights(u, values).std() > 2 * _HOPELESS):
                self._leave_out_erratic(u, values)
            self.frame = self.posterior.laplace(climb.finder.settled(climb.emulator, self.frame))
            x, accepted = self._run_chains(f"round {attempt}")
            draws = self._rng.permutation(self.frame(x.reshape(-1, size)))
            off_by, values, weights = self._check(draws)
            u = draws[: len(values)]
            if off_by > CLOSE and self._few and (found := self._reweighted(x)):
                x, off_by = found
            if off_by <= CLOSE:
                break
        if climb.dear:
            climb.anchor(None)
            exact = self._log_weights(u[:_DEAR_CHECKED], climb.observer.values(u[:_DEAR_CHECKED]))
            off_by = math.hypot(off_by, (exact - weights[:_DEAR_CHECKED]).std())
        remarks, posterior = climb.pushed(draws.mean(0)), self.posterior
        if off_by > CLOSE:
            remarks += warned(
                f"The posterior may be off from the full model's by up to {off_by:.2g} of its "
                "standard deviations: the model bends more than a quadratic does. "
                "Narrow the factors."
            )
        chains = Chains(climb.space.from_normals(self.frame(x)), accepted, remarks)
        likelihood = Likelihood(_Emulated(posterior, climb.space), posterior.noise, posterior.data)
        evidence = self._evidence(x, weights) if self.context.study.rivals else None
        return Calibrated(Verified(chains, likelihood, float(min(off_by, 1e6)), {}), evidence)
