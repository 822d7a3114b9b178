"""A finished policy step, asked for the next experiment."""

import numbers
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from hpcoed.errors import InputError, KeyProblem
from hpcoed.models.build import build_model
from hpcoed.problem.campaigns import Campaign, Result
from hpcoed.problem.measurements import check_data
from hpcoed.problem.solves import Solver
from hpcoed.problem.sources import Polynomial, Source
from hpcoed.study.readers.data import read_file
from hpcoed.study.readers.spreadsheet import NoRows
from hpcoed.study.readers.table import Data

if TYPE_CHECKING:
    from hpcoed.results import StoredRun


def _source(run: "StoredRun", using: str, function: Callable[..., Any] | None) -> Source:
    if using != "model":
        return Polynomial(using, run.variables, run.result(using))
    study, name = run.checked, getattr(run.checked.model, "function", "")
    if name.startswith("callable "):
        if function is None:
            raise InputError(
                f"{run.folder}: its model was a callable. Pass it: policy(STEP, function)."
            )
        study.callables[name] = function
    try:
        return Solver(
            build_model(study, Path(run.summary["run"]["study_folder"]), []), None, pooled=False
        )
    except KeyProblem as problem:
        raise InputError(f"{run.folder}: the study's model cannot be loaded: {problem}") from None


class Policy:
    """`next` gives the same answer for the same history, whenever it is asked."""

    def __init__(
        self, run: "StoredRun", name: str, function: Callable[..., Any] | None = None
    ) -> None:
        self._result = run.result(name, "policy")
        self._study = run.checked
        self._variables = run.variables
        self._step = step = run.checked.step(name)
        self.rounds: int = step.rounds
        chains = run.result(step.prior).tables["coordinates"].values if step.prior else None
        self._campaign = Campaign(
            run.checked, run.variables, step, _source(run, step.using, function), chains
        )

    def _values(self, where: str, row: Mapping[str, Any]) -> list[float]:
        written, values = self._study.written, list[float]()
        for name, variable in written.design.items():
            given = np.asarray(row[name]).tolist() if name in row else variable.at
            if (
                cause := "it has no value. Give it one."
                if given is None
                else variable.objection(given)
            ):
                raise InputError(f"{where}, {name}: {cause}")
        times = next((row.get(name, v.at) for name, v in written.design.items() if v.samples), [0])
        for name in dict.fromkeys(map(self._study.written_name, self._step.observables)):
            count = len(times) if written.observables[name].series else 1
            own = [np.nan] * count if row.get(name) is None else np.ravel(row[name]).tolist()
            if len(own) != count or not all(isinstance(value, numbers.Real) for value in own):
                raise InputError(
                    f"{where}, {name}: {row[name]!r:.60} is not {count} of numbers. Correct it."
                )
            values += [own[n] for n in np.argsort(times, kind="stable")] if count > 1 else own
        if np.isnan(values).all():
            raise InputError(
                f"{where}: it has no result. Give one of {list(written.observables)[:20]}."
            )
        return values

    def _as_data(self, history: Sequence[Mapping[str, Any]]) -> Data:
        measured = np.full((len(history), len(self._study.observables)), np.nan)
        for n, row in enumerate(history):
            measured[n, self._variables.columns(self._step.observables)] = self._values(
                f"history, round {n + 1}", row
            )
        rounds = np.arange(1, len(history) + 1)
        none = np.zeros(measured.shape, np.int8)
        lines = np.broadcast_to(rounds[:, None], measured.shape)
        return Data(
            None,
            self._variables.experiments(history),
            measured,
            none,
            none,
            lines,
            0 * rounds,
            [(Path("history"), "round")],
        )

    def _advise(self, data: Data | None) -> tuple[dict[str, Any] | None, list[str]]:
        """The next experiment, and any warnings."""
        if data is None:
            return dict(self._result.summary["first"]), []
        step, variables, campaign = self._step, self._variables, self._campaign
        if len(data.experiments) > self.rounds:
            cause = (
                f"there are {len(data.experiments)} experiments, and '{step.name}' plans "
                f"{self.rounds} rounds"
            )
            raise InputError(f"{data.files[0][0]}: {cause}. Raise rounds, and run the study again.")
        check_data(self._study, variables, step.observables, data)
        if step.using != "model":
            variables.require_covered(step.using, None, data.experiments, data.where)
        columns = variables.columns(step.observables)
        parts = data.experiments.settings, data.measured[:, columns], data.beyond[:, columns]
        history = list(map(Result, *parts))
        with np.errstate(all="ignore"):
            said = [
                f"{data.where(n)}: the model cannot explain this result, so it is left out. "
                "Check it, and the model."
                for n in campaign.belief(history)[1]
            ]
            if len(history) == self.rounds:
                return None, data.notes + said
            setting = campaign.choose(
                history, self._result.summary["strategy"], self._result.tables["plan"].values
            )
        costs = campaign.rules.costs(np.vstack([variables.in_unit_box(data.experiments), setting]))
        if costs.sum() > campaign.rules.budget:
            said.append(
                "The experiments so far leave too little of max_cost. "
                "This is the cheapest in reach."
            )
        return variables.as_design(variables.experiments_at(setting[None]))[0], data.notes + said

    def next(self, history: Sequence[Mapping[str, Any]] = ()) -> dict[str, Any] | None:
        """From a dict of settings and readings for each round done. None after the last."""
        experiment, said = self._advise(self._as_data(history) if len(history) else None)
        for text in said:
            warnings.warn(text, stacklevel=2)
        return experiment


def next_from_file(policy: Policy, path: Path | None) -> tuple[dict[str, Any] | None, list[str]]:
    try:
        return policy._advise(read_file(policy._study, policy._step, path) if path else None)
    except NoRows:
        return policy._advise(None)
