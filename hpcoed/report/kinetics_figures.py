"""Measurements beside a mechanism's predictions, each kind on the axes of its field."""

from typing import Any

import numpy as np
from matplotlib.ticker import LogLocator, NullLocator

from hpcoed.problem.mechanisms import KINDS
from hpcoed.report.canvas import BLUE, COLOURS, GREY, ORANGE, Figures, panels, plain
from hpcoed.report.words import Document
from hpcoed.results import StoredRun
from hpcoed.storage.outputs import StepResult, Table

_PANELS, _MOST_FILES, _MOST_RATES = 12, 120, 25
_ATMOSPHERE = 101325
_LINES: Any = {
    "before": {"ls": "--", "lw": 1, "alpha": 0.7},
    "after": {"ls": "-"},
    "predicted": {"ls": "-"},
}


_APART: Any = {"ls": "none", "marker": "_", "ms": 5}


def _abscissa(table: Table, rows: Any, kind: str) -> tuple[Any, str]:
    """Its field's, unless the file varies something else."""
    options = {
        "time (ms)": 1e3 * table["time"][rows] * (kind != "stirred"),
        "1000 / T (1/K)" if kind == "delay" else "temperature (K)": 1000
        / table["temperature"][rows]
        if kind == "delay"
        else table["temperature"][rows],
        "pressure (atm)": table["pressure"][rows] / _ATMOSPHERE,
        "residence time (ms)": 1e3 * table["time"][rows],
        "first species' mole fraction": table["first_fraction"][rows],
    }
    names = list(options)
    if kind == "profile" and np.ptp(options[names[1]]) > 5:
        names.pop(0)
    name = next(
        (name for name in names if np.ptp(options[name]) > 1e-3 * np.abs(options[name]).max()),
        list(options)[1],
    )
    return options[name], name


def _file(axes: Any, table: Table, rows: Any, aside: Any) -> None:
    kind = KINDS[int(table["kind"][rows[0]])]
    x, x_name = _abscissa(table, rows, kind)
    scale, y_name = {"delay": (1e6, "delay (µs)"), "flame": (100, "burning velocity (cm/s)")}.get(
        kind, (1, "mole fraction")
    )
    # A line through points of several pressures would zigzag.
    scattered = len(rows) == 1 or (
        "atm" not in x_name and np.ptp(np.log(table["pressure"][rows])) > 0.3
    )
    signals = np.unique(table["signal"][rows])
    for n, signal in enumerate(signals):
        own = np.flatnonzero(table["signal"][rows] == signal)
        own, colour = own[np.argsort(x[own], kind="stable")], COLOURS[n % len(COLOURS)]
        for column in (column for column in _LINES if column in table.columns):
            tone = GREY if column == "before" and len(signals) == 1 else colour
            axes.plot(
                x[own],
                scale * table[column][rows[own]],
                color=tone,
                **(_APART if scattered else _LINES[column]),
            )
        measured, out = scale * table["measured"][rows[own]], aside[rows[own]]
        axes.plot(
            x[own][~out],
            measured[~out],
            "o",
            ms=3,
            color="black" if len(signals) == 1 else colour,
            label=plain(table.words["signal"][int(signal)]),
        )
        axes.plot(x[own][out], measured[out], "x", ms=4, color=ORANGE)
    axes.set(xlabel=x_name, ylabel=y_name, yscale="log" if kind == "delay" else "linear")
    axes.tick_params(which="both", labelsize=7)
    for text in (axes.xaxis.label, axes.yaxis.label, axes.yaxis.get_offset_text()):
        text.set_fontsize(7)
    if kind == "delay":
        axes.yaxis.set_minor_formatter("")
        low, high = axes.get_ylim()
        axes.set_ylim(
            min(low, 10 ** np.floor(np.log10(low)) * 0.9) if high < 10 * low else low, high
        )
    elif kind != "flame":
        axes.legend(fontsize=6)


def comparison(result: StepResult) -> Figures:
    table = result.tables.get("comparison")
    if not (table and len(table.values)):
        return
    files = np.array([text.rpartition(",")[0] for text in table.labels])
    left_out = {
        outlier["label"] for outlier in result.summary.get("outliers", ()) if outlier["set_aside"]
    }
    aside = np.array([text in left_out for text in table.labels])
    names = list(dict.fromkeys(files))
    lines = (
        "the mechanism before the fit (grey or dashed) and after it"
        if "after" in table.columns
        else "simulated (lines or dashes)"
    )
    caption = f"Measured (dots), and {lines}." + " Crosses were set aside." * bool(left_out)
    for first in range(0, min(len(names), _MOST_FILES), _PANELS):
        some = names[first : first + _PANELS]
        figure, grid = panels(len(some), columns=3 if len(some) > 4 else 2, height=1.9)
        figure.set_figwidth(7.2 if len(some) > 4 else 5.8)
        for axes, name in zip(grid, some, strict=True):
            _file(axes, table, np.flatnonzero(files == name), aside)
            axes.set_title(plain(name.rpartition(".")[0] or name), fontsize=7)
        yield f"files-{first // _PANELS + 1}", caption, figure


def factors(result: StepResult) -> Figures:
    if not (table := result.tables.get("factors")):
        return
    before, after, middle = table["factor_before"], table["factor_after"], table["multiplier"]
    rows = np.argsort(
        np.log(after) / np.log(before) - 0.2 * np.abs(table["prior_sds"]), kind="stable"
    )[:_MOST_RATES]
    figure, (axes,) = panels()
    figure.set_figheight(1.3 + 0.24 * len(rows))
    places = np.arange(len(rows))
    axes.hlines(
        places, 1 / before[rows], before[rows], color=GREY, lw=7, alpha=0.35, label="before"
    )
    axes.hlines(
        places,
        middle[rows] / after[rows],
        middle[rows] * after[rows],
        color=BLUE,
        lw=2,
        label="after",
    )
    axes.plot(middle[rows], places, "o", color=BLUE, ms=4)
    axes.set_yticks(
        places, [plain(table.words["reaction"][n].split(";")[0]) for n in rows], fontsize=8
    )
    axes.set(xscale="log", xlabel="A / nominal A")
    axes.xaxis.set_major_locator(LogLocator(2))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_locator(NullLocator())
    axes.invert_yaxis()
    figure.legend(loc="outside upper right", ncols=2)
    which = f", for the {len(rows)} of {len(before):,} rates that the data bear on most" * (
        len(rows) < len(before)
    )
    yield "factors", f"Each rate's uncertainty factor before the fit and after it{which}.", figure


def evaluate(run: StoredRun, step: Document, result: StepResult) -> Figures:
    return comparison(result)
