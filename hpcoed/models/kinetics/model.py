"""The kinetics model: a study's variables in, its observables out, in the study's units."""

import hashlib
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from hpcoed.errors import KeyProblem, all_at_once
from hpcoed.models.base import Model, Solved
from hpcoed.models.kinetics import features
from hpcoed.models.kinetics.compiled.tables import unsupported
from hpcoed.models.kinetics.engines import Engines
from hpcoed.models.kinetics.jobs import Jobs
from hpcoed.models.kinetics.mechanism import changing, names
from hpcoed.models.kinetics.mechanism.loading import load_mechanism
from hpcoed.models.kinetics.reactors import BULK_SIGNALS, FLAME, STIRRED, RateChange
from hpcoed.numerics import Array
from hpcoed.study import units
from hpcoed.study.checks import at_key
from hpcoed.study.experiments import NO_CASE, Experiments, Points
from hpcoed.study.readers.cases import Case
from hpcoed.study.schema.models import IgnitionModel
from hpcoed.study.study_file import StudyFile

_MOST_SHOWN = 8  # species in a history
_WORK_IN_TASK = (2**13, 2**15)  # solves times reactions, at least and at most
_BATCH, _FEWEST_COMPILED = 64, 128  # solves; a batch fills the lanes of any processor
_COMPILED_TASKS = 64
_TRACE = 1e-20  # the least mole fraction that is reported, so that each has a logarithm


def _scales(variables: Iterable[Any]) -> Array:
    return np.array([units.scale(v.unit, v.dimension) for v in variables], float).reshape(-1, 2).T


