"""A campaign of experiments, one after another: at the bench, or simulated."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hpcoed.numerics import Array
from hpcoed.numerics.noise.base import Likelihood, Misfit, log_likelihood
from hpcoed.numerics.policy import belief, choosing, fixed
from hpcoed.numerics.policy.belief import Belief, Start
from hpcoed.numerics.policy.rules import Position, Rules
from hpcoed.numerics.sampling import Key, generator
from hpcoed.problem.limits import Limits
from hpcoed.problem.noises import in_units, with_data
from hpcoed.problem.sources import Source, carrying_sizes, response, side_by_side
from hpcoed.problem.variables import Variables
from hpcoed.study.experiments import Experiments
from hpcoed.study.steps.policy import Policy
from hpcoed.study.study_file import StudyFile

STRATEGIES = LOOKING_AHEAD, GREEDY, FIXED = "looking ahead", "greedy", "fixed"
_REMEMBERED = 256  # beliefs


class Result(NamedTuple):
    """Of one round, in the study's units."""

    settings: Array
    values: Array  # of the step's observables; NaN where not measured
    beyond: Array


def rules_of(study: StudyFile, variables: Variables, step: Policy) -> Rules:
    limits = Limits(study, variables, step)
    move = [step.max_move.get(study.written_name(name), np.inf) for name in variables.design]
    cheapest = limits.spare[limits.each_cost(limits.spare).argmin()]
    return Rules(
        limits.region,
        limits.each_cost,
        np.minimum(move / (variables.high - variables.low), 2.0),
        cheapest,
    )


