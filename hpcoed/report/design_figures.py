"""Figures of scans and searches."""

import itertools
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from hpcoed.report.canvas import BLUE, COLOURS, GREY, ORANGE, Figures, label, panels, plain
from hpcoed.report.model_figures import histories
from hpcoed.report.words import Document
from hpcoed.results import StoredRun
from hpcoed.storage.outputs import StepResult

_GAIN = "expected gain (nats)"
_MOST_PANELS = 10
_MOST_BARS = 25
_MOST_PATHS = 10
_STAR: Any = {
    "marker": "*",
    "ms": 15,
    "color": ORANGE,
    "mec": "white",
    "ls": "none",
    "clip_on": False,
    "zorder": 9,
}


def _settings(run: StoredRun, entry: Document) -> Any:
    return run.variables.experiments(entry["design"]).settings


def _axis(run: StoredRun, axis: Any, variable: int, suffix: str = "") -> None:
    name = run.variables.design[variable]
    axis.set_label_text(
        label(
            run.study,
            run.checked.written_name(name),
            name[len(run.checked.written_name(name)) :] + suffix,
        )
    )
    if names := run.variables.categories.get(name):
        axis.set_ticks(range(len(names)), map(plain, names))


def _bars(entries: list[Document]) -> Any:
    """How far each interval reaches down and up; a vast upper bound is cut short."""
    eig, lower, upper = (np.array([e[key] for e in entries]) for key in ("eig", "lower", "upper"))
    return eig, np.clip([eig - lower, upper - eig], 0, max(np.abs(eig).max(), 1))


class _Map:
    """The gain on slices through the best design, along pairs of (experiment, variable)."""

    def __init__(self, run: StoredRun, summary: Document) -> None:
        self.run, self.best = run, _settings(run, summary["best"])
        self.entries = {self._key(_settings(run, entry)): entry for entry in summary["designs"]}
        tried = np.concatenate([_settings(run, entry) for entry in summary["designs"]])
        self.levels = [np.unique(column) for column in tried.T]
        self.varied = [at for at in np.ndindex(self.best.shape) if len(self.levels[at[1]]) > 1]

    @staticmethod
    def _key(settings: Any) -> tuple[Any, ...]:
        return tuple(sorted(map(tuple, settings.tolist())))

    def _slice(self, *along: Any) -> list[Document | None]:
        found, settings = [], self.best.copy()
        for values in itertools.product(*(self.levels[at[1]] for at in along)):
            for at, value in zip(along, values, strict=True):
                settings[at] = value
            found.append(self.entries.get(self._key(settings)))
        return found

    def _label(self, axis: Any, at: Any) -> None:
        _axis(self.run, axis, at[1], f", experiment {at[0] + 1}" if len(self.best) > 1 else "")

    def line(self) -> Figure:
        figure, (axes,) = panels()
        at, found = self.varied[0], self._slice(self.varied[0])
        x = self.levels[at[1]][[entry is not None for entry in found]]
        eig, (down, up) = _bars([entry for entry in found if entry])
        axes.fill_between(x, eig - down, eig + up, color=BLUE, alpha=0.25, lw=0)
        axes.plot(x, eig, marker=".")
        axes.plot(self.best[at], eig.max(), **_STAR)
        self._label(axes.xaxis, at)
        axes.set_ylabel(_GAIN)
        return figure

    def planes(self) -> Figure:
        pairs = list(itertools.islice(itertools.combinations(self.varied, 2), _MOST_PANELS))
        figure, grid = panels(len(pairs), height=2.0)
        slices = [[e["eig"] if e else np.nan for e in self._slice(y, x)] for x, y in pairs]
        low, high = (extreme(np.concatenate(slices)) for extreme in (np.nanmin, np.nanmax))
        for axes, (x, y), gains in zip(grid, pairs, slices, strict=True):
            across, up = self.levels[x[1]], self.levels[y[1]]
            values = np.reshape(gains, (len(up), len(across)))
            if min(values.shape) >= 6 and high > low and not np.isnan(values).any():
                levels = MaxNLocator(24).tick_values(low, high)
                mesh = axes.contourf(across, up, values, levels, cmap="viridis")
            else:
                mesh = axes.pcolormesh(across, up, values, vmin=low, vmax=high, shading="nearest")
            axes.plot(self.best[x], self.best[y], **_STAR)
            self._label(axes.xaxis, x)
            self._label(axes.yaxis, y)
        figure.colorbar(mesh, ax=grid, label=_GAIN, format="%.2f", aspect=20 + 3 * len(pairs))
        return figure


