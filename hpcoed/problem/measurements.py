"""An infer step's data, read or drawn."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from hpcoed.errors import InputError, RunError
from hpcoed.numerics import Array
from hpcoed.numerics.sampling import generator
from hpcoed.problem.context import Context
from hpcoed.problem.noises import in_units
from hpcoed.problem.plan import Plan
from hpcoed.problem.scattered import cross_validated
from hpcoed.problem.variables import Variables
from hpcoed.storage.outputs import Table
from hpcoed.study.experiments import Experiments, Points
from hpcoed.study.readers.cases import VALUE
from hpcoed.study.readers.table import Data
from hpcoed.study.steps.infer import Infer, Synthetic
from hpcoed.study.study_file import StudyFile

_PASSED_ON = ("temperature", "pressure")  # conditions whose uncertainty reaches the delay


@dataclass(frozen=True)
class Measurements:
    experiments: Experiments
    values: Array  # (experiments, the step's observables); NaN where not measured
    stated: Array  # the uncertainty that a file adds to each, on its noise's scale
    beyond: Array  # as in `Data`
    file: Array  # of each, by number
    label: Callable[[int, int], str]  # of a row and a column
    rows: Array  # of the step's `Data`

    def tables(self, context: Context) -> dict[str, Table]:
        """They define the likelihood, for this step and for those that take it as their prior."""
        variables, names = context.variables, context.observables
        more = {"beyond": self.beyond, "file": self.file}
        return {
            "experiments": variables.experiments_table(self.experiments),
            "measured": variables.table(self.values, names, csv=False),
            "stated": Table(self.stated, names, csv=False),
            **{
                name: Table(values, names, csv=False)
                for name, values in more.items()
                if values.any()
            },
        }

    @property
    def cells(self) -> Array:
        """The row and column of each measurement, in the likelihood's order."""
        return np.argwhere(~np.isnan(self.values))

    def without(self, measurements: Array) -> "Measurements":
        values = self.values.copy()
        values[tuple(self.cells[measurements].T)] = np.nan
        return replace(self, values=values)


def _draw(context: Context, synthetic: Synthetic) -> Measurements:
    """Steps that ask for the same data get the same, so that their posteriors can be compared."""
    variables, planned = context.variables, context.experiments(synthetic.at)
    after = context.step.prior or ""
    rng = generator((context.study.seed, "synthetic", after, repr(planned.as_rows().tolist())))
    actual = planned.settings + variables.tolerance * rng.uniform(-1, 1, planned.settings.shape)
    truth = np.array([[synthetic.truth[name] for name in variables.parameters]])
    errors = variables.noises.of(context.observables, actual).sized(truth[0, variables.carriers])
    values = context.solver(pooled=True)(Points.crossed(truth, planned.with_settings(actual)))
    values = values[:, variables.columns(context.observables)]
    noise = errors.noise()
    centre = noise.centre(values.ravel())
    if not np.isfinite(centre).all():
        raise RunError(f"{context.label}.synthetic: the model gives no data at this truth.")
    drawn = in_units(errors, noise.draw(centre, rng.standard_normal(noise.randomness)))
    none = np.zeros(values.shape, int)
    return Measurements(
        planned.with_settings(np.where(variables.recorded, actual, planned.settings)),
        drawn.reshape(values.shape),
        np.zeros(values.shape),
        none,
        none,
        lambda row, _: f"experiment {row + 1}",
        np.arange(len(planned)),
    )


def _passed_on(context: Context, data: Data) -> Array:
    """The variance of each ln prediction that its case's temperature and pressure cause.

    The sensitivity to each is the model's, at the priors' medians.
    """
    model, variances = context.plan.model, np.zeros(data.measured.shape)
    rows, tags = [], []
    for row, case in data.cases.items():
        for name in _PASSED_ON:
            if name not in case.uncertainties:
                continue
            value = getattr(case.conditions, name)
            for side in (-1, 1):
                moved = max(value + side * case.uncertainties[name], value / 2)
                shifted = replace(case, conditions=replace(case.conditions, **{name: moved}))
                model.add_case(shifted)
                rows.append(row)
                tags.append(shifted.conditions.tag)
    if rows:
        context.pool.end_step()  # ranks drop their copies of the model, which lack the new cases
        experiments = Experiments(data.experiments.settings[rows], np.array(tags))
        solver = (
            context.sweeper(tolerant=True)
            if context.plan.calibrates(context.step)
            else context.solver(pooled=True)
        )
        with np.errstate(all="ignore"):
            logs = np.log(solver(Points.crossed(context.variables.typical, experiments)))
        np.add.at(variances, rows[::2], np.nan_to_num((logs[1::2] - logs[::2]) / 2) ** 2)
    return variances


