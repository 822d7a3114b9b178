"""Figures of the model and its surrogates."""

import numpy as np

from hpcoed.problem.sources import Polynomial
from hpcoed.report.canvas import BLUE, COLOURS, Figures, heat_map, panels, plain
from hpcoed.report.words import Document, experiment, recommendation
from hpcoed.results import StoredRun
from hpcoed.storage.outputs import StepResult, Table

_MOST_LINES = 14
_MOST_CELLS = 30
_MOST_BARS, _MOST_CHARTS, _MOST_GROUPED = 20, 4, 4


def sensitivity(run: StoredRun, step: Document, result: StepResult) -> Figures:
    table, ranking = result.tables["sensitivities"], result.summary["ranking"][:_MOST_BARS]
    names, row_of = table.words[table.columns[0]], table.values[:, 0].astype(int)
    written = np.array([run.checked.written_name(names[k]) for k in row_of])
    for name in list(dict.fromkeys(written))[:_MOST_CHARTS]:
        slopes = np.nan_to_num([table[entry["parameter"]][written == name] for entry in ranking])
        figure, (axes,) = panels()
        figure.set_figheight(1.2 + 0.26 * len(ranking))
        if (count := slopes.shape[1]) <= _MOST_GROUPED:
            rows = np.flatnonzero(written == name)
            for n, row in enumerate(rows):
                text = table.labels[row] + f", {names[row_of[row]]}" * (names[row_of[row]] != name)
                axes.barh(
                    np.arange(len(ranking)) + 0.8 * ((n + 0.5) / count - 0.5),
                    slopes[:, n],
                    0.8 / count,
                    label=plain(text),
                    color=COLOURS[n],
                )
            figure.legend(loc="outside upper right", ncols=2)
            how = ""
        else:
            low, middle, high = np.quantile(slopes, [0.05, 0.5, 0.95], axis=1)
            axes.barh(range(len(ranking)), high - low, 0.7, low, color=BLUE, alpha=0.3)
            axes.barh(range(len(ranking)), middle, 0.35, color=BLUE)
            how = (
                f" Dark bars are medians of {count:,} experiments, and pale ones hold 90% of them."
            )
        axes.axvline(0, color="black", lw=0.8)
        axes.set_yticks(
            range(len(ranking)),
            [plain(entry.get("meaning", entry["parameter"]).split(";")[0]) for entry in ranking],
            fontsize=8,
        )
        axes.invert_yaxis()
        logarithm = "ln " * (run.study["observables"][name]["fit"] == "log")
        axes.set_xlabel(f"∂ {logarithm}{plain(name)} / ∂ parameter")
        number = list(run.study["observables"]).index(name) + 1
        yield (
            f"slopes-{number}",
            f"The slopes of {name}, for the parameters that spread the predictions most.{how}",
            figure,
        )


def _sobol(run: StoredRun, step: Document, result: StepResult) -> tuple[Table, bool]:
    """Of the parameters alone, at the run's advice if it has any; and whether it has."""
    advice = recommendation(run.study, {name: each.summary for name, each in run.results.items()})
    polynomial = Polynomial(step["name"], run.variables, result)
    if (
        not advice
        or polynomial.fixed is not None
        or "best" not in run.results[advice["step"]].summary
    ):
        return result.tables["sobol"], False
    best = run.variables.experiments(run.results[advice["step"]].summary["best"]["design"])
    names = polynomial.observables
    total = polynomial.at(best, names).sobol_indices()[1].reshape(len(best), len(names), -1).mean(0)
    return Table(total, run.variables.parameters, labels=names), True


def surrogate(run: StoredRun, step: Document, result: StepResult) -> Figures:
    if "rivals" in result.summary:
        return
    errors, table = result.summary["error"], result.tables["convergence"]
    names = sorted(errors, key=errors.get, reverse=True)[:_MOST_LINES]
    figure, (axes,) = panels()
    for name in names:
        error = np.maximum(table.values[:, 1 + list(errors).index(name)], 1e-16)
        axes.loglog(table.values[:, 0], error, marker=".", label=plain(name))
    axes.set(xlabel="model evaluations", ylabel="RMS relative error")
    # An aliased start can be wrong by a hundred decades, which would flatten the rest.
    if axes.get_ylim()[1] > (top := 100 * max(1, *errors.values())):
        axes.set_ylim(max(min(errors[name] for name in names), 1e-16) / 3, top)
    figure.legend(loc="outside right upper")
    yield "error", "The surrogate's error at fresh points, as it was refined.", figure

    table, held = _sobol(run, step, result)
    inputs = np.sort(np.argsort(-table.values.max(0))[:_MOST_CELLS])
    figure, (axes,) = panels()
    columns, rows = [table.columns[k] for k in inputs], table.labels[:_MOST_CELLS]
    heat_map(axes, table.values[:_MOST_CELLS, inputs], columns, rows, "total Sobol index")
    caption = "The share of each observable's variance, as fitted, in which each input takes part."
    caption += " The design is the recommended one." * held
    yield "sobol", caption, figure

    if "l2_error" in result.tables:
        values = result.tables["l2_error"].values
        figure, grid = panels(min(len(errors), 10), height=2.0)
        counts, orders = np.unique(values[:, 0]), np.unique(values[:, 1])
        for k, (axes, name) in enumerate(zip(grid, errors, strict=False)):
            logs = np.log10(np.maximum(values[:, 2 + k], 1e-32)).reshape(len(counts), -1)
            mesh = axes.pcolormesh(
                orders, np.log10(counts), logs, cmap="viridis_r", shading="nearest"
            )
            axes.set(xlabel="order", ylabel="log10 evaluations")
            axes.set_title(plain(name), fontsize=10)
            figure.colorbar(mesh, label="log10 error")
        caption = (
            "log10 of the squared relative L² error. Where it grows with order, it is aliasing."
        )
        yield "l2", caption, figure


def histories(run: StoredRun, result: StepResult) -> Figures:
    """Of the recommended design's first two distinct experiments."""
    variables = run.variables
    distinct = variables.experiments(result.summary["best"]["design"]).distinct()[0]
    places = [experiment(run.study, row) for row in variables.as_design(distinct)]
    best, spans = distinct.settings, variables.high - variables.low
    differing = np.flatnonzero((np.abs(best - best[0]) > 0.02 * spans).any(1))
    for n in (0, *differing[:1]):
        if table := result.tables.get(f"history_{n + 1}"):
            time, temperature = table.values[:, :2].T
            half = time[np.argmax(temperature > (temperature[0] + temperature.max()) / 2)]
            shown = time <= 1.5 * half
            figure, (top, bottom) = panels(2, columns=1, height=2.0)
            top.plot(1e3 * time[shown], temperature[shown])
            for name, fraction in zip(table.columns[2:], table.values[shown, 2:].T, strict=True):
                bottom.semilogy(1e3 * time[shown], fraction, label=plain(name))
            top.set(ylabel="temperature (K)")
            bottom.set(xlabel="time (ms)", ylabel="mole fraction", ylim=(1e-8, 1.5))
            figure.legend(loc="outside right lower")
            caption = f"The reactor at {places[n]}, with typical parameters."
            yield f"history-{n + 1}", caption, figure
