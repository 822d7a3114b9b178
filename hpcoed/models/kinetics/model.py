"""The kinetics model: turns points into reactors, and picks the engine for each."""

import functools
import hashlib
import itertools
import threading
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from hpcoed.errors import InputError, KeyProblem
from hpcoed.models.answers import PointFailed
from hpcoed.models.base import Model, Solved
from hpcoed.models.kinetics import features
from hpcoed.models.kinetics.compiled.engine import CompiledEngine
from hpcoed.models.kinetics.compiled.integrator import FAILED, IGNITED, NOT_IGNITED
from hpcoed.models.kinetics.compiled.tables import unsupported
from hpcoed.models.kinetics.mechanism import names
from hpcoed.models.kinetics.mechanism.loading import load_mechanism
from hpcoed.models.kinetics.mechanism.pruning import Network
from hpcoed.models.kinetics.mixtures import Mixtures
from hpcoed.models.kinetics.reactors import RateChange, Reactors
from hpcoed.numerics import Array
from hpcoed.study import units
from hpcoed.study.checks import at_key
from hpcoed.study.experiments import NO_CASE, Experiments, Points
from hpcoed.study.readers.cases import Case, Conditions
from hpcoed.study.schema import IgnitionModel, Observable
from hpcoed.study.study_file import StudyFile

_FEATURES = {
    "peak_time": features.PEAK_TIME,
    "peak_value": features.PEAK_VALUE,
    "max": features.PEAK_TIME,
    "min": features.TROUGH_TIME,
    "1/2 max": features.HALF_PEAK_TIME,
    "d/dt max": features.STEEPEST_TIME,
    "d/dt max extrapolated": features.TANGENT_TIME,
}
_MOST_SHOWN = 8  # species in a history
_WORK_IN_TASK = (2**13, 2**15)  # solves times reactions, at least and at most
_BATCH, _FEWEST_COMPILED = 64, 128  # solves; a batch fills the lanes of any processor
_COMPILED_TASKS = 64

Start = frozenset[str]


def _scales(variables: Iterable[Any]) -> Array:
    return np.array([units.scale(v.unit, v.dimension) for v in variables], float).reshape(-1, 2).T


