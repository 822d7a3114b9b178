"""An infer step's data, read or drawn."""

from dataclasses import dataclass, replace

import numpy as np

from hpcoed.errors import RunError
from hpcoed.numerics import Array
from hpcoed.numerics.sampling import generator
from hpcoed.problem.context import Context
from hpcoed.problem.plan import Plan
from hpcoed.storage.outputs import Table
from hpcoed.study.experiments import Experiments, Points
from hpcoed.study.readers.table import Data
from hpcoed.study.steps.infer import Infer, Synthetic

_PASSED_ON = ("temperature", "pressure")  # conditions whose uncertainty reaches the delay


@dataclass(frozen=True)
class Measurements:
    experiments: Experiments
    values: Array  # (experiments, the step's observables); NaN where not measured
    stated: Array  # the uncertainty that a file adds to each, on its noise's scale
    labels: list[str]  # of the experiments

    def tables(self, context: Context) -> dict[str, Table]:
        """They define the likelihood, for this step and for those that take it as their prior."""
        variables, names = context.variables, context.observables
        return {
            "experiments": variables.experiments_table(self.experiments),
            "measured": variables.table(self.values, names, csv=False),
            "stated": Table(self.stated, names, csv=False),
        }


def _draw(context: Context, synthetic: Synthetic) -> Measurements:
    """Steps that ask for the same data get the same, so that their posteriors can be compared."""
    variables, planned = context.variables, context.experiments(synthetic.at)
    after = context.step.prior or ""
    rng = generator((context.study.seed, "synthetic", after, repr(planned.as_rows().tolist())))
    noise = variables.noise(context.observables)
    actual = planned.settings + variables.tolerance * rng.uniform(-1, 1, planned.settings.shape)
    truth = np.array([[synthetic.truth[name] for name in variables.parameters]])
    values = context.solver(pooled=True)(Points.crossed(truth, planned.with_settings(actual)))
    centre = noise.centre(values[:, variables.columns(context.observables)])
    if not np.isfinite(centre).all():
        raise RunError(f"{context.label}.synthetic: the model gives no data at this truth.")
    return Measurements(
        planned.with_settings(np.where(variables.recorded, actual, planned.settings)),
        noise.values(noise.draw(centre, np.asarray(rng.standard_normal(centre.shape)))),
        np.zeros(centre.shape),
        [f"experiment {n + 1}" for n in range(len(planned))],
    )


def _stated_variances(context: Context, data: Data, column: int) -> Array:
    """Of ln delay: the file's own, and what its temperature and pressure pass on.

    The delay's sensitivity to each is the model's, at the priors' medians.
    """
    model, variances = context.plan.model, np.zeros(len(data.experiments))
    rows, tags = [], []
    for row, case in data.cases.items():
        variances[row] = (case.uncertainties.get("ignition-delay", 0) / case.delay) ** 2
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
        points = Points.crossed(context.variables.typical, experiments)
        logs = np.log(context.solver(pooled=True)(points)[:, column])
        np.add.at(variances, rows[::2], np.nan_to_num((logs[1::2] - logs[::2]) / 2) ** 2)
    return variances


def _read(context: Context, data: Data) -> Measurements:
    variables, names = context.variables, context.observables
    columns = variables.columns(names)
    values = data.measured[:, columns]
    stated = np.zeros(values.shape)
    for k, name in enumerate(names):
        if data.cases and context.study.observables[name].feature == "ignition_delay":
            scale = 1.0 if variables.noise([name]).logarithmic[0] else values[:, k]
            stated[:, k] = np.sqrt(_stated_variances(context, data, columns[k])) * scale
    rows = np.flatnonzero(~np.isnan(values).all(1))
    labels = [data.where(row, short=True) for row in rows.tolist()]
    return Measurements(data.experiments[rows], values[rows], stated[rows], labels)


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