def _read(context: Context, data: Data) -> Measurements:
    variables, names = context.variables, context.observables
    columns = variables.columns(names)
    values, stated = data.measured[:, columns], data.errors[:, columns]
    for row, case in data.cases.items():
        in_studys_units = np.abs(values[row] / case.value) if case.value else 1.0
        stated[row] = case.uncertainties.get(VALUE, 0) * in_studys_units
    if data.cases:
        stated = np.hypot(stated, np.sqrt(_passed_on(context, data)[:, columns]) * values)
    logarithmic = variables.noises.of_one(names)["logarithmic"]
    stated = np.nan_to_num(stated / np.where(logarithmic, values, 1.0))
    if context.study.model.kind == "none":
        stated = np.hypot(
            stated,
            cross_validated(
                context.polynomial(context.step.using), names, logarithmic, np.nan_to_num(values)
            ),
        )
    rows = np.flatnonzero(~np.isnan(values).all(1))
    return Measurements(
        data.experiments[rows],
        values[rows],
        stated[rows],
        data.beyond[rows][:, columns],
        data.file[rows, None].repeat(len(names), 1),
        lambda row, k: data.where(rows[row], True, columns[k]),
        rows,
    )


def check_data(study: StudyFile, variables: Variables, names: list[str], data: Data) -> None:
    """Refuse data that their noise could not have given."""
    columns = variables.columns(names)
    errors = variables.noises.of_one(names)
    measured, counted = data.measured[:, columns], errors["trials"] > 0
    if np.isnan(measured).all():
        raise InputError(f"{data.files[0][0]}: it measures none of {names[:20]}. Add some values.")
    read = (data.beyond[:, columns] == 0) & ~np.isnan(measured)
    for wrong, cause in (
        (
            (measured <= 0) & errors["logarithmic"] & ~(read & np.isfinite(errors["low"])),
            "is not positive, and its noise is logarithmic",
        ),
        (
            counted & ((measured < 0) | (read & (measured % 1 != 0))),
            "is a count, but not a whole number from 0 up",
        ),
        (counted & (measured > errors["trials"]), "is more than its trials"),
        (
            (data.beyond[:, columns] != 0) & errors.has("discrepancy"),
            "is only a bound, which a discrepancy cannot take",
        ),
    ):
        for row, k in np.argwhere(wrong)[:1].tolist():
            name = study.written_name(names[k])
            raise InputError(
                f"{data.where(row, column=columns[k])}: '{name}' {cause}. "
                "Correct it, or change the noise."
            )


def measurements(context: Context, step: Infer) -> Measurements:
    if step.synthetic:
        found, field = _draw(context, step.synthetic), "synthetic.at"
    else:
        found, field = _read(context, context.plan.data[step.name]), "data"
    context.require_covered(step.using, found.experiments, field)
    return found


def experiments_measured(plan: Plan, step: Infer) -> int:
    """How many distinct ones, at most."""
    if step.synthetic:
        return plan.experiment_count(step.synthetic.at)
    experiments = plan.data[step.name].experiments
    return len(experiments if plan.variables.tolerance.any() else experiments.distinct()[0])


def experiments_carried(plan: Plan, step: Infer) -> int:
    """Its own, and those of the steps whose posterior is its prior."""
    earlier = experiments_carried(plan, plan.study.step(step.prior)) if step.prior else 0
    return earlier + experiments_measured(plan, step)


def solves_to_measure(plan: Plan, step: Infer) -> int:
    if step.synthetic:
        return experiments_measured(plan, step)
    cases = plan.data[step.name].cases.values()
    return 2 * sum(len(case.uncertainties.keys() & set(_PASSED_ON)) for case in cases)