class ReactorModel(Model):
    def __init__(
        self, study: StudyFile, spec: IgnitionModel, folder: Path, cases: Iterable[Case]
    ) -> None:
        super().__init__(study, folder)
        self.retries = 0  # a second try is another engine or tolerance, not the same again
        self._mechanism = load_mechanism(spec, folder)
        self.notes += self._mechanism.notes
        self._reactor, self._end_time = spec.reactor, units.duration(spec.max_time)
        self._input_scales = _scales([*study.parameters.values(), *study.design.values()])
        self._output_scales = _scales(study.observables.values())
        self._engines: dict[int, Any] = {}
        self._compiled: dict[Start, CompiledEngine] = {}
        gas = self._mechanism.gas()
        self._species, self._masses = gas.species_names, gas.molecular_weights
        self._find_reactions(study, gas)
        self._mixtures = Mixtures(study, spec, gas)
        self._wanted = [self._find_feature(name, o) for name, o in study.observables.items()]
        self._delays = [o.feature == "ignition_delay" for o in study.observables.values()]
        self.cases: dict[float, tuple[Conditions, Array, str]] = {}
        self._places: dict[float, str] = {}
        for case in cases:
            self.add_case(case)
        self._choose_engine(spec, gas)
        self._identify(study, spec)

    def _identify(self, study: StudyFile, spec: IgnitionModel) -> None:
        """By what each variable means: its name and the spelling of its unit are only labels."""
        conditions = self._reactor, self._end_time, spec.engine, self._mixtures.identity
        self.identity += [self.content_in_format_1(), *conditions]
        meanings = [*self._changes, *(variable.quantity for variable in study.design.values())]
        self.input_keys = list(map(repr, zip(meanings, *self._input_scales.tolist(), strict=True)))
        features = zip(self._wanted, self._delays, *self._output_scales.tolist(), strict=True)
        self.output_keys = list(map(repr, features))

    def content_in_format_1(self) -> str:
        return hashlib.sha256(self._mechanism.text.encode()).hexdigest()

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_engines": {}}

    def _find_reactions(self, study: StudyFile, gas: Any) -> None:
        reactions = names.Reactions(gas, self._mechanism.numbers) if study.parameters else None
        self._changes, nominal, taken = [], [], dict[RateChange, str]()
        for name, parameter in study.parameters.items():
            assert reactions
            with at_key(f"parameters.{name}.reaction"):
                change, value = reactions.change(parameter)
                if taken.setdefault(change, name) != name:
                    raise ValueError(f"parameters.{taken[change]} is the same. Remove one.")
            self._changes.append(change)
            nominal.append(value)
            self.notes.append(
                f"{name} is {change.quantity} of {reactions.listed(change.reactions)}."
            )
        self.nominal = np.array(nominal) / self._input_scales[0, : len(nominal)]

    def _find_feature(self, name: str, observable: Observable) -> tuple[str, int]:
        with at_key(f"observables.{name}.signal"):
            signal, warning = names.find_signal(observable.signal or "temperature", self._species)
        if warning:
            self.warnings[NO_CASE] = warning
        delay = observable.feature == "ignition_delay"
        kind = (observable.definition or "d/dt max") if delay else str(observable.feature)
        return signal, _FEATURES[kind]

    def add_case(self, case: Case) -> None:
        conditions, amounts = case.conditions, np.zeros(len(self._species))
        try:
            for name, amount in (pair for pair in conditions.composition if pair[1]):
                amounts[self._species.index(names.find_species(name, self._species))] = amount
            signal, warning = names.find_signal(conditions.target, self._species)
        except ValueError as error:
            raise InputError(f"{case.where}: {error}") from None
        if warning:
            self.warnings[conditions.tag] = warning
        amounts /= self._masses if conditions.by_mass else 1.0
        self.cases[conditions.tag] = conditions, amounts / amounts.sum(), signal
        self._places.setdefault(conditions.tag, Path(case.where).name)

    def _start(self, tag: float) -> Start:
        """What a point's own conditions put in the reactor, and what is watched there."""
        amounts, watched = self._mixtures.ingredients, [signal for signal, _ in self._wanted]
        if tag != NO_CASE:
            amounts, watched = self.cases[tag][1], [*watched, self.cases[tag][2]]
        return frozenset([*itertools.compress(self._species, amounts), *watched])

    def _compile(self, gas: Any) -> None:
        network = Network(gas)
        engine = functools.cache(lambda part: CompiledEngine(gas, part, self._changes))
        designed = [NO_CASE] if self._mixtures.ingredients.any() else []
        for start in set(map(self._start, [*designed, *self.cases])):
            self._compiled[start] = engine(network.reached_from(start))
        # Lanes stand empty as a task ends, so cheap reactors go in large tasks.
        reactions = max((len(e.tables.reactions) for e in self._compiled.values()), default=1)
        fewest, most = (
            max(_FEWEST_COMPILED, work // reactions // _BATCH * _BATCH) for work in _WORK_IN_TASK
        )
        self.task_sizes, self.tasks_wanted = (fewest, most), _COMPILED_TASKS

    def _choose_engine(self, spec: IgnitionModel, gas: Any) -> None:
        obstacle = unsupported(gas)
        driven = any(conditions.driven for conditions, _, _ in self.cases.values())
        if spec.engine == "compiled" and (obstacle or driven):
            cause = obstacle or "some points have a pressure rise or a volume history"
            raise KeyProblem("model.engine", f'it cannot be compiled: {cause}. Use "auto".')
        compiled = spec.engine != "cantera" and not obstacle
        self.task_sizes = (1, 16)
        if compiled:
            self._compile(gas)
        if obstacle:
            self.notes.append(f"The engine falls back to Cantera, because {obstacle}.")
        else:
            self.notes.append(f"The engine is {'compiled' if compiled else 'Cantera'}.")
        if compiled and driven:
            self.notes.append(
                "Points with a pressure rise or a volume history fall back to Cantera."
            )

    def _cantera(self) -> Any:
        """One for each thread, since a gas has state."""
        from hpcoed.models.kinetics.cantera.engine import CanteraEngine

        if threading.get_ident() not in self._engines:
            self._engines[threading.get_ident()] = CanteraEngine(self._mechanism, self._changes)
        return self._engines[threading.get_ident()]

    def _alike(self, tag: float) -> tuple[Any, ...]:
        """Points that agree in this can share a batch."""
        if tag == NO_CASE:
            return ()
        conditions, _, signal = self.cases[tag]
        return (signal, conditions.definition, self._start(tag), tag if conditions.driven else None)

    def reactors(self, points: Points) -> tuple[Reactors, Conditions | None]:
        """The reactors of points that are alike, and their moving wall if they have one."""
        si = points.inputs * self._input_scales[0] + self._input_scales[1]
        parameters, wanted, drive = si[:, : len(self._changes)], self._wanted, None
        if points.experiments.from_files[0]:
            cases = [self.cases[tag] for tag in points.experiments.case.tolist()]
            first, _, signal = cases[0]
            temperature = np.array([case[0].temperature for case in cases])
            pressure = np.array([case[0].pressure for case in cases])
            fractions = np.array([case[1] for case in cases])
            own = (signal, _FEATURES[first.definition])
            wanted = [own if delay else w for w, delay in zip(wanted, self._delays, strict=True)]
            drive = first if first.driven else None
            constant_pressure = self._reactor == "constant-pressure" and not drive
        else:
            temperature, pressure, fractions = self._mixtures(si[:, len(self._changes) :])
            constant_pressure = self._reactor != "constant-volume"
        state = temperature, pressure, fractions, parameters
        return Reactors(*state, constant_pressure, tuple(wanted), self._end_time), drive

    def impossible(self, experiments: Experiments) -> Array:
        factor, offset = self._input_scales[:, len(self._changes) :]
        designed = ~experiments.from_files
        if designed.any():
            self._mixtures.require_complete()
        return designed & self._mixtures.impossible(experiments.settings * factor + offset)

    def _solve_alike(self, points: Points) -> Solved:
        reactors, drive = self.reactors(points)
        values, status = (
            np.full((len(points), len(self.outputs)), np.nan),
            np.full(len(points), FAILED),
        )
        if self._compiled and not drive:
            values, status, _ = self._compiled[self._start(points.experiments.case[0])].solve(
                reactors
            )
        failures = {}
        for row in np.flatnonzero((status != IGNITED) | np.isnan(values).any(1)).tolist():
            if status[row] != NOT_IGNITED:
                from hpcoed.models.kinetics.cantera.engine import read_observables

                try:
                    trace = self._cantera().trace(reactors, row, drive)
                except PointFailed as failure:
                    failures[row] = str(failure)
                    continue
                status[row] = IGNITED if trace.ignited else NOT_IGNITED
                values[row] = read_observables(trace, reactors.wanted) if trace.ignited else np.nan
            if status[row] == NOT_IGNITED:
                failures[row] = (
                    f"it does not ignite and burn out in {self._end_time:g} s (model.max_time)"
                )
            elif np.isnan(values[row]).any():
                k = int(np.isnan(values[row]).argmax())
                signal = reactors.wanted[k][0]
                failures[row] = f"'{self.outputs[k]}' is undefined: {signal} has no such peak"
        return Solved((values - self._output_scales[1]) / self._output_scales[0], failures, {})

    def attempt(self, points: Points, extras: bool) -> Solved:
        if not points.experiments.from_files.any():
            return self._solve_alike(points)
        groups: dict[tuple[Any, ...], list[int]] = {}
        alike = functools.cache(self._alike)
        for row, tag in enumerate(points.experiments.case.tolist()):
            groups.setdefault(alike(tag), []).append(row)
        solved = Solved.blank(len(points), len(self.outputs))
        for rows in groups.values():
            solved.merge(rows, self._solve_alike(points[rows]))
        return solved

    def describe(self, point: Points) -> str:
        if not point.experiments.from_files[0]:
            return super().describe(point)
        rates = zip(self.inputs, point.parameters[0].tolist(), strict=False)
        listed = [f"{name} = {value:.10g}" for name, value in rates]
        return ", ".join([self._places[point.experiments.case[0]], *listed])

    def history(self, point: Points) -> tuple[list[str], Array]:
        """Time, temperature, and the watched and most plentiful species, as named columns."""
        reactors, drive = self.reactors(point)
        every = tuple((signal, 0) for signal in ["temperature", *self._species])
        trace = self._cantera().trace(replace(reactors, wanted=every), 0, drive)
        changing = sorted(self._species, key=lambda name: -np.ptp(trace.signals[name]))
        watched = [signal for signal, _ in reactors.wanted if signal in self._species]
        shown = ["temperature", *list(dict.fromkeys(watched + changing))[:_MOST_SHOWN]]
        return ["time", *shown], np.column_stack([trace.time, *map(trace.signals.get, shown)])
