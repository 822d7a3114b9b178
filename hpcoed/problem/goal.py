"""What a scan or a search wants to learn, as an estimator's problem at any design."""

import itertools

import numpy as np

from hpcoed.numerics import Array
from hpcoed.numerics.gain.problem import Posterior, Problem, Term
from hpcoed.numerics.noise.base import Noise, Predict
from hpcoed.numerics.priors import REACH
from hpcoed.problem.context import Context
from hpcoed.problem.likelihoods import likelihood_of
from hpcoed.problem.sources import response, side_by_side
from hpcoed.problem.summaries import InferSummary
from hpcoed.study.experiments import Experiments
from hpcoed.study.steps.gain import GainStep

_BEYOND_CHAINS = 2.0  # standard deviations of the prior


class Goal:
    """Sent to the workers whole, unless its solver is pooled."""

    def __init__(self, context: Context, step: GainStep, using: str, pooled: bool) -> None:
        self.variables, self.observables = context.variables, context.observables
        self.solver = context.solver(pooled)
        self.source = context.source(using, self.solver)
        self.past: Posterior | None = None
        self._size = len(self.variables.parameters)
        self._space = self.variables.coordinates.space.reaching()
        self._noise = self.variables.noise(self.observables)
        self._noises: dict[tuple[int, bytes], Noise] = {}
        if step.prior:
            earlier, result = context.study.step(step.prior), context.results[step.prior]
            likelihood, self._size = likelihood_of(context, earlier, result.tables, self.solver)
            marginals = InferSummary.model_validate(result.summary).posterior.values()
            fewest = min(marginal.ess for marginal in marginals)
            self.past = Posterior(likelihood, result.tables["coordinates"].values, fewest)
            farthest = float(np.abs(self.past.chains).max())
            self._space = self._space.reaching(max(REACH, farthest + _BEYOND_CHAINS))
        self._target: tuple[Predict, Noise] | None = None
        if wanted := step.predict:
            at, source = context.experiments(wanted.at), context.source(wanted.using, self.solver)
            context.require_covered(wanted.using, at, "predict.at")
            noise = self.variables.noise(wanted.observables, wanted.noise).repeated(len(at))
            self._target = response(source, self.variables, at, wanted.observables), noise

    def measured_names(self, measured: Array | None) -> list[str]:
        return (
            self.observables
            if measured is None
            else [*itertools.compress(self.observables, measured)]
        )

    def _joined_noise(self, experiments: int, measured: Array | None) -> Noise:
        columns = np.flatnonzero(np.ones(len(self.observables)) if measured is None else measured)
        key = experiments, columns.tobytes()
        if key not in self._noises:
            target = [self._target[1]] if self._target else []
            self._noises[key] = self._noise.part(columns).repeated(experiments).followed_by(target)
        return self._noises[key]

    def problem(self, experiments: Experiments, measured: Array | None = None) -> Problem:
        variables, names, count = self.variables, self.measured_names(measured), len(experiments)
        inexact, parameters = np.flatnonzero(variables.tolerance), len(variables.parameters)
        size = self._size + count * len(inexact)
        predict = response(self.source, variables, experiments, names, inexact, self._size)
        noise = self._joined_noise(count, measured)
        unknown = np.append(np.ones(self._size, bool), np.tile(~variables.recorded[inexact], count))
        free, data = np.flatnonzero(unknown), np.arange(count * len(names))
        terms = [Term(1, free, data)]
        if self._target:
            predict, both = side_by_side([predict, self._target[0]]), np.arange(noise.columns)
            terms += [Term(1, free, both[len(data) :]), Term(-1, free, both)]
        else:
            unknown[:parameters] = variables.nuisance
            if unknown.any():
                terms.append(Term(-1, np.flatnonzero(unknown), data))
        space = self._space.extended(size - parameters)
        return Problem(space, predict, noise, tuple(terms), self.past, count)
