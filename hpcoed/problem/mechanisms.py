"""What a kineticist takes from a fit: the mechanism, each rate's factor, and the data beside it."""

import numpy as np

import hpcoed
from hpcoed.errors import first_few
from hpcoed.numerics import Array
from hpcoed.problem.context import Context
from hpcoed.problem.summaries import Marginal
from hpcoed.storage.outputs import Table
from hpcoed.study import units
from hpcoed.study.experiments import Points
from hpcoed.study.readers.cases import Conditions
from hpcoed.study.readers.table import Data

KINDS = ["delay", "profile", "stirred", "flame"]


def fitted_files(context: Context, mean: Array) -> dict[str, str]:
    data = context.plan.data.get(context.step.name)
    source = (
        first_few([path.name for path, _ in data.files], most=200) if data else "synthetic data"
    )
    origin = (
        f"at the posterior mean of step '{context.step.name}' (hpcoed {hpcoed.__version__}), "
        f"fitted to {source}."
    )
    return context.plan.model.as_file(mean, origin)


def factors_table(context: Context, posterior: dict[str, Marginal]) -> dict[str, Table]:
    """A factor spans as many standard deviations of ln A as it does in `[rates]`."""
    study, rows, labels = context.study, list[list[float]](), []
    sigmas = study.rates.sigmas if study.rates else 2.0
    for name, parameter in study.parameters.items():
        if parameter.quantity == "ln_A" and parameter.prior.kind == "normal":
            prior, found = parameter.prior, posterior[name]
            logs = [found.mean, sigmas * prior.sd, sigmas * found.sd]
            rows.append([len(rows), *np.exp(logs), (found.mean - prior.mean) / prior.sd])
            labels.append(name)
    columns = ["reaction", "multiplier", "factor_before", "factor_after", "prior_sds"]
    words = {"reaction": [context.plan.model.meanings[name] for name in labels]}
    return {"factors": Table(np.array(rows), columns, labels=labels, words=words)} if rows else {}


def _kind(conditions: Conditions) -> int:
    return KINDS.index(
        "delay"
        if conditions.is_delay
        else conditions.reactor
        if conditions.reactor in KINDS
        else "profile"
    )


def cases_table(context: Context, data: Data, **predicted: Array) -> Table:
    """Each measurement of a ChemKED or ReSpecTh file, beside predictions (rows, outputs), in SI."""
    study, rows, labels = context.study, [], []
    signals = list(dict.fromkeys(case.conditions.target for case in data.cases.values()))
    for row, case in data.cases.items():
        c = case.conditions
        for k in np.flatnonzero(~np.isnan(data.measured[row])):
            scale = units.scale((o := list(study.observables.values())[k]).unit, o.dimension)[0]
            own = [values[row, k] * scale for values in predicted.values()]
            rows.append(
                [
                    _kind(c),
                    signals.index(c.target),
                    c.temperature,
                    c.pressure,
                    c.time,
                    c.composition[0][1],
                    case.value,
                    *own,
                ]
            )
            labels.append(data.where(row, short=True))
    columns = [
        "kind",
        "signal",
        "temperature",
        "pressure",
        "time",
        "first_fraction",
        "measured",
        *predicted,
    ]
    return Table(
        np.array(rows).reshape(-1, len(columns)),
        columns,
        labels=labels,
        words={"kind": KINDS, "signal": signals},
    )


def before_and_after(context: Context, mean: Array) -> dict[str, Table]:
    data = context.plan.data.get(context.step.name)
    if not (data and data.cases):
        return {}
    sweeper = context.sweeper(tolerant=True)
    rates = {"before": context.variables.typical, "after": mean[None]}
    found = {
        when: sweeper(Points.crossed(values, data.experiments)) for when, values in rates.items()
    }
    return {"comparison": cases_table(context, data, **found)}
