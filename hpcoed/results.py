"""A run's folder, opened from Python."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from hpcoed.errors import InputError, suggest
from hpcoed.numerics import Array
from hpcoed.numerics.chaos.expansion import Expansion
from hpcoed.problem.sources import Polynomial
from hpcoed.problem.variables import Variables
from hpcoed.storage.lock import read_summary
from hpcoed.storage.outputs import StepResult, read_results
from hpcoed.study.courses import written_out
from hpcoed.study.study_file import StudyFile

if TYPE_CHECKING:
    from hpcoed.bench import Policy

_MOMENT_POINTS = 2**15
_ROUNDING = 1e-4  # in ξ


class Surrogate:
    """A surrogate step's polynomial, called like a Python model: `surrogate(theta=..., d=...)`."""

    def __init__(self, polynomial: Polynomial, experiment: int | None) -> None:
        self._polynomial, variables = polynomial, polynomial.variables
        self.observables: list[str] = polynomial.observables
        self.inputs: list[str] = [*variables.parameters, *variables.design]
        self._expansion = polynomial.expansion
        if polynomial.fixed is not None:
            count, self.inputs = len(polynomial.fixed), variables.parameters
            if experiment not in range(count) and (experiment is not None or count > 1):
                raise InputError(f"'{polynomial.name}' needs experiment=0 to {count - 1}.")
            self._expansion = polynomial.at(polynomial.fixed[[experiment or 0]], self.observables)

    def _standard(self, inputs: dict[str, Any]) -> tuple[Array, Array, tuple[int, ...]]:
        if inputs.keys() != set(self.inputs):
            raise InputError(f"The surrogate takes exactly {', '.join(self.inputs)}.")
        columns = np.broadcast_arrays(*(np.asarray(inputs[name], float) for name in self.inputs))
        values = np.column_stack([column.ravel() for column in columns])
        coordinates = self._polynomial.coordinates
        xi, space = coordinates.standard(values), coordinates.space
        outside = np.argwhere(~((xi >= space.low - _ROUNDING) & (xi <= space.high + _ROUNDING)))
        if len(outside):
            row, k = outside[0]
            raise InputError(
                f"{self.inputs[k]} = {values[row, k]:g} is outside the surrogate's range."
            )
        return values, xi, columns[0].shape

    def __call__(self, /, **inputs: Any) -> dict[str, Array]:
        _, xi, shape = self._standard(inputs)
        outputs = zip(self.observables, self._expansion(xi).T, strict=True)
        return {name: values.reshape(shape) for name, values in outputs}

    def _by_name(self, table: Array) -> dict[str, dict[str, Any]]:
        return {
            name: dict(zip(self.inputs, row, strict=True))
            for name, row in zip(self.observables, table, strict=True)
        }

    def gradient(self, /, **inputs: Any) -> dict[str, dict[str, Array]]:
        """`[observable][input]`, in the study's units."""
        values, xi, shape = self._standard(inputs)
        slopes = self._expansion.gradient(xi) @ self._polynomial.coordinates.standard_slopes(values)
        return self._by_name(np.moveaxis(slopes, 0, -1).reshape(*slopes.shape[1:], *shape))

    def _moments(self, which: int) -> dict[str, float]:
        """Exact from the coefficients, or by Sobol points where those are a logarithm's."""
        from hpcoed.numerics.sampling import sobol

        expansion: Expansion = self._expansion
        moments = expansion.moments()[which]
        if expansion.logarithmic.any():
            space = self._polynomial.coordinates.space
            values = expansion(space.quantile(sobol(("moments",), _MOMENT_POINTS, space.size)[0]))
            moments = np.where(
                expansion.logarithmic, (values.mean(0), values.var(0))[which], moments
            )
        return dict(zip(self.observables, moments.tolist(), strict=True))

    def mean(self) -> dict[str, float]:
        """Over the priors, and uniformly over the design variables."""
        return self._moments(0)

    def variance(self) -> dict[str, float]:
        return self._moments(1)

    def sobol(self, total: bool = False) -> dict[str, dict[str, float]]:
        """First-order or total indices, `[observable][input]`; of the logarithm, if fitted."""
        return self._by_name(self._expansion.sobol_indices()[total].tolist())


class StoredRun:
    """All that a run's folder holds, for the report. `Run` is its public face."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.summary = folder, read_summary(folder)
        self.study, self.results = read_results(folder / "results.h5")
        self.checked = written_out(StudyFile.model_validate(self.study))
        self.variables = Variables(self.checked)

    def result(self, step: str, kind: str | None = None) -> StepResult:
        steps = self.study["steps"]
        known = [
            s["name"] for s in steps if s["name"] in self.results and kind in (None, s["kind"])
        ]
        if step not in known:
            what = f"finished {kind} step" if kind else "finished step"
            raise InputError(f"{self.folder}: there is no {what} '{step}'. {suggest(step, known)}")
        return self.results[step]


class Run:
    """`summary` is `summary.json`, and `steps` its results; `study` has every default filled in."""

    def __init__(self, folder: Path) -> None:
        self._stored = StoredRun(folder)
        self._function: Callable[..., Any] | None = None
        self.folder = folder
        self.summary: dict[str, Any] = self._stored.summary
        self.status: str = self.summary["status"]
        self.steps: dict[str, Any] = self.summary["steps"]
        self.study: dict[str, Any] = self._stored.study

    def table(self, step: str, name: str) -> dict[str, Any]:
        """One of a step's tables by column, with the rows' names under "label" if it has any."""
        tables = self._stored.result(step).tables
        if name not in tables:
            raise InputError(f"Step '{step}' has no table '{name}'. {suggest(name, tables)}")
        labels = {tables[name].label_heading: tables[name].labels} if tables[name].labels else {}
        numbers = {column: tables[name][column] for column in tables[name].columns}
        return (
            labels
            | numbers
            | {column: tables[name].as_text(column) for column in tables[name].words}
        )

    def surrogate(self, step: str, experiment: int | None = None) -> Surrogate:
        """If built `at` several experiments, `experiment` is a row of its "experiments" table."""
        if "rivals" in self._stored.result(step, "surrogate").summary:
            raise InputError(
                f"'{step}' has a surrogate for each rival. Run that rival as a study of its own."
            )
        return Surrogate(
            Polynomial(step, self._stored.variables, self._stored.result(step, "surrogate")),
            experiment,
        )

    def chains(self, step: str, rival: str | None = None) -> dict[str, Array]:
        """Each parameter's samples after burn-in, as (chain, draw)."""
        self._stored.result(step, "infer")
        return self.table(step, f"{rival}/chains" if rival else "chains")

    def policy(self, step: str, function: Callable[..., Any] | None = None) -> "Policy":
        """`function` is the study's model, if that was a callable."""
        from hpcoed.bench import Policy

        return Policy(self._stored, step, function or self._function)

    def to_arviz(self, step: str) -> Any:
        import arviz

        posterior = {"posterior": self.chains(step)}
        before_version_1 = arviz.__version__.startswith("0.")
        return arviz.from_dict(**posterior) if before_version_1 else arviz.from_dict(posterior)


def load(folder: str | Path) -> Run:
    """Open a finished or stopped run."""
    return Run(Path(folder))