def _bands(run: StoredRun, result: StepResult) -> Figures:
    if not (table := result.tables.get("bands")):
        return
    best, times = _settings(run, result.summary["best"]), run.variables.times
    pairs = np.unique(table.values[:, 1:3].astype(int), axis=0)[:_MOST_PANELS]
    figure, grid = panels(len(pairs))
    for axes, (k, observable) in zip(grid, pairs, strict=True):
        for m, rival in enumerate(table.words["rival"]):
            x, low, middle, high = table.values[
                (table.values[:, :3] == [m, k, observable]).all(1), 3:
            ].T
            axes.fill_between(x, low, high, color=COLOURS[m % len(COLOURS)], alpha=0.25, lw=0)
            axes.plot(x, middle, label=plain(rival))
        if times:
            axes.plot(best[0, times], np.interp(best[0, times], x, middle), **(_STAR | {"ms": 11}))
            axes.set_xlabel(label(run.study, table.words["variable"][k]))
        else:
            axes.axvline(best[0, k], color="black", ls=":", lw=1)
            _axis(run, axes.xaxis, k)
        axes.set_ylabel(label(run.study, table.words["observable"][observable]))
        if not times and np.nanmin(low) > 0 and np.nanmax(high) > 30 * np.nanmin(low):
            axes.set_yscale("log")
    if len(table.words["rival"]) > 1:
        figure.legend(*grid[0].get_legend_handles_labels(), loc="outside upper right", ncols=4)
    marks = (
        "Stars are the chosen times"
        if times
        else "The dotted line is the best setting, at which the others are held"
    )
    yield (
        "bands",
        f"The predictions' median and 90% band, for the first experiment. {marks}.",
        figure,
    )


def scan(run: StoredRun, step: Document, result: StepResult) -> Figures:
    chart = _Map(run, result.summary) if "grid" in step else None
    if chart and len(chart.varied) == 1:
        yield "map", "The gain and its 95% interval. The star is the best design.", chart.line()
    elif chart and chart.varied:
        sliced = " on slices through the best design" if len(chart.varied) > 2 else ""
        yield "map", f"The gain{sliced}. The star is the best design.", chart.planes()
    else:
        entries = [entry | entry.get("on_model", {}) for entry in result.summary["designs"]]
        entries = sorted(entries, key=lambda entry: -entry["eig"])[:_MOST_BARS]
        figure, (axes,) = panels()
        figure.set_figheight(1.4 + 0.3 * len(entries))
        eig, bars = _bars(entries)
        axes.barh(range(len(entries)), eig, xerr=bars, color=BLUE, height=0.6)
        axes.set_yticks(range(len(entries)), [plain(entry["label"]) for entry in entries])
        axes.invert_yaxis()
        axes.set_xlabel(_GAIN)
        yield "designs", "The gain of each design, with its 95% interval.", figure
    yield from _bands(run, result)
    scans = [other for other in run.study["steps"] if other["kind"] == "scan"]
    searched = any(other["kind"] == "optimize" for other in run.study["steps"])
    if step is scans[-1] and not searched:  # its best design is the run's advice
        yield from histories(run, result)


