"""Checks between the tables of a study. Defaults that depend on other tables are filled in here."""

import contextlib
import math
from collections.abc import Collection, Iterator
from typing import TYPE_CHECKING, Any

from hpcoed.errors import KeyProblem, suggest
from hpcoed.study import units
from hpcoed.study.schema import IgnitionModel, NormalPrior, Parameter, UniformPrior

if TYPE_CHECKING:
    from hpcoed.study.study_file import StudyFile

_IGNITION_KEYS = ("reaction", "quantity", "limit", "signal", "feature", "definition")
_LEAST_PASCALS, _MOST_LN_A = 500, 15
_LEAST_EIGENVALUE = 1e-10
_LEAST_EA, _MOST_EA = 2e5, 5e9  # J/kmol


@contextlib.contextmanager
def at_key(key: str) -> Iterator[None]:
    """Blame a ValueError on this key."""
    try:
        yield
    except ValueError as error:
        raise KeyProblem(key, str(error)) from None


@contextlib.contextmanager
def within(role: str) -> Iterator[None]:
    """Blame a variant's problem on the table that makes it one."""
    try:
        yield
    except KeyProblem as problem:
        key, cause = problem.args
        raise KeyProblem(f"{role}.{key}" if role else key, cause) from None


def require_known(key: str, name: str, known: Collection[str], what: str) -> None:
    if name not in known:
        raise KeyProblem(key, f"'{name}' is not {what}. {suggest(name, known)}")


def _variables(study: "StudyFile") -> Iterator[tuple[str, str, Any]]:
    for table in ("parameters", "design", "observables"):
        for name, variable in getattr(study, table).items():
            yield f"{table}.{name}", name, variable


def _check_names(study: "StudyFile") -> None:
    seen: dict[str, str] = {}
    for key, name, _ in _variables(study):
        if not name or name != name.strip() or not name.isprintable():
            raise KeyProblem(key, "a name must be visible text, without outer spaces. Rename it.")
        if seen.setdefault(name, key) != key:
            raise KeyProblem(key, f"the name is already that of {seen[name]}. Rename one.")


def _check_size(key: str, parameter: Parameter) -> None:
    """A prior in the wrong unit would still run, and give a wrong answer."""
    prior = parameter.prior
    if isinstance(prior, UniformPrior):
        ends = prior.low, prior.high
    elif isinstance(prior, NormalPrior):
        ends = prior.mean - prior.sd, prior.mean + prior.sd
    else:
        ends = math.exp(prior.mu - prior.sigma), math.exp(prior.mu + prior.sigma)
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
    for key, name, variable in _variables(study):
        needed = ["quantity", "reaction"] if name in study.parameters else ["quantity"]
        if name in study.observables:
            needed = ["feature"] if variable.feature == "ignition_delay" else ["feature", "signal"]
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
    designed: dict[str, str] = {}
    for name, variable in study.design.items():
        key, quantity = f"design.{name}", str(variable.quantity)
        if designed.setdefault(quantity, name) != name:
            raise KeyProblem(key, f"design.{designed[quantity]} is the {quantity}. Remove one.")
        if getattr(model, quantity) is not None:
            raise KeyProblem(f"model.{quantity}", f"{key} designs it as well. Remove one.")
        factor, offset = units.scale(variable.unit, variable.dimension)
        low = (variable.range[0] - variable.tolerance) * factor + offset
        high = (variable.range[1] + variable.tolerance) * factor + offset
        if quantity == "dilution" and not 0 <= low < high < 1:
            raise KeyProblem(
                key, "dilution is the diluent's mole fraction. Keep it from 0 to below 1."
            )
        if quantity != "dilution" and low <= 0:
            raise KeyProblem(key, f"the {quantity} must stay above zero. Raise low.")


def _check_correlations(study: "StudyFile") -> None:
    for table in ("parameters", "observables"):
        key, pairs = f"correlations.{table}", getattr(study.correlations, table)
        seen = set()
        for a, b, _ in pairs:
            for name in (a, b):
                require_known(key, name, getattr(study, table), f"among the {table}")
                prior = study.parameters[name].prior if table == "parameters" else None
                truncated = (
                    isinstance(prior, NormalPrior) and (prior.low, prior.high) != (None,) * 2
                )
                if truncated or isinstance(prior, UniformPrior):
                    raise KeyProblem(
                        key, f"'{name}' is bounded. Correlate only (log)normal priors."
                    )
            if a == b or frozenset((a, b)) in seen:
                raise KeyProblem(key, f"'{a}' and '{b}' are not a new pair. List each pair once.")
            seen.add(frozenset((a, b)))
        if pairs and not _can_hold(pairs):
            raise KeyProblem(
                key, "these cannot hold together (not positive definite). Weaken some."
            )


def _can_hold(pairs: list[tuple[str, str, float]]) -> bool:
    import numpy as np

    place = {name: k for k, name in enumerate({name for pair in pairs for name in pair[:2]})}
    matrix = np.eye(len(place))
    for a, b, value in pairs:
        matrix[place[a], place[b]] = matrix[place[b], place[a]] = value
    return bool(np.linalg.eigvalsh(matrix)[0] >= _LEAST_EIGENVALUE)


def check_variables(study: "StudyFile") -> None:
    _check_names(study)
    _check_correlations(study)
    if isinstance(study.model, IgnitionModel):
        _check_ignition_variables(study)
        _check_conditions(study, study.model)
        return
    for key, name, variable in _variables(study):
        for field in _IGNITION_KEYS:
            if getattr(variable, field, None) is not None:
                raise KeyProblem(
                    f"{key}.{field}", "only an ignition model has this key. Remove it."
                )
        if name in study.observables:
            variable.fit = variable.fit or "linear"