class Campaign:
    """A choice depends on the history alone. `chains` are those of the step's prior, if any."""

    def __init__(
        self,
        study: StudyFile,
        variables: Variables,
        step: Policy,
        source: Source,
        chains: Array | None,
    ) -> None:
        self.variables = variables
        self.step = step
        self.source = source
        self.key = (study.seed, step.name)
        self.names = step.observables or []
        self.space = variables.coordinates.space.reaching()
        self.rules, self.noise = (
            rules_of(study, variables, step),
            variables.noises.of_one(self.names).noise(),
        )
        self.start = Start.prior(self.space.size)
        if chains is not None:
            self.start = Start.like(
                self.space.as_normals(chains[..., : self.space.size].reshape(-1, self.space.size))
            )
        self._beliefs: dict[bytes, tuple[Belief, list[int]]] = {}
        self._firsts: dict[str, Array] = {}

    def centres(self, u: Array, settings: Array) -> Array:
        """(particles, settings, columns), each with the noise's sizes."""
        xi = self.space.from_normals(u)
        experiments = self.variables.experiments_at(settings)
        values = response(self.source, self.variables, experiments, self.names)(xi).reshape(
            len(u), len(settings), -1
        )
        if carriers := self.variables.carriers:
            sizes = self.variables.coordinates.values(xi)[:, None, carriers]
            values = np.concatenate([values, sizes.repeat(len(settings), 1)], axis=2)
        return self.noise.centre(values)

    def likelihood(self, history: Sequence[Result]) -> Likelihood:
        settings, values, beyond = map(np.array, zip(*history, strict=True))
        errors, data = with_data(
            self.variables.noises.of(self.names, settings), values.ravel(), beyond.ravel()
        )
        taken = np.flatnonzero(~np.isnan(data))
        predict = side_by_side(
            [response(self.source, self.variables, Experiments.designed(settings), self.names)],
            taken,
        )
        return Likelihood(
            carrying_sizes(predict, self.variables),
            errors.part(taken).noise(),
            np.append(data[taken], np.zeros(errors.carriers)),
        )

    def _updated(self, before: Belief, used: list[Result]) -> Belief | None:
        whole = self.likelihood(used)
        new = int((~np.isnan(used[-1].values)).sum())
        count = whole.noise.columns - whole.noise.carriers
        old = np.delete(np.arange(whole.noise.columns), np.s_[count - new : count])
        old_noise = whole.noise.part(old) if count > new else None

        def misfits(u: Array) -> tuple[Array, Misfit]:
            centre = whole.noise.centre(whole.predict(self.space.from_normals(u)))
            earlier = (
                old_noise.log_density(whole.data[old], centre[:, old])
                if old_noise
                else np.zeros(len(u))
            )
            return earlier, whole.noise.misfit(whole.data, centre)

        return belief.updated(
            before, self.start, misfits, new, generator((*self.key, "update", len(used)))
        )

    def belief(self, history: Sequence[Result]) -> tuple[Belief, list[int]]:
        """And the rounds that were left out, since the model cannot explain them."""
        name = b"".join(part.tobytes() for result in history for part in result)
        if name not in self._beliefs:
            found = self._first_belief() if not history else self._next_belief(history)
            self._beliefs = dict(list(self._beliefs.items())[-_REMEMBERED:]) | {name: found}
        return self._beliefs[name]

    def _first_belief(self) -> tuple[Belief, list[int]]:
        u = self.start.draw(generator((*self.key, "particles")), belief.PARTICLES)
        return Belief(u, np.zeros(len(u)), 0.0, float(-2 * self.start.log_density(u).max())), []

    def _next_belief(self, history: Sequence[Result]) -> tuple[Belief, list[int]]:
        before, unexplained = self.belief(history[:-1])
        if np.isnan(history[-1].values).all():
            return before, unexplained
        after = self._updated(
            before, [result for n, result in enumerate(history) if n not in unexplained]
        )
        return (after, unexplained) if after else (before, [*unexplained, len(history) - 1])

    def choose(self, history: Sequence[Result], strategy: str, plan: Array | None = None) -> Array:
        """The next setting, in the unit box. A `plan` is kept while the history follows it."""
        done = np.reshape([result.settings for result in history], (-1, len(self.variables.design)))
        past = self.variables.in_unit_box(Experiments.designed(done))
        if (
            strategy == FIXED
            and plan is not None
            and np.allclose(past, plan[: len(past)], atol=2e-3)
        ):
            return plan[len(past)]
        if not history and strategy in self._firsts:
            return self._firsts[strategy]
        at = Position(
            past[-1] if history else None,
            float(self.rules.costs(past).sum()),
            self.step.rounds - len(past),
        )
        centres = functools.partial(self.centres, self.belief(history)[0].u[: choosing.WEIGHED])
        chooser = choosing.Chooser(
            centres, self.noise, self.rules, at, generator((*self.key, "choice", len(past)))
        )
        setting = chooser.greedy(past) if strategy == GREEDY else chooser.looking_ahead(past)
        return setting if history else self._firsts.setdefault(strategy, setting)

    def simulate(
        self, truth: Array, key: Key, strategy: str, plan: Array | None
    ) -> tuple[Array, Array]:
        """One campaign's settings; its gain after each round; and last, as the truth shows it."""
        history, gains, settings = list[Result](), [], []
        normals = generator(key).standard_normal((self.step.rounds, self.noise.randomness))
        xi = self.space.from_normals(truth[None])
        sizes = self.variables.coordinates.values(xi)[0, self.variables.carriers]
        centres = np.zeros(0)
        for n in range(self.step.rounds):
            settings.append(self.choose(history, strategy, plan))
            centres = np.append(
                centres, self.centres(truth[None], settings[-1][None])[0, 0, : len(self.names)]
            )
            done = self.variables.experiments_at(np.array(settings)).settings
            # A discrepancy ties this round's error to the earlier ones, whose draws stay the same.
            since = 0 if self.variables.noises.of_one(self.names).has("discrepancy").any() else n
            errors = self.variables.noises.of(self.names, done[since:]).sized(sizes)
            drawn = errors.noise().draw(
                centres[since * len(self.names) :], normals[since : n + 1].ravel()
            )
            history.append(
                Result(
                    done[-1],
                    in_units(errors, drawn)[-len(self.names) :],
                    np.zeros(len(self.names), np.int8),
                )
            )
            gains.append(self.belief(history)[0].gain)
        last, unexplained = self.belief(history)
        used = [
            result
            for n, result in enumerate(history)
            if n not in unexplained and not np.isnan(result.values).all()
        ]
        own = log_likelihood(*self.likelihood(used).misfit(xi))[0] if used else 0.0
        return np.array(settings), np.array([*gains, own - last.log_evidence])

    def best_fixed(self, starts: Sequence[Array]) -> Array:
        rng = generator((*self.key, FIXED))
        return fixed.best_fixed(
            functools.partial(self.centres, self.start.draw(rng, fixed.SAMPLES)),
            self.noise,
            self.rules,
            starts,
            rng,
        )