class ReactorModel(Model):
    def __init__(
        self, study: StudyFile, spec: IgnitionModel, folder: Path, cases: Iterable[Case]
    ) -> None:
        super().__init__(study, folder)
        self.retries, cases = 0, list(cases)  # a second try is another engine, not the same again
        flames = "flame" in (spec.reactor, *(case.conditions.reactor for case in cases))
        self._mechanism = load_mechanism(spec, folder, flames)
        self.notes += self._mechanism.notes
        self._input_scales = _scales([*study.parameters.values(), *study.design.values()])
        self._output_scales = _scales(study.observables.values())
        gas = self._mechanism.gas()
        if flames and (bare := [s.name for s in gas.species() if not s.transport]):
            cause = (
                f"flames need transport data, and {bare[0]} has none. "
                "Name the file that holds them."
            )
            raise KeyProblem("model.transport", cause)
        self._find_reactions(study, gas)
        self._engines = Engines(self._mechanism, self._changes)
        self._jobs = jobs = Jobs(study, spec, gas, self._engines)
        self.warnings = jobs.warnings
        all_at_once(self.add_case, cases, lambda case: case.where.rpartition(",")[0])
        self._choose_engine(spec, gas)
        self.block = self.task_sizes[0]
        if flames:
            self.task_sizes = (1, 1)
        if STIRRED in (jobs.vessel, *(case.vessel for case in jobs.cases.values())):
            self.notes.append(
                "Of two steady states, a stirred reactor takes the one that its inlet gas reaches."
            )
        self._identify(study, spec)

    def _identify(self, study: StudyFile, spec: IgnitionModel) -> None:
        """By what each variable means: its name and the spelling of its unit are only labels."""
        jobs = self._jobs
        conditions = spec.reactor, jobs.end_time, spec.engine, jobs.mixtures.identity
        self.identity += [self.content_in_format_1(), *conditions]
        unused = [
            name * (not change.reactions)
            for name, change in zip(self.inputs, self._changes, strict=False)
        ]
        samples = [n[len(study.written_name(n)) :] for n in (*study.design, *study.observables)]
        meanings = [*self._changes, *(variable.quantity for variable in study.design.values())]
        inputs = zip(meanings, *self._input_scales.tolist(), unused + samples, strict=False)
        outputs = zip(
            jobs.wanted,
            jobs.features,
            *self._output_scales.tolist(),
            samples[len(study.design) :],
            strict=True,
        )
        self.input_keys, self.output_keys = list(map(repr, inputs)), list(map(repr, outputs))

    def content_in_format_1(self) -> str:
        return hashlib.sha256(self._mechanism.text.encode()).hexdigest()

    def _find_reactions(self, study: StudyFile, gas: Any) -> None:
        reactions = names.Reactions(gas, self._mechanism.numbers) if study.parameters else None
        self._changes = list[RateChange]()
        nominal = []
        taken = dict[RateChange, str]()
        for name, parameter in study.parameters.items():
            change, value = RateChange("unused", ()), 0.0  # it is the size of a noise
            if reactions and parameter.reaction is not None:
                with at_key(f"parameters.{name}.reaction"):
                    change, value = reactions.change(parameter)
                    if taken.setdefault(change, name) != name:
                        raise ValueError(f"parameters.{taken[change]} is the same. Remove one.")
                self.meanings[name] = reactions.listed(change.reactions)
                if not (study.rates and name.startswith("lnA_")):
                    self.notes.append(f"{name} is {change.quantity} of {self.meanings[name]}.")
            self._changes.append(change)
            nominal.append(value)
        self.nominal = np.array(nominal) / self._input_scales[0, : len(nominal)]
        scaled = [
            (k, r) for k, c in enumerate(self._changes) if c.quantity == "ln_A" for r in c.reactions
        ]
        places = np.array(scaled, int).reshape(-1, 2).T
        self._scaling = sparse.csr_array(
            (np.ones(len(scaled)), tuple(places)), (len(nominal), gas.n_reactions)
        )

    def add_case(self, case: Case) -> None:
        self._jobs.add_case(case)

    def _choose_engine(self, spec: IgnitionModel, gas: Any) -> None:
        obstacle, jobs = unsupported(gas), self._jobs
        if spec.engine == "compiled" and obstacle:
            raise KeyProblem("model.engine", f'it cannot be compiled: {obstacle}. Use "auto".')
        compiled, self.task_sizes = spec.engine != "cantera" and not obstacle, (1, 16)
        if compiled:
            starts = {case.start for case in jobs.cases.values() if case.vessel != FLAME}
            starts.update([jobs.designed_start] if jobs.mixtures.ingredients.any() else [])
            reactions = self._engines.compile_for(gas, jobs.network, starts)
            # Lanes stand empty as a task ends, so cheap reactors go in large tasks.
            fewest, most = (
                max(_FEWEST_COMPILED, work // reactions // _BATCH * _BATCH)
                for work in _WORK_IN_TASK
            )
            self.task_sizes, self.tasks_wanted = (fewest, most), _COMPILED_TASKS
        if obstacle:
            self.notes.append(f"The engine falls back to Cantera, because {obstacle}.")
        else:
            self.notes.append(f"The engine is {'compiled' if compiled else 'Cantera'}.")

    def _in_si(self, points: Points) -> tuple[Array, Array, Array]:
        si, size = points.inputs * self._input_scales[0] + self._input_scales[1], len(self._changes)
        return si[:, :size], si[:, size:], points.experiments.case

    def impossible(self, experiments: Experiments) -> Array:
        factor, offset = self._input_scales[:, len(self._changes) :]
        designed = ~experiments.from_files
        if designed.any():
            self._jobs.require_designable()
        return designed & self._jobs.mixtures.impossible(experiments.settings * factor + offset)

    def answers(self, experiments: Experiments) -> Array:
        answered = np.zeros((len(experiments), len(self.outputs)), bool)
        for row, tag in enumerate(experiments.case.tolist()):
            answered[row, self._jobs.answered(tag)] = True
        return answered

    def dear(self, experiments: Experiments) -> Array:
        flames = [tag for tag, case in self._jobs.cases.items() if case.vessel == FLAME]
        return np.isin(experiments.case, flames + [NO_CASE] * (self._jobs.vessel == FLAME))

    def _run(self, points: Points, with_slopes: bool) -> tuple[Solved, Array]:
        shape, size = (len(points), len(self.outputs)), len(self._changes)
        values = np.ones(shape)
        slopes = np.zeros((*shape, size * with_slopes))
        failures = dict[int, str]()
        for rows, columns, start, reactors, clock in self._jobs(*self._in_si(points)):
            if clock:
                found = self._engines.solve_shifted(start, reactors, clock, with_slopes)
            else:
                found = self._engines.solve(start, reactors, with_slopes)
            fractions = [
                k == features.LAST_VALUE and s not in BULK_SIGNALS for s, k in reactors.wanted
            ]
            values[np.ix_(rows, columns)] = np.where(
                fractions, np.maximum(found.values, _TRACE), found.values
            )
            failures |= {int(rows[row]): cause for row, cause in found.failures.items()}
            if with_slopes:
                by_reaction = found.slopes.reshape(-1, found.slopes.shape[2])
                slopes[np.ix_(rows, columns)] = (self._scaling @ by_reaction.T).T.reshape(
                    len(rows), len(columns), -1
                )
        if with_slopes:
            slopes[..., [change.quantity in ("b", "Ea") for change in self._changes]] = np.nan
            slopes *= self._input_scales[0, :size] / self._output_scales[0, :, None]
        values[list(failures)] = np.nan
        return Solved(
            (values - self._output_scales[1]) / self._output_scales[0], failures, {}
        ), slopes

    def attempt(self, points: Points, extras: bool) -> Solved:
        return self._run(points, with_slopes=False)[0]

    def attempt_with_slopes(self, points: Points) -> tuple[Solved, Array]:
        return self._run(points, with_slopes=True)

    def describe(self, point: Points) -> str:
        if not point.experiments.from_files[0]:
            return super().describe(point)
        place = self._jobs.cases[point.experiments.case[0]].place
        return ", ".join([place, *self.listed(point.parameters[0])])

    def as_file(self, parameters: Array, origin: str) -> dict[str, str]:
        si = parameters * self._input_scales[0, : len(parameters)]
        return {"mechanism.yaml": changing.written(self._mechanism, self._changes, si, origin)}

    def history(self, point: Points) -> tuple[list[str], Array] | None:
        """Time, temperature, and the watched and most plentiful species, as named columns."""
        reactors, species = next(self._jobs(*self._in_si(point))).reactors, self._jobs.species
        if reactors.timed or reactors.vessel == FLAME:
            return None
        every = tuple((signal, 0) for signal in ["temperature", *species])
        trace = self._engines.cantera.trace(replace(reactors, wanted=every), 0)
        changed = sorted(species, key=lambda name: -np.ptp(trace.signals[name]))
        watched = [signal for signal, _ in reactors.wanted if signal in species]
        shown = ["temperature", *list(dict.fromkeys(watched + changed))[:_MOST_SHOWN]]
        return ["time", *shown], np.column_stack([trace.time, *map(trace.signals.get, shown)])
