"""What a scan or a search wants to learn, as an estimator's problem at any design."""

import itertools

import numpy as np

from hpcoed.numerics import Array
from hpcoed.numerics.gain.problem import Posterior, Problem, Term
from hpcoed.numerics.noise.base import Noise, Predict
from hpcoed.numerics.noise.table import ErrorTable
from hpcoed.numerics.priors import REACH, Space
from hpcoed.problem.context import Context
from hpcoed.problem.likelihoods import as_likelihood, observed
from hpcoed.problem.sources import carrying_sizes, response, side_by_side
from hpcoed.problem.summaries import InferSummary
from hpcoed.problem.sweeps import Sweeper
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
        self.rough = False  # a search may have a noise that is quicker to sum
        self._size = len(self.variables.parameters)
        self._space = self.variables.coordinates.space.reaching()
        self._noises: dict[tuple[int, bytes], Noise] = {}
        self._further: list[tuple[Predict, ErrorTable]] = []  # columns after the experiments' own
        self._target = 0  # of those, how many are a prediction that is wanted
        middle = self.variables.typical[0]
        if wanted := step.predict:
            at = context.experiments(wanted.at)
            source = context.source(wanted.using, self.solver)
            context.require_covered(wanted.using, at, "predict.at")
            errors = self.variables.noises.of_one(wanted.observables, wanted.noise).repeated(
                len(at)
            )
            errors = errors.having(discrepancy=0.0, **{"discrepancy from": -1})
            self._further.append((response(source, self.variables, at, wanted.observables), errors))
            self._target = len(errors)
        if step.prior:
            self._take_posterior(context, step.prior)
            middle = np.array(
                [m["mean"] for m in context.results[step.prior].summary["posterior"].values()]
            )
        if isinstance(self.solver, Sweeper):
            self.solver.anchor = middle

    def _take_posterior(self, context: Context, name: str) -> None:
        result = context.results[name]
        old = observed(context, context.study.step(name), result.tables, self.solver, False, True)
        marginals = InferSummary.model_validate(result.summary).posterior.values()
        fewest = min((marginal.ess for marginal in marginals), default=np.inf)
        self.past = Posterior(
            as_likelihood(old, self.variables), result.tables["coordinates"].values, fewest
        )
        farthest = float(np.abs(self.past.chains).max(initial=0))
        self._size = old.size
        self._space = self._space.reaching(max(REACH, farthest + _BEYOND_CHAINS))
        # What the old data said of a discrepancy bears on the new.
        if len(telling := np.flatnonzero(old.errors.has("discrepancy"))):
            errors = old.errors.having(known=old.data).part(telling)
            self._further.append((side_by_side([old.predict], telling), errors))

    @property
    def space(self) -> Space:
        """Of the coordinates that every design has."""
        return self._space.extended(self._size - self._space.size)

    def measured_names(self, measured: Array | None) -> list[str]:
        return (
            self.observables
            if measured is None
            else [*itertools.compress(self.observables, measured)]
        )

    def _noise(self, experiments: Experiments, names: list[str]) -> Noise:
        noises = self.variables.noises
        key = (len(experiments), repr(names).encode())
        if key not in self._noises or noises.placed(names):
            own = noises.of(names, experiments.settings)
            errors = ErrorTable.joined([own, *(errors for _, errors in self._further)])
            self._noises[key] = (errors.rough() if self.rough else errors).noise()
        return self._noises[key]

    def problem(self, experiments: Experiments, measured: Array | None = None) -> Problem:
        variables = self.variables
        names = self.measured_names(measured)
        count = len(experiments)
        inexact = np.flatnonzero(variables.tolerance)
        parameters = len(variables.parameters)
        size = self._size + count * len(inexact)
        noise = self._noise(experiments, names)
        predict = response(self.source, variables, experiments, names, inexact, self._size)
        if self._further:
            predict = side_by_side([predict, *(further for further, _ in self._further)])
        unknown = np.append(np.ones(self._size, bool), np.tile(~variables.recorded[inexact], count))
        free = np.flatnonzero(unknown)
        every = np.arange(noise.columns)
        own = count * len(names)
        data = np.delete(every, np.s_[own : own + self._target])
        terms = [Term(1, free, data)]
        if self._target:
            terms += [Term(1, free, every[own:]), Term(-1, free, every)]
        else:
            unknown[:parameters] = variables.nuisance
            if unknown.any():
                terms.append(Term(-1, np.flatnonzero(unknown), data))
        space = self._space.extended(size - parameters) if size > parameters else self._space
        return Problem(
            space, carrying_sizes(predict, variables), noise, tuple(terms), self.past, count
        )