def _members(run: StoredRun, summary: Document) -> Figure:
    """A row for each member, so that agreement shows as straight columns."""
    variables, members = run.variables, summary["members"][: 2 * _MOST_BARS]
    shown = [
        [k] if k not in variables.times else variables.times
        for k in range(len(variables.design))
        if k not in variables.times[1:]
    ][: _MOST_PANELS - 1]
    figure, grid = panels(len(shown) + 1, columns=3)
    for axes, columns in zip(grid, shown, strict=False):
        for n, entry in enumerate(members, 1):
            x = _settings(run, entry)[:, columns].ravel()
            axes.plot(x, 0 * x + n, "o", ms=4, color=BLUE, alpha=0.6, clip_on=False)
        x = _settings(run, summary["best"])[:, columns].ravel()
        axes.plot(x, 0 * x, **(_STAR | {"ms": 11}))
        axes.set_xlim(variables.low[columns[0]], variables.high[columns[-1]])
        _axis(run, axes.xaxis, columns[0])
        if len(columns) > 1:
            axes.set_xlabel(
                label(run.study, run.checked.written_name(variables.design[columns[0]]))
            )
    eig, bars = _bars(members)
    grid[-1].errorbar(eig, np.arange(len(eig)) + 1, xerr=bars, fmt="o", ms=4, ecolor=GREY)
    low, high = grid[-1].get_xlim()  # differences within the estimator's error must not look large
    grid[-1].set(xlabel="gain (nats)", xlim=(min(low, high - 0.2), high))
    for n, axes in enumerate(grid):
        axes.set(ylim=(len(members) + 0.7, -0.8), ylabel="" if n % 3 else "member")
        axes.yaxis.get_major_locator().set_params(integer=True)
    return figure


def optimize(run: StoredRun, step: Document, result: StepResult) -> Figures:
    summary = result.summary
    caption = (
        "Where the members' experiments ended, best member first, beside their gains. "
        "Stars are the best design."
    )
    yield from _bands(run, result)
    yield "members", caption, _members(run, summary)

    member, samples, estimate, rescored = result.tables["paths"].values[:, :4].T
    gains = rescored if step["rescore_history"] else estimate
    figure, (axes,) = panels()
    for m in np.unique(member)[:_MOST_PATHS]:
        rows = (member == m) & np.isfinite(gains)
        axes.plot(samples[rows], gains[rows], lw=1, ls="-")
    axes.set(
        xlabel="outer samples used",
        ylabel=_GAIN if step["rescore_history"] else "member's own estimate (nats)",
    )
    some = f" (the first {_MOST_PATHS})" if len(summary["members"]) > _MOST_PATHS else ""
    if not run.checked.whole_mechanism or step["using"] != "model":
        yield "paths", f"The members' progress{some}.", figure

    if "curve" in summary:
        figure, (axes,) = panels()
        counts = [entry["experiments"] for entry in summary["curve"]]
        (eig, bars) = _bars(summary["curve"])
        axes.errorbar(counts, eig, bars, marker="o", ecolor=GREY)
        axes.set(xlabel="experiments", ylabel=_GAIN, xticks=counts, ylim=(0, None))
        yield "curve", "What each further experiment adds.", figure
    yield from histories(run, result)


def policy(run: StoredRun, step: Document, result: StepResult) -> Figures:
    table = result.tables["gains"]
    figure, (axes,) = panels()
    for name, style in (("policy", "-"), ("greedy", "--"), ("fixed", ":")):
        axes.plot([0, *table["round"]], [0, *table[name]], ls=style, marker=".", label=name)
    axes.set(xlabel="round", ylabel=_GAIN)
    axes.xaxis.get_major_locator().set_params(integer=True)
    axes.legend()
    yield (
        "gains",
        "What the policy has gained after each round, beside the greedy one and the best "
        "fixed design.",
        figure,
    )

    values = result.tables["campaigns"].values
    figure, grid = panels(min(len(run.variables.design), _MOST_PANELS))
    for k, axes in enumerate(grid):
        for n in np.unique(values[:, 0]):
            axes.plot(*values[values[:, 0] == n][:, [1, 2 + k]].T, marker=".", lw=1)
        axes.set_xlabel("round")
        axes.xaxis.get_major_locator().set_params(integer=True)
        _axis(run, axes.yaxis, k)
    yield (
        "campaigns",
        "The experiments of a few simulated campaigns, each with another truth.",
        figure,
    )
