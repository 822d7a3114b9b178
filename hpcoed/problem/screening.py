"""The mode of a step's posterior, and the measurements that are left out on the way to it."""

from collections.abc import Mapping

import numpy as np

from hpcoed.errors import RunError, first_few
from hpcoed.numerics import Array
from hpcoed.numerics.calibration.emulator import Emulator, Observer
from hpcoed.numerics.calibration.modes import ModeFinder
from hpcoed.numerics.noise.base import log_likelihood
from hpcoed.numerics.sampling import generator
from hpcoed.problem.context import Context
from hpcoed.problem.likelihoods import likelihood_of
from hpcoed.problem.measurements import Measurements
from hpcoed.problem.plan import Plan
from hpcoed.problem.summaries import Outlier, Remarks, warned
from hpcoed.problem.sweeps import Sweeper
from hpcoed.storage.outputs import Table
from hpcoed.study.steps.infer import Infer

_ITERATIONS, _USUAL_ITERATIONS, _ANCHORINGS = 60, 12, 6
_STARTS = 64  # prior samples, of which the best starts the climb of a model with few parameters
_FARTHEST = 30.0  # prior standard deviations
_PUSHED = 3.0  # the same


def sized(step: Infer, count: int) -> int:
    return max(int(count * step.thrift), 4)


def solves_to_climb(plan: Plan, step: Infer, experiments: int) -> int:
    """About how many, or under a cap at most."""
    steps = 6 * sized(step, _ITERATIONS) if plan.study.model.max_solves else 2 * _USUAL_ITERATIONS
    if plan.calibrates(step):
        return experiments * steps
    if step.screen and step.using == "model":
        return experiments * (steps * len(plan.variables.parameters) + _STARTS)
    return 0


class Climb:
    """It serves any model. `emulator` is of every measurement; `finder.kept` says which count."""

    def __init__(
        self, context: Context, step: Infer, data: Measurements, tables: Mapping[str, Table]
    ) -> None:
        self.context, self.step, self.data = context, step, data
        self._whole = context.plan.calibrates(step)
        self.solver = context.sweeper(tolerant=True) if self._whole else context.solver(pooled=True)
        self.likelihood, size = likelihood_of(context, step, tables, self.solver)
        noise, space = self.likelihood.noise, context.variables.coordinates.space
        self.space = space.extended(size - space.size).reaching(_FARTHEST)
        self.own = np.arange(noise.columns - noise.carriers)[-len(data.cells) :]
        self.dear = self._whole and bool(context.plan.model.dear(data.experiments).any())
        self.observer = Observer(
            self.likelihood.predict,
            self.space,
            noise.logarithmic | (self._whole & (self.likelihood.data >= 0)),
        )
        self.finder = ModeFinder(
            self.observer,
            noise,
            self.likelihood.data,
            np.isin(np.arange(noise.columns), self.own),
            step.screen,
        )
        self.failed, self.erratic = list[int](), list[int]()  # columns
        self.emulator, self._converged = self._run()

    def anchor(self, u: Array | None) -> None:
        if isinstance(self.solver, Sweeper):
            self.solver.anchor = (
                None
                if u is None
                else self.context.variables.coordinates.values(self.space.from_normals(u))
            )

    def _start(self) -> Array:
        if self._whole:
            return np.zeros(self.space.size)
        u = generator((*self.context.key, "starts")).standard_normal((_STARTS, self.space.size))
        return u[log_likelihood(*self.likelihood.misfit(self.space.from_normals(u))).argmax()]

    def _run(self) -> tuple[Emulator, bool]:
        u = self._start()
        for _ in range(_ANCHORINGS if self.dear else 1):
            self.anchor(u)
            fit = self.finder.run(u, sized(self.step, _ITERATIONS))
            self.failed += fit.failed.tolist()
            if not np.isin(self.own, self.finder.kept).any():
                raise RunError(
                    f"{self.context.label}: the model fails at every experiment: {self._cause}."
                )
            moved, u = np.abs(fit.emulator.origin - u).max(), fit.emulator.origin
            if moved < 0.1:
                break
        return fit.emulator, fit.converged

    @property
    def _cause(self) -> str:
        return getattr(self.solver, "first_failure", "") or "it gave no number"

    def left_out(self) -> tuple[dict[int, Outlier], Remarks]:
        """Each by its number among the step's measurements."""
        centre = self.emulator.centres(self.emulator.value)
        cells = self.data.cells.tolist()
        misfit = (self.likelihood.data - centre) / self.likelihood.noise.sd(centre)
        scores = np.nan_to_num(misfit[self.own])
        names = list(map(self.context.study.written_name, self.context.observables))
        found = {
            n: Outlier(
                label=self.data.label(*cells[n]),
                observable=names[cells[n][1]],
                sd=scores[n],
                set_aside=True,
            )
            for n in np.flatnonzero(~np.isin(self.own, self.finder.kept)).tolist()
        }
        failed, erratic = (
            [o.label for n, o in found.items() if self.own[n] in columns]
            for columns in (self.failed, self.erratic)
        )
        screened = len(found) - len(failed) - len(erratic)
        said = {
            (
                f"The model fails for {len(failed)} measurements, which are left out: "
                f"{first_few(failed, '; ')}. For the first, {self._cause}."
            ): failed,
            (
                f"The predictions of {len(erratic)} measurements jump about within the posterior, "
                "as near an explosion limit or between two peaks. "
                f"They are left out: {first_few(erratic, '; ')}."
            ): erratic,
            (
                f"Screening set aside {screened:,} of {len(scores):,} measurements. "
                "They are in outliers.csv."
            ): screened,
            (
                "The search for the mode did not settle, so the fit may be poor. "
                "Check the outliers."
            ): not self._converged,
        }
        return found, warned(*(text for text, applies in said.items() if applies))

    def pushed(self, u: Array) -> Remarks:
        """Each parameter that is far out at u, and the files whose pull takes it there."""
        posterior, said = self.finder.posterior(self.emulator), []
        by_value = posterior.emulator.pull(u, posterior.noise, posterior.data)[1]
        names, meanings = self.context.variables.parameters, self.context.plan.model.meanings
        cells = dict(zip(self.own.tolist(), self.data.cells.tolist(), strict=True))
        places = [
            self.data.label(*cells[k]).rpartition(",")[0] if k in cells else ""
            for k in self.finder.kept.tolist()
        ]
        files, which = np.unique(places, return_inverse=True)
        for k in np.argsort(-np.abs(u)):
            if abs(u[k]) <= _PUSHED or not self.space.normal[k]:
                continue
            pulls = np.bincount(which, np.sign(u[k]) * by_value * posterior.emulator.slopes[:, k])
            most = ", ".join(
                files[n] or "these data"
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
