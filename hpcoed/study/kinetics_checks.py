"""What a study of a mechanism must say, and the slips of units that it must not make."""

import math
from typing import TYPE_CHECKING

from hpcoed.errors import KeyProblem
from hpcoed.study import units
from hpcoed.study.checks import at_key, named_variables
from hpcoed.study.schema.models import IgnitionModel
from hpcoed.study.schema.parameters import Parameter

if TYPE_CHECKING:
    from hpcoed.study.study_file import StudyFile

_KEYS = ("reaction", "quantity", "limit", "signal", "feature", "definition")
_LEAST_PASCALS, _MOST_LN_A = 500, 15
_LEAST_EA, _MOST_EA = 2e5, 5e9  # J/kmol


def _check_size(key: str, parameter: Parameter) -> None:
    """A prior in the wrong unit would still run, and give a wrong answer."""
    prior = parameter.prior
    if prior.kind == "normal":
        ends = prior.mean - prior.sd, prior.mean + prior.sd
    elif prior.kind == "lognormal":
        ends = math.exp(prior.mu - prior.sigma), math.exp(prior.mu + prior.sigma)
    elif prior.kind == "gamma":
        ends = 0, 2 * prior.shape * prior.scale
    else:
        ends = prior.low, prior.high
    if parameter.quantity == "ln_A" and sum(ends) / 2 > _MOST_LN_A:
        raise KeyProblem(f"{key}.prior", "ln_A is ln(A / nominal A). Centre its prior near 0.")
    if parameter.quantity == "Ea":
        size = max(map(abs, ends)) * units.scale(parameter.unit, parameter.dimension)[0]
        if size > _MOST_EA:
            raise KeyProblem(f"{key}.prior", "no bond is this strong. Check it against its unit.")
        if size < _LEAST_EA and not parameter.unit:
            cause = 'these are J/kmol, next to nothing. Add unit = "cal/mol", "J/kmol" or another.'
            raise KeyProblem(key, cause)


def _check_ignition_variables(study: "StudyFile") -> None:
    sizes = study.noise_parameters
    for key, name, variable in named_variables(study):
        if name in sizes and variable.reaction is None and variable.quantity is None:
            continue
        needed = ["quantity", "reaction"] if name in study.parameters else ["quantity"]
        if name in study.observables:
            whole = variable.feature in ("ignition_delay", "burning_velocity", "measured")
            needed = ["feature"] if whole else ["feature", "signal"]
            variable.fit = variable.fit or "log"
            if variable.definition and variable.feature != "ignition_delay":
                raise KeyProblem(f"{key}.definition", 'it needs feature = "ignition_delay".')
        for field in needed:
            if getattr(variable, field) is None:
                raise KeyProblem(f"{key}.{field}", "an ignition model needs this key. Add it.")
        with at_key(f"{key}.unit"):
            units.scale(variable.unit, variable.dimension)
        pressure = name in study.design and variable.quantity == "pressure"
        if pressure and not variable.unit and variable.high < _LEAST_PASCALS:
            raise KeyProblem(key, 'these are pascals, a near vacuum. Add unit = "atm", or "Pa".')
        if name in study.parameters and any(step.kind != "evaluate" for step in study.steps):
            _check_size(key, variable)
        variable.unit = variable.unit or units.si_unit(variable.dimension) or None


def _check_conditions(study: "StudyFile", model: IgnitionModel) -> None:
    if isinstance(model.pressure, float | int) and model.pressure < _LEAST_PASCALS:
        fix = f'Write "{model.pressure:g} atm", or "{model.pressure:g} Pa".'
        raise KeyProblem("model.pressure", f"these are pascals, a near vacuum. {fix}")
    ratio = any(variable.quantity == "equivalence_ratio" for variable in study.design.values())
    if model.mixture and (model.fuel or model.oxidizer or model.equivalence_ratio or ratio):
        raise KeyProblem(
            "model.mixture", "it stands for fuel, oxidizer and their ratio. Remove it, or them."
        )
    designed: dict[str, str] = {}
    for name, variable in study.design.items():
        key, quantity = f"design.{name}", str(variable.quantity)
        if designed.setdefault(quantity, name) != name:
            raise KeyProblem(key, f"design.{designed[quantity]} is the {quantity}. Remove one.")
        if getattr(model, quantity) is not None:
            raise KeyProblem(f"model.{quantity}", f"{key} designs it as well. Remove one.")
        if variable.samples and (quantity != "time" or model.reactor in ("stirred", "flame")):
            raise KeyProblem(
                key, 'only a closed reactor is sampled, with quantity = "time". Correct it.'
            )
        factor, offset = units.scale(variable.unit, variable.dimension)
        low = (variable.range[0] - variable.tolerance) * factor + offset
        high = (variable.range[1] + variable.tolerance) * factor + offset
        if quantity == "dilution" and not 0 <= low < high < 1:
            raise KeyProblem(
                key, "dilution is the diluent's mole fraction. Keep it from 0 to below 1."
            )
        at_zero = quantity in ("time", "pressure_rise") and min(variable.at or [low]) >= 0
        if quantity != "dilution" and low <= 0 and not at_zero:
            raise KeyProblem(key, f"the {quantity} must stay above zero. Raise low.")


def check_kinetics(study: "StudyFile") -> None:
    if isinstance(study.model, IgnitionModel):
        _check_ignition_variables(study)
        _check_conditions(study, study.model)
        return
    for key, name, variable in named_variables(study):
        for field in _KEYS:
            if getattr(variable, field, None) is not None:
                raise KeyProblem(
                    f"{key}.{field}", "only an ignition model has this key. Remove it."
                )
        if name in study.observables:
            variable.fit = variable.fit or "linear"
