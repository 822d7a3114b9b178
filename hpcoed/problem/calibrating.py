"""The posterior of a whole mechanism: its mode, an emulator about that, and Hamiltonian chains."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hpcoed.errors import RunError, first_few
from hpcoed.numerics import Array
from hpcoed.numerics.calibration.emulator import Emulator, Observer
from hpcoed.numerics.calibration.modes import Fit, ModeFinder, Posterior, Whitening
from hpcoed.numerics.mcmc import bridge, hamiltonian
from hpcoed.numerics.mcmc.weights import seen_shift
from hpcoed.numerics.noise.base import Likelihood, log_likelihood
from hpcoed.numerics.priors import Space
from hpcoed.numerics.sampling import Key, generator
from hpcoed.problem.chains import Chains
from hpcoed.problem.context import Context
from hpcoed.problem.likelihoods import likelihood_of
from hpcoed.problem.measurements import Measurements
from hpcoed.problem.plan import Plan
from hpcoed.problem.reweighting import CLOSE, Verified
from hpcoed.problem.summaries import Outlier, Remarks, warned
from hpcoed.problem.sweeps import Sweeper
from hpcoed.storage.outputs import Table
from hpcoed.storage.records import Record
from hpcoed.study.steps.infer import Infer

_ITERATIONS, _ANCHORINGS = 60, 6
_STARTS = 64  # prior samples, of which the best starts the climb of a model with few parameters
_PILOT, _SPARE, _FIRST_CHECKED, _MOST_CHECKED, _DEAR_CHECKED = 12, 14, 32, 384, 5  # samples
_ROUNDS = 2
_SLOPES_AT_ONCE = 2**22
_PUSHED = 3.0  # prior standard deviations


def _sized(step: Infer, count: int) -> int:
    return max(int(count * step.thrift), 4)


def solves_to_calibrate(plan: Plan, step: Infer, experiments: int) -> int:
    """About how many, or under a cap at most."""
    size, capped = len(plan.variables.parameters), plan.study.model.max_solves
    climbing = (5 * _sized(step, _ITERATIONS) if capped else 30) * (
        1 if plan.model.block and step.using == "model" else 2 * size
    )
    if not plan.calibrates(step):
        return experiments * (climbing + _STARTS) * (step.screen and step.using == "model")
    rounds = _ROUNDS * (
        _sized(step, min(size, 48) + _SPARE)
        + _sized(step, _MOST_CHECKED if capped else _FIRST_CHECKED)
    )
    return experiments * (climbing + _sized(step, _PILOT) + rounds + 2)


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
    """`find_mode` comes first. It serves any model, for screening; `sample` needs slopes."""

    def __init__(
        self, context: Context, step: Infer, data: Measurements, tables: Mapping[str, Table]
    ) -> None:
        self.context, self.step, self.data = context, step, data
        self._whole = context.plan.calibrates(step)
        self.solver = context.sweeper(tolerant=True) if self._whole else context.solver(pooled=True)
        likelihood, size = likelihood_of(context, step, tables, self.solver)
        self.noise, self.likelihood = likelihood.noise, likelihood
        space = context.variables.coordinates.space
        self.space = space.extended(size - space.size).reaching(30.0)
        self._own = np.arange(self.noise.columns - self.noise.carriers)[-len(data.cells) :]
        self._dear = self._whole and context.plan.model.dear(data.experiments).any()
        positive = self.noise.logarithmic | (self._whole & (likelihood.data >= 0))
        self.observer = Observer(likelihood.predict, self.space, positive)
        removable = np.isin(np.arange(self.noise.columns), self._own)
        self.finder = ModeFinder(self.observer, self.noise, likelihood.data, removable, step.screen)
        self.remarks, self._rng = Remarks(), generator((*context.key, "calibration"))

    def _anchor(self, u: Array | None) -> None:
        if isinstance(self.solver, Sweeper):
            self.solver.anchor = (
                None
                if u is None
                else self.context.variables.coordinates.values(self.space.from_normals(u))
            )

    def _start(self) -> Array:
        u = np.vstack(
            [
                np.zeros(self.space.size),
                self._rng.standard_normal((0 if self._whole else _STARTS, self.space.size)),
            ]
        )
        return (
            u[0]
            if self._whole
            else u[log_likelihood(*self.likelihood.misfit(self.space.from_normals(u))).argmax()]
        )

    def find_mode(self) -> list[tuple[int, Outlier]]:
        """Returns the step's measurements that are to be left out, each with its number."""
        u, failed, books = self._start(), list[int](), self.context.solves
        self.context.expect(
            "solves, at most",
            solves_to_calibrate(self.context.plan, self.step, len(self.data.experiments)),
            lambda: books.new,
        )
        for _ in range(_ANCHORINGS if self._dear else 1):
            self._anchor(u)
            self.fit: Fit = self.finder.run(u, _sized(self.step, _ITERATIONS))
            failed += self.fit.failed.tolist()
            if len(self.fit.kept) <= self.noise.carriers:
                raise RunError(
                    f"{self.context.label}: the model fails at every experiment. "
                    f"{getattr(self.solver, 'first_failure', '')}"
                )
            moved, u = np.abs(self.fit.emulator.origin - u).max(), self.fit.emulator.origin
            if moved < 0.1:
                break
        emulator, (rows, columns) = self.fit.emulator, self.data.cells.T
        centre = emulator.centres(emulator.value)
        scores = np.nan_to_num((self.likelihood.data - centre) / self.noise.sd(centre))[self._own]
        aside = np.flatnonzero(~np.isin(self._own, self.fit.kept))
        names = list(map(self.context.study.written_name, self.context.observables))
        found = {
            n: Outlier(
                label=self.data.label(rows[n], columns[n]),
                observable=names[columns[n]],
                sd=scores[n],
                set_aside=True,
            )
            for n in aside.tolist()
        }
        if lost := [found[n].label for n in aside.tolist() if self._own[n] in failed]:
            cause = getattr(self.solver, "first_failure", "it gave no number")
            self.remarks += warned(
                f"The model fails for {len(lost)} measurements, which are left out: "
                f"{first_few(lost, '; ')}. For the first, {cause}."
            )
        if len(aside) > len(lost):
            self.remarks += warned(
                f"Screening set aside {len(aside) - len(lost):,} of {len(scores):,} "
                "measurements. They are in outliers.csv."
            )
        if not self.fit.converged:
            self.remarks += warned(
                "The search for the mode did not settle, so the fit may be poor. "
                "Check the outliers, or set screen = true."
            )
        return list(found.items())

    def _slope_changes(self, linear: Emulator, bent: Array, u: Array) -> tuple[Array, Array]:
        """The model's values at each u, and how its slopes along `bent` differ from the mode's."""
        values, changes = [], []
        for some in np.array_split(
            u, min(len(u), 1 + len(u) * linear.slopes.size // _SLOPES_AT_ONCE)
        ):
            found = self.observer.sample(some)
            values.append(found.values[:, self.fit.kept])
            changes.append((found.slopes[:, self.fit.kept] - linear.slopes) @ bent)
        return np.vstack(values), np.vstack(changes)

    def _log_weights(self, posterior: Posterior, u: Array) -> tuple[Array, Array]:
        """Of the model against the emulator, which stands in where the model fails; and its
        values."""
        true, emulated = self.observer.values(u)[:, self.fit.kept], posterior.emulator.values(u)
        return posterior.log_likelihood(
            np.where(np.isnan(true), emulated, true)
        ) - posterior.log_likelihood(emulated), true

    def _run_chains(self, posterior: Posterior, frame: Whitening, name: str) -> tuple[Array, float]:
        context, step, shared = self.context, self.step, (posterior, frame)
        tasks = [
            context.task(
                f"{name}/{c}", _chain, shared, (*context.key, name, c), step.samples, step.burn_in
            )
            for c in range(step.chains)
        ]
        records = context.run_tasks("chains", tasks)
        return np.array([record["x"] for record in records]), float(
            np.mean([r["accepted"] for r in records])
        )

    def _check(
        self, posterior: Posterior, frame: Whitening, draws: Array
    ) -> tuple[float, Array, Array, Array]:
        """How far the model would move any mean; and the samples, values and weights that say
        so."""
        draws, most = self._rng.permutation(draws), _sized(self.step, _MOST_CHECKED)
        watched = np.hstack([draws, draws @ frame.directions])
        watched = watched / (watched.std(0) + 1e-300)
        weights, values = self._log_weights(posterior, draws[: min(_FIRST_CHECKED, most)])
        while (
            (off_by := seen_shift(weights, watched[: len(weights)])) > CLOSE
            and len(weights) < min(most, len(draws))
            and weights.std() < 1.2
        ):
            more = self._log_weights(posterior, draws[len(weights) : min(2 * len(weights), most)])
            weights, values = np.append(weights, more[0]), np.vstack([values, more[1]])
        return off_by, draws[: len(weights)], values, weights

    def _pushed(self, posterior: Posterior, u: Array) -> Remarks:
        """Each parameter that is far out, and the files whose pull takes it there."""
        by_value, said = posterior.emulator.pull(u, posterior.noise, posterior.data)[1], []
        names, meanings = self.context.variables.parameters, self.context.plan.model.meanings
        cells = dict(zip(self._own.tolist(), self.data.cells.tolist(), strict=True))
        places = [
            self.data.label(*cells[k]).rpartition(",")[0] if k in cells else ""
            for k in self.fit.kept.tolist()
        ]
        files, which = np.unique(places, return_inverse=True)
        for k in (
            k for k in np.argsort(-np.abs(u)) if abs(u[k]) > _PUSHED and self.space.normal[k]
        ):
            pulls = np.bincount(which, np.sign(u[k]) * by_value * posterior.emulator.slopes[:, k])
            most = ", ".join(
                files[n] or "other data"
                for n in np.argsort(-pulls)[:3]
                if pulls[n] > 0.1 * pulls.max()
            )
            said.append(
                f"{names[k]} ({meanings.get(names[k], 'the noise')}) by {u[k]:+.1f} sd, "
                f"mostly for {most}"
            )
        fix = "Check those data and the factors, or set screen = true."
        return (
            warned(f"The data push far beyond their priors: {first_few(said, '; ')}. {fix}")
            if said
            else Remarks()
        )

    def sample(self) -> Calibrated:
        posterior, step, mode = (
            self.finder.posterior(self.fit.emulator),
            self.step,
            self.fit.emulator.origin,
        )
        linear, frame = posterior.emulator, posterior.laplace(mode)
        pilot = self.observer.sample(
            frame(self._rng.standard_normal((_sized(step, _PILOT), len(mode))))
        )
        pilot = pilot._replace(
            values=pilot.values[:, self.fit.kept], slopes=pilot.slopes[:, self.fit.kept]
        )
        bent = linear.bending(pilot, posterior.noise)
        u, values, changes = pilot.u, pilot.values, (pilot.slopes - linear.slopes) @ bent
        more = frame(
            self._rng.standard_normal(
                (_sized(step, bent.shape[1] + _SPARE - _PILOT // 2), len(mode))
            )
        )
        for attempt in range(_ROUNDS):
            found = self._slope_changes(linear, bent, more)
            u, values, changes = (
                np.vstack([u, more]),
                np.vstack([values, found[0]]),
                np.vstack([changes, found[1]]),
            )
            posterior = replace(
                posterior, emulator=linear.curved(bent, u, changes).levelled(u, values)
            )
            x, accepted = self._run_chains(posterior, frame, f"round {attempt}")
            draws = frame(x.reshape(-1, len(mode)))
            off_by, checked, _, weights = self._check(posterior, frame, draws)
            if off_by <= CLOSE:
                break
            more, u, values, changes = (
                checked[: len(u)],
                u[len(u) // 2 :],
                values[len(u) // 2 :],
                changes[len(u) // 2 :],
            )
        if self._dear:
            self._anchor(None)
            exact = self._log_weights(posterior, checked[:_DEAR_CHECKED])[0]
            off_by = math.hypot(off_by, (exact - weights[:_DEAR_CHECKED]).std())
        remarks = self.remarks + self._pushed(posterior, draws.mean(0))
        if off_by > CLOSE:
            remarks += warned(
                f"The posterior may be off from the full model's by up to {off_by:.2g} of its "
                "standard deviations: the model bends more than a quadratic does. "
                "Narrow the factors."
            )
        evidence = None
        if self.context.study.rivals:
            constant = (
                np.log(frame.widths).sum()
                - 0.5 * len(mode) * math.log(2 * math.pi)
                + posterior.noise.normaliser(posterior.data)
            )
            value, se = bridge.log_evidence(lambda x: posterior.log_density(frame(x)), x, self._rng)
            evidence = (
                float(value + constant + np.log(np.exp(weights).mean())),
                math.hypot(se, weights.std() / len(weights) ** 0.5),
            )
        chains = Chains(self.space.from_normals(frame(x)), accepted, remarks)
        likelihood = Likelihood(_Emulated(posterior, self.space), posterior.noise, posterior.data)
        return Calibrated(Verified(chains, likelihood, float(min(off_by, 1e6)), {}), evidence)
