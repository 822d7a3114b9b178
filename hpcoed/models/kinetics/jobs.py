"""From points to the reactors that answer for them."""

import functools
import itertools
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hpcoed.errors import InputError, KeyProblem
from hpcoed.models.kinetics import features, walls
from hpcoed.models.kinetics.engines import Engines, Start
from hpcoed.models.kinetics.mechanism import names
from hpcoed.models.kinetics.mechanism.pruning import Network
from hpcoed.models.kinetics.mixtures import Mixtures, oxygen_demands
from hpcoed.models.kinetics.reactors import (
    CONSTANT_PRESSURE,
    CONSTANT_VOLUME,
    FLAME,
    ISOTHERMAL,
    STIRRED,
    VESSELS,
    Reactors,
    Wall,
)
from hpcoed.numerics import Array
from hpcoed.study import units
from hpcoed.study.checks import at_key
from hpcoed.study.experiments import NO_CASE
from hpcoed.study.readers.cases import Case, Conditions
from hpcoed.study.schema.models import IgnitionModel
from hpcoed.study.schema.observables import Observable
from hpcoed.study.study_file import StudyFile

_FEATURES = {
    "peak_time": features.PEAK_TIME,
    "peak_value": features.PEAK_VALUE,
    "max": features.PEAK_TIME,
    "min": features.TROUGH_TIME,
    "1/2 max": features.HALF_PEAK_TIME,
    "d/dt max": features.STEEPEST_TIME,
    "d/dt max extrapolated": features.TANGENT_TIME,
    "value": features.LAST_VALUE,
    "measured": features.LAST_VALUE,
    "burning_velocity": features.BURNING_VELOCITY,
}
_FLAT = (
    "the {0} does not change in this reactor, so it has no {1}. "
    'Use another signal, or reactor = "constant-volume".'
)
Wanted = tuple[str, int]  # a signal and a feature


class Job(NamedTuple):
    rows: Any  # of the points
    columns: list[int]  # of the outputs, one for each that is wanted
    start: Start
    reactors: Reactors
    clock: Reactors | None = None  # finds the moment from which the reactors' times count


class _Known(NamedTuple):
    """A case, in the mechanism's terms."""

    conditions: Conditions
    fractions: Array
    own: Wanted
    vessel: int
    wall: Wall | None
    start: Start
    clock: Wanted | None
    place: str


