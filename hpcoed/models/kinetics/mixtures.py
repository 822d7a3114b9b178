"""The initial state of a designed experiment."""

from typing import Any

import numpy as np

from hpcoed.errors import KeyProblem
from hpcoed.models.kinetics.mechanism import names
from hpcoed.numerics import Array
from hpcoed.study import units
from hpcoed.study.checks import at_key
from hpcoed.study.schema.design import DIMENSION_OF
from hpcoed.study.schema.models import IgnitionModel
from hpcoed.study.study_file import StudyFile

_OXYGEN_NEEDED = {"C": 2.0, "H": 0.5, "S": 2.0, "O": -1.0}  # atoms, to burn completely


def oxygen_demands(gas: Any) -> Array:
    """Of each species; positive for a fuel."""
    atoms = (species.composition.items() for species in gas.species())
    return np.array(
        [sum(_OXYGEN_NEEDED.get(element, 0) * n for element, n in each) for each in atoms]
    )


class Mixtures:
    def __init__(self, study: StudyFile, spec: IgnitionModel, gas: Any) -> None:
        self._designed = [str(variable.quantity) for variable in study.design.values()]
        self._fixed = {"dilution": spec.dilution or 0.0}
        for name in ("temperature", "pressure", "equivalence_ratio", "pressure_rise"):
            if given := getattr(spec, name):
                self._fixed[name] = units.quantity(given, DIMENSION_OF.get(name, "number"))
        for name in ("time", "residence_time"):
            if given := getattr(spec, name):
                self._fixed[name] = units.duration(given)
        diluted = spec.dilution or "dilution" in self._designed
        if spec.diluent and not diluted and spec.dilution is None:
            raise KeyProblem("model.diluent", "nothing says how much. Set or design the dilution.")
        if diluted:
            spec.diluent = spec.diluent or "N2"
        self._streams = {"diluent": np.zeros(gas.n_species)}
        for role in ("fuel", "oxidizer", "diluent", "mixture"):
            if getattr(spec, role):
                with at_key(f"model.{role}"):
                    self._streams[role] = names.mixture(getattr(spec, role), gas.species_names)
        demand = oxygen_demands(gas)
        self._demands = {role: float(stream @ demand) for role, stream in self._streams.items()}
        if self._demands.get("fuel", 1) <= 0:
            raise KeyProblem("model.fuel", "it needs no oxygen to burn. Name a fuel.")
        if self._demands.get("oxidizer", -1) >= 0:
            raise KeyProblem("model.oxidizer", "it has no oxygen to give. Name an oxidizer.")

    @property
    def identity(self) -> list[Any]:
        """All that the initial state depends on, beside the design variables."""
        return [self._fixed, {role: stream.tolist() for role, stream in self._streams.items()}]

    @property
    def ingredients(self) -> Array:
        """Which species an experiment may start with."""
        return np.any([*self._streams.values()], axis=0)

    @property
    def main_stream(self) -> Array:
        return self._streams.get("mixture", self._streams.get("fuel", self._streams["diluent"]))

    def has(self, condition: str) -> bool:
        return condition in (*self._streams, *self._fixed, *self._designed)

    def require(self, *conditions: str) -> None:
        """Only a study whose conditions all come from files can do without these."""
        made_of = () if self.has("mixture") else ("fuel", "oxidizer", "equivalence_ratio")
        for name in (*made_of[:2], "temperature", "pressure", *made_of[2:], *conditions):
            if not self.has(name):
                fix = "Add it" if name in ("fuel", "oxidizer") else "Add it, or design it"
                raise KeyProblem(f"model.{name}", f"the experiments need this key. {fix}.")

    def impossible(self, design: Array) -> Array:
        """The rows, in SI units, that describe no gas."""
        may_be_zero = np.isin(self._designed, ["dilution", "time", "pressure_rise"])
        dilution = np.isin(self._designed, ["dilution"])
        wrong = np.where(may_be_zero, design < 0, design <= 0) | (dilution & (design >= 1))
        return np.asarray(wrong.any(1))

    def conditions(self, design: Array) -> dict[str, Array]:
        """Each by its name, from the design variables in SI units."""
        value = {name: np.full(len(design), fixed) for name, fixed in self._fixed.items()}
        return value | dict(zip(self._designed, design.T, strict=True))

    def fractions(self, conditions: dict[str, Array]) -> Array:
        if self.has("mixture"):
            reactants = self._streams["mixture"]
        else:
            ratio = conditions["equivalence_ratio"][:, None]
            fuel = ratio * -self._demands["oxidizer"] / self._demands["fuel"]
            reactants = (fuel * self._streams["fuel"] + self._streams["oxidizer"]) / (fuel + 1)
        dilution = conditions["dilution"][:, None]
        return (1 - dilution) * reactants + dilution * self._streams["diluent"]
