"""Figures of scans and searches."""

import itertools
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from hpcoed.report.canvas import BLUE, GREY, ORANGE, Figures, label, panels, plain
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


def _settings(entry: Document) -> Any:
    return np.array([list(experiment.values()) for experiment in entry["design"]])


def _bars(entries: list[Document]) -> Any:
    """How far each interval reaches down and up; a vast upper bound is cut short."""
    eig, lower, upper = (np.array([e[key] for e in entries]) for key in ("eig", "lower", "upper"))
    return eig, np.clip([eig - lower, upper - eig], 0, max(np.abs(eig).max(), 1))


class _Map:
    """The gain on slices through the best design, along pairs of (experiment, variable)."""

    def __init__(self, study: Document, summary: Document) -> None:
        self.study, self.best = study, _settings(summary["best"])
        self.entries = {self._key(_settings(entry)): entry for entry in summary["designs"]}
        tried = np.concatenate(list(map(_settings, summary["designs"])))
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

    def _label(self, at: Any) -> str:
        suffix = f", experiment {at[0] + 1}" if len(self.best) > 1 else ""
        return label(self.study, list(self.study["design"])[at[1]], suffix)

    def line(self) -> Figure:
        figure, (axes,) = panels()
        at, found = self.varied[0], self._slice(self.varied[0])
        x = self.levels[at[1]][[entry is not None for entry in found]]
        eig, (down, up) = _bars([entry for entry in found if entry])
        axes.fill_between(x, eig - down, eig + up, color=BLUE, alpha=0.25, lw=0)
        axes.plot(x, eig, marker=".")
        axes.plot(self.best[at], eig.max(), **_STAR)
        axes.set(xlabel=self._label(at), ylabel=_GAIN)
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
            axes.set(xlabel=self._label(x), ylabel=self._label(y))
        figure.colorbar(mesh, ax=grid, label=_GAIN, format="%.2f", aspect=20 + 3 * len(pairs))
        return figure


def scan(run: StoredRun, step: Document, result: StepResult) -> Figures:
    chart = _Map(run.study, result.summary) if "grid" in step else None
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
    scans = [other for other in run.study["steps"] if other["kind"] == "scan"]
    searched = any(other["kind"] == "optimize" for other in run.study["steps"])
    if step is scans[-1] and not searched:  # its best design is the run's advice
        yield from histories(run, result)


def _final_designs(study: Document, summary: Document) -> Figure:
    names, members = list(study["design"]), summary["members"]
    pairs = [(k, min(k + 1, len(names) - 1)) for k in range(0, len(names), 2)][:_MOST_PANELS]
    figure, grid = panels(len(pairs))
    for axes, (x, y) in zip(grid, pairs, strict=True):
        for entry, style in [
            *(
                (m, {"marker": "o", "color": BLUE, "alpha": 0.4, "lw": 0.6, "clip_on": False})
                for m in members
            ),
            (summary["best"], _STAR),
        ]:
            settings = _settings(entry)
            height = settings[:, y] if x != y else np.full(len(settings), entry["eig"])
            axes.plot(settings[:, x], height, **({"ls": "-"} | style))
        ranges = [[study["design"][names[k]][end] for end in ("low", "high")] for k in (x, y)]
        axes.set(xlabel=label(study, names[x]), xlim=ranges[0], ylabel=_GAIN)
        if x != y:
            axes.set(ylabel=label(study, names[y]), ylim=ranges[1])
        else:  # differences within the estimator's error must not look large
            low, high = axes.get_ylim()
            axes.set_ylim(min(low, high - 0.2), high + 0.02)
    return figure


def optimize(run: StoredRun, step: Document, result: StepResult) -> Figures:
    summary = result.summary
    caption = (
        "Where each member ended, its experiments joined by a line. Stars are the best design."
    )
    yield "members", caption, _final_designs(run.study, summary)

    member, samples, estimate, rescored = result.tables["paths"].values[:, :4].T
    gains = rescored if step["rescore_history"] else estimate
    figure, (left, right) = panels(2)
    for m in np.unique(member)[:_MOST_PATHS]:
        rows = (member == m) & np.isfinite(gains)
        left.plot(samples[rows], gains[rows], lw=1, ls="-")
    left.set(
        xlabel="outer samples used",
        ylabel=_GAIN if step["rescore_history"] else "member's own estimate (nats)",
    )
    finals = [entry["eig"] for entry in summary["members"]]
    right.hist(finals, 20, (min(min(finals), max(finals) - 0.2), max(finals) + 1e-9), color=BLUE)
    right.set(xlabel="final gain (nats)", ylabel="members")
    right.yaxis.get_major_locator().set_params(integer=True)
    some = f" (the first {_MOST_PATHS})" if len(finals) > _MOST_PATHS else ""
    yield "paths", f"The members' progress{some}, and their final gains.", figure

    if "curve" in summary:
        figure, (axes,) = panels()
        counts, (eig, bars) = (
            [entry["experiments"] for entry in summary["curve"]],
            _bars(summary["curve"]),
        )
        axes.errorbar(counts, eig, bars, marker="o", ecolor=GREY)
        axes.set(xlabel="experiments", ylabel=_GAIN, xticks=counts, ylim=(0, None))
        yield "curve", "What each further experiment adds.", figure
    yield from histories(run, result)