class Jobs:
    def __init__(self, study: StudyFile, spec: IgnitionModel, gas: Any, engines: Engines) -> None:
        self._engines = engines
        self._reactor = spec.reactor
        self.end_time = units.duration(spec.max_time)
        self.species = gas.species_names
        self._masses = gas.molecular_weights
        self._demands = oxygen_demands(gas)
        self.network, self.mixtures = Network(gas), Mixtures(study, spec, gas)
        self.warnings: dict[float, str] = {}
        default = "constant-volume" if self.mixtures.has("pressure_rise") else "constant-pressure"
        self.vessel = VESSELS[spec.reactor or default]
        self.cases = dict[float, _Known]()
        self.features = [str(o.feature) for o in study.observables.values()]
        self._keys = [f"observables.{study.written_name(name)}" for name in study.observables]
        self.wanted = list(map(self._find_feature, self._keys, study.observables.values()))
        design = list(study.design)
        self._timed: dict[int | None, list[int]] = {}  # by the design variable that is their time
        for k, name in enumerate(study.observables):
            if self.features[k] == "value":
                time = study.time_of(name)
                self._timed.setdefault(design.index(time) if time else None, []).append(k)
        self._untimed = [k for k, f in enumerate(self.features) if f not in ("value", "measured")]
        self._check_fuel(NO_CASE, self.mixtures.main_stream, "The mixture")

    def _find_feature(self, key: str, observable: Observable) -> Wanted:
        with at_key(f"{key}.signal"):
            signal, warning = names.find_signal(observable.signal or "temperature", self.species)
        if warning:
            self.warnings[NO_CASE] = warning
        delay = observable.feature == "ignition_delay"
        kind = (observable.definition or "d/dt max") if delay else str(observable.feature)
        return self._of(signal, _FEATURES[kind], self.mixtures.ingredients)

    def _of(self, signal: str, kind: int, fractions: Array) -> Wanted:
        """A reactant's steepest change is its fall."""
        k = self.species.index(signal) if signal in self.species else None
        reactant = k is not None and fractions[k] > 0 and self._demands[k] != 0
        return signal, features.OF_A_FUEL.get(kind, kind) if reactant else kind

    def _check_fuel(self, tag: float, fractions: Array, subject: str) -> None:
        share = fractions * np.maximum(self._demands, 0)
        for k in np.flatnonzero(share > 0.1 * share.sum()):
            if not self.network.reacts(self.species[k]):
                said = (
                    f"{subject}'s fuel {self.species[k]} cannot react: the mechanism gives it no "
                    "reactions."
                )
                self.warnings[tag] = (
                    f"{self.warnings.get(tag, '')} {said} Use one that does.".strip()
                )

    @staticmethod
    def _is_flat(wanted: Wanted, vessel: int) -> bool:
        held = {
            "pressure": vessel != CONSTANT_VOLUME,
            "temperature": vessel in (ISOTHERMAL, STIRRED),
        }
        return held.get(wanted[0], False) and wanted[1] not in (
            features.LAST_VALUE,
            features.PEAK_VALUE,
            features.BURNING_VELOCITY,
        )

    def require_designable(self) -> None:
        """For experiments that bring no conditions of their own."""
        needed = ["residence_time"] if self.vessel == STIRRED else ["time"] * bool(self._timed)
        self.mixtures.require(*needed)
        if self.mixtures.has("pressure_rise") and self.vessel != CONSTANT_VOLUME:
            raise KeyProblem("model.reactor", 'a pressure rise needs "constant-volume". Set that.')
        only = {STIRRED: "value", FLAME: "burning_velocity"}.get(self.vessel)
        for key, feature, wanted in zip(self._keys, self.features, self.wanted, strict=True):
            if feature != "measured" and (
                feature != only if only else feature == "burning_velocity"
            ):
                fix = f'Use feature = "{only}"' if only else 'Set reactor = "flame"'
                raise KeyProblem(f"{key}.feature", f"this reactor has no {feature}. {fix}.")
            if self._is_flat(wanted, self.vessel):
                raise KeyProblem(f"{key}.signal", _FLAT.format(wanted[0], feature))

    def _start(self, fractions: Array, *watched: str) -> Start:
        own = [signal for signal, _ in self.wanted]
        return frozenset([*itertools.compress(self.species, fractions), *own, *watched])

    @functools.cached_property
    def designed_start(self) -> Start:
        return self._start(self.mixtures.ingredients)

    def add_case(self, case: Case) -> None:
        c, amounts = case.conditions, np.zeros(len(self.species))
        if c.tag in self.cases:
            return
        try:
            for name, amount in (pair for pair in c.composition if pair[1]):
                amounts[self.species.index(names.find_species(name, self.species))] = amount
            signal, warning = names.find_signal(c.target, self.species)
            timer = c.shift and names.find_signal(c.shift.target, self.species)[0]
            amounts /= self._masses if c.by_mass else 1.0
            amounts /= amounts.sum()
            closed = (
                CONSTANT_PRESSURE
                if self._reactor == "constant-pressure" and not c.driven
                else CONSTANT_VOLUME
            )
            vessel = VESSELS.get(c.reactor, closed)
            own = self._of(signal, _FEATURES[c.definition], amounts)
            if self._is_flat(own, vessel):
                raise ValueError(_FLAT.format(signal, "ignition delay"))
        except ValueError as error:
            raise InputError(f"{case.where}: {error}") from None
        if warning:
            self.warnings[c.tag] = warning
        self._check_fuel(c.tag, amounts, f"{Path(case.where).name.rpartition(',')[0]}: the mixture")
        wall, clock = walls.of_history(c) if c.volumes else None, None
        if c.pressure_rise:
            wall = walls.of_rise(
                self._engines.gas, (c.temperature, c.pressure, amounts), c.pressure_rise
            )
        if timer and c.shift:
            clock = self._of(
                timer, features.LEVEL_TIME if c.shift.level else features.STEEPEST_TIME, amounts
            )
        start = self._start(amounts, signal, timer or signal)
        self.cases[c.tag] = _Known(
            c, amounts, own, vessel, wall, start, clock, Path(case.where).name
        )

    def answered(self, tag: float) -> list[int]:
        """The outputs that mean something in this experiment."""
        if tag == NO_CASE:
            return [k for k, feature in enumerate(self.features) if feature != "measured"]
        if self.cases[tag].conditions.is_delay:
            return [
                k for k, f in enumerate(self.features) if f not in ("value", "burning_velocity")
            ]
        return [k for k, feature in enumerate(self.features) if feature == "measured"]

    def _designed(self, rows: Array, parameters: Array, design: Array) -> Iterator[Job]:
        value = self.mixtures.conditions(design)
        state = value["temperature"], value["pressure"], self.mixtures.fractions(value)
        moving = None
        if "pressure_rise" in value:
            keys = list(zip(*state[:2], map(tuple, state[2]), value["pressure_rise"], strict=True))
            made = {key: walls.of_rise(self._engines.gas, key[:3], key[3]) for key in set(keys)}
            moving = _as_objects([made[key] for key in keys])

        def job(columns: list[int], time: Array, timed: bool) -> Job:
            wanted = tuple(self.wanted[k] for k in columns)
            reactors = Reactors(*state, parameters, time, self.vessel, wanted, timed, moving)
            return Job(rows, columns, self.designed_start, reactors)

        if self._untimed:
            yield job(self._untimed, np.full(len(rows), self.end_time), self.vessel == ISOTHERMAL)
        for k, columns in self._timed.items():
            name = "residence_time" if self.vessel == STIRRED else "time"
            yield job(
                columns,
                np.maximum(value[name] if k is None else design[:, k], features.EARLIEST),
                True,
            )

    def _of_cases(self, rows: Array, parameters: Array, cases: list[_Known]) -> Job:
        first, columns = cases[0], self.answered(cases[0].conditions.tag)
        own = [self.features[k] in ("measured", "ignition_delay") for k in columns]
        wanted = tuple(
            first.own if its else self.wanted[k] for k, its in zip(columns, own, strict=True)
        )
        temperature, pressure, time = np.array(
            [(c.temperature, c.pressure, c.time) for c, *_ in cases]
        ).T
        state = temperature, pressure, np.array([case.fractions for case in cases]), parameters
        moving = _as_objects([case.wall for case in cases]) if first.wall else None
        whole = Reactors(
            *state, np.full(len(rows), self.end_time), first.vessel, wanted, False, moving
        )
        if first.conditions.is_delay:
            return Job(rows, columns, first.start, whole)
        if not (first.clock and (shift := first.conditions.shift)):
            return Job(
                rows,
                columns,
                first.start,
                replace(whole, time=np.maximum(time, features.EARLIEST), timed=True),
            )
        clock = replace(whole, wanted=(first.clock,), timed=True, level=shift.level)
        return Job(
            rows, columns, first.start, replace(whole, time=time - shift.time, timed=True), clock
        )

    def __call__(self, parameters: Array, design: Array, tags: Array) -> Iterator[Job]:
        """For points in SI units. Those that are alike share a job."""
        groups: dict[Any, list[int]] = {}
        distinct, which = np.unique(tags, return_inverse=True)
        for n, tag in enumerate(distinct.tolist()):
            known = self.cases.get(tag)
            key = known and (
                known.own,
                known.vessel,
                bool(known.wall),
                known.start,
                known.conditions.shift,
            )
            groups.setdefault(key, []).append(n)
        for key, members in groups.items():
            rows = np.flatnonzero(np.isin(which, members))
            if key is None:
                yield from self._designed(rows, parameters[rows], design[rows])
            elif self.answered(tags[rows[0]]):
                yield self._of_cases(
                    rows, parameters[rows], [self.cases[t] for t in tags[rows].tolist()]
                )


def _as_objects(items: list[Any]) -> Array:
    return np.fromiter(items, object, len(items))
