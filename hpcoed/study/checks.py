"""Checks between the tables of a study. Defaults that depend on other tables are filled in here."""

import contextlib
from collections.abc import Collection, Iterator
from typing import TYPE_CHECKING, Any

from hpcoed.errors import KeyProblem, suggest
from hpcoed.study.schema.parameters import NormalPrior, Prior

if TYPE_CHECKING:
    from hpcoed.study.study_file import StudyFile

_LEAST_EIGENVALUE = 1e-10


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


def named_variables(study: "StudyFile") -> Iterator[tuple[str, str, Any]]:
    for table in ("parameters", "design", "observables"):
        for name, variable in getattr(study, table).items():
            yield f"{table}.{name}", name, variable


def _check_names(study: "StudyFile") -> None:
    seen: dict[str, str] = {}
    for key, name, _ in named_variables(study):
        if not name or name != name.strip() or not name.isprintable():
            raise KeyProblem(key, "a name must be visible text, without outer spaces. Rename it.")
        if seen.setdefault(name, key) != key:
            raise KeyProblem(key, f"the name is already that of {seen[name]}. Rename one.")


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
                if truncated or (prior and prior.kind not in ("normal", "lognormal")):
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


def _check_course(study: "StudyFile") -> None:
    times = [name for name, variable in study.design.items() if variable.samples]
    if len(times) > 1:
        raise KeyProblem(
            f"design.{times[1]}", f"design.{times[0]} has the run's times. Keep one such list."
        )
    for name, observable in study.observables.items():
        possible = bool(times) and observable.feature in (None, "value")
        if observable.series and not possible:
            fix = 'Give a design variable count or at, and a reactor feature = "value".'
            raise KeyProblem(f"observables.{name}.series", f"it has no times. {fix}")
        if times and observable.series is None:
            observable.series = possible
    for a, b, _ in study.correlations.observables:
        if study.observables[a].series != study.observables[b].series:
            raise KeyProblem(
                "correlations.observables",
                f"only one of '{a}' and '{b}' is a series. Drop the pair.",
            )


def _can_be_negative(prior: Prior) -> bool:
    low = getattr(prior, "low", 0)
    return low is None or low < 0


def _check_errors(study: "StudyFile") -> None:
    paired = {name for pair in study.correlations.observables for name in pair[:2]}
    for name, observable in study.observables.items():
        key, noise, readable = f"observables.{name}", observable.noise, observable.readable
        for unknown in observable.unknowns:
            require_known(f"{key}.noise", unknown, study.parameters, "a number or a parameter")
            if _can_be_negative(study.parameters[unknown].prior):
                cause = (
                    f"it is a size of {key}'s noise, and can be negative. "
                    "Give it low = 0, or a lognormal prior."
                )
                raise KeyProblem(f"parameters.{unknown}.prior", cause)
        if (readable or (noise and (noise.dof or noise.counts))) and (
            observable.discrepancy or name in paired
        ):
            cause = (
                "a discrepancy or a correlation needs Gaussian noise. "
                "Remove it, or dof, counts and readable."
            )
            raise KeyProblem(key, cause)
        for variable in observable.discrepancy.length if observable.discrepancy else ():
            require_known(f"{key}.discrepancy.length", variable, study.design, "a design variable")
        if readable and noise and noise.log and readable.high is not None and readable.high <= 0:
            raise KeyProblem(f"{key}.readable", "the noise is logarithmic. Make high positive.")
        if observable.read and study.model.kind != "command" and not study.role:
            raise KeyProblem(
                f"{key}.read", 'only a model of kind "command" has this key. Remove it.'
            )


def _check_rivals(study: "StudyFile") -> None:
    for name in study.rivals or ():
        if not name.strip() or not name.isprintable() or set(name) & set("/\\.") or len(name) > 60:
            raise KeyProblem(
                f"rivals.{name}",
                "it names a folder. Use up to 60 characters, with no dot or slash.",
            )
        if study.model.max_solves:
            raise KeyProblem(
                "model.max_solves", "it cannot be shared among rivals. Set the steps' own sizes."
            )


def check_variables(study: "StudyFile") -> None:
    _check_rivals(study)
    _check_names(study)
    _check_correlations(study)
    _check_course(study)
    _check_errors(study)
