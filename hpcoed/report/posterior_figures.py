"""Figures of an inference."""

import itertools
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter

from hpcoed.numerics.sampling import generator
from hpcoed.problem.summaries import part_of
from hpcoed.report.canvas import BLUE, GREY, ORANGE, Figures, label, panels, plain
from hpcoed.report.kinetics_figures import comparison, factors
from hpcoed.report.words import Document
from hpcoed.results import StoredRun
from hpcoed.storage.outputs import StepResult

_MOST_PARAMETERS = 8
_MOST_PAIRED = 4
_MOST_MEASUREMENTS, _WORST, _MOST_NAMED = 2000, 100, 20
_TRACE_POINTS = 400


def _prior_samples(run: StoredRun, step: Document) -> Any:
    if "prior" in step:
        chains = run.result(step["prior"]).tables["chains"].values
        return chains.reshape(-1, chains.shape[2])
    coordinates = run.variables.coordinates
    u = generator(("report",)).random(
        (min(100_000, 5_000_000 // coordinates.space.size), coordinates.space.size)
    )
    return coordinates.values(coordinates.space.quantile(u))


def _window(prior: Any, posterior: Any) -> tuple[float, float]:
    """The prior's range, unless the posterior would vanish in it."""
    low, high = np.quantile(posterior, [0.0005, 0.9995])
    reach = 4 * (high - low) + 1e-12 * abs(high) + 1e-300
    ends = np.quantile(prior, [0.001, 0.999])
    return min(low, max(ends[0], low - reach)), max(high, min(ends[1], high + reach))


def _predictive(run: StoredRun, step: Document, result: StepResult) -> Figures:
    table, names = result.tables["predictive"], step["observables"]
    if run.checked.times:  # a series is one observable
        column = [
            names.index(run.checked.written_name(name)) + 1
            for name in run.checked.step(step["name"]).observables
        ]
        values = table.values.copy()
        values[:, 0], values[:, 1] = (
            np.arange(len(values)) + 1,
            np.take(column, values[:, 1].astype(int) - 1),
        )
        table = replace(table, values=values)
    some = ""
    if len(table.values) > _MOST_MEASUREMENTS:  # an even sample, and the worst
        even = np.linspace(0, len(table.values) - 1, _MOST_MEASUREMENTS - _WORST).astype(int)
        rows = np.union1d(even, np.argsort(-np.abs(table["score"]))[:_WORST])
        some = f" Of {len(table.values):,} measurements, {len(rows):,} are shown."
        table = replace(table, values=table.values[rows])
    measured = np.unique(table["observable"]).astype(int)
    if len(measured) > 4:
        figure, (axes,) = panels()
        axes.axvspan(-1.96, 1.96, color=BLUE, alpha=0.15, lw=0)
        colours = np.where(table["unfit"] > 0, ORANGE, "black")
        axes.scatter(table["score"], table["observable"], c=colours, s=18)
        named = measured[:: 1 + len(measured) // _MOST_NAMED]
        axes.set_yticks(named, [label(run.study, names[k - 1]) for k in named])
        axes.invert_yaxis()
        axes.set_xlabel("measured less predicted (standard deviations)")
    else:
        figure, grid = panels(len(measured))
        for axes, k in zip(grid, measured, strict=True):
            x, _, value, mean, low, high, _, unfit = table.values[table["observable"] == k].T
            axes.errorbar(x, mean, [mean - low, high - mean], fmt="_", color=BLUE, capsize=2)
            axes.plot(x[unfit == 0], value[unfit == 0], "o", color="black", ms=4)
            axes.plot(x[unfit > 0], value[unfit > 0], "X", color=ORANGE, ms=8)
            axes.set(xlabel="in the data's order", ylabel=label(run.study, names[k - 1]))
            axes.xaxis.get_major_locator().set_params(integer=True)
            if min(low.min(), value.min()) > 0 and value.max() > 10 * value.min():
                axes.set_yscale("log")
                shown, (bottom, top) = np.append(value, mean), axes.get_ylim()
                axes.set_ylim(max(bottom, shown.min() / 100), min(top, shown.max() * 100))
    caption = "The data against the posterior's 95% predictive range; orange points do not fit."
    yield "predictive", caption + some, figure


def _rivals(run: StoredRun, step: Document, result: StepResult) -> Figures:
    rivals = result.summary["rivals"]
    figure, (axes,) = panels()
    figure.set_figheight(1.2 + 0.4 * len(rivals))
    axes.bar_label(
        axes.barh(
            list(map(plain, rivals)),
            [rival["probability"] for rival in rivals.values()],
            0.6,
            color=BLUE,
        ),
        fmt="%.3g",
        padding=3,
    )
    axes.set(xlabel="probability", xlim=(0, 1.15))
    axes.invert_yaxis()
    yield "rivals", "Each rival's probability, given the data.", figure
    for n, rival in enumerate(rivals, 1):
        own = part_of(result, rival)
        for name, caption, figure in (
            comparison(own) if "comparison" in own.tables else _predictive(run, step, own)
        ):
            yield f"{name}-{n}", f"{rival}: {caption}", figure


def infer(run: StoredRun, step: Document, result: StepResult) -> Figures:
    if "rivals" in result.summary:
        yield from _rivals(run, step, result)
        return
    yield from factors(result)
    yield from comparison(result)
    chains, names = result.tables["chains"].values, result.tables["chains"].columns
    samples = chains.reshape(-1, len(names))
    prior = _prior_samples(run, step)
    shown = np.sort(np.argsort(samples.std(0) / (prior.std(0) + 1e-300))[:_MOST_PARAMETERS])
    which = " of the parameters that the data narrow most" if len(shown) < len(names) else ""
    windows = {k: _window(prior[:, k], samples[:, k]) for k in shown}
    truth = step.get("synthetic", {}).get("truth")
    marked = " The orange mark is the truth." if truth else ""

    figure, grid = panels(len(shown))
    for axes, k in zip(grid, shown, strict=True):
        for values, colour, name in ((prior, GREY, "prior"), (samples, BLUE, "posterior")):
            counts, edges = np.histogram(values[:, k], np.linspace(*windows[k], 81))
            density = counts / len(values) / np.diff(edges)
            axes.stairs(density, edges, fill=True, alpha=0.6, color=colour, label=name)
        if truth:
            axes.axvline(truth[names[k]], color=ORANGE, ls="--")
        axes.set(xlabel=label(run.study, names[k]), ylabel="density", yticks=[])
    figure.legend(*grid[0].get_legend_handles_labels(), loc="outside upper right", ncols=2)
    yield "marginals", f"Prior against posterior{which}.{marked}", figure

    if pairs := list(itertools.combinations(shown[:_MOST_PAIRED], 2)):
        figure, grid = panels(len(pairs))
        for axes, (x, y) in zip(grid, pairs, strict=True):
            bins = [np.linspace(*windows[k], 101) for k in (x, y)]
            counts = gaussian_filter(np.histogram2d(samples[:, x], samples[:, y], bins)[0], 1.0)
            axes.contourf(counts.T, 9, extent=[*windows[x], *windows[y]], cmap="Blues")
            if truth:
                axes.plot(truth[names[x]], truth[names[y]], "X", color=ORANGE, mec="white", ms=10)
            axes.set(xlabel=label(run.study, names[x]), ylabel=label(run.study, names[y]))
        yield "joint", f"The joint posterior density.{marked}", figure

    figure, grid = panels(len(shown))
    steps = np.arange(0, chains.shape[1], max(1, chains.shape[1] // _TRACE_POINTS))
    for axes, k in zip(grid, shown, strict=True):
        axes.plot(steps, chains[:7, steps, k].T, lw=0.5, alpha=0.7)
        axes.set(xlabel="step after burn-in", ylabel=label(run.study, names[k]))
    yield "traces", "The chains, thinned. Sound ones overlap and show no trend.", figure
    yield from _predictive(run, step, result)
