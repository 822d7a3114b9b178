"""What all figures share."""

import math
from collections.abc import Iterator
from typing import Any

from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler

from hpcoed.report.fonts import drawable
from hpcoed.report.words import Document, unit_of

Figures = Iterator[tuple[str, str, Figure]]  # a name for the file, a caption, and the figure

# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"]
BLUE, ORANGE, GREY = COLOURS[0], COLOURS[1], "#8a949e"
STYLE: Any = {
    "axes.prop_cycle": cycler(linestyle=["-", "--", ":"]) * cycler(color=COLOURS),
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.limits": (-3, 5),
    "font.size": 10,
    "legend.frameon": False,
    "legend.fontsize": 8,
    "pdf.fonttype": 42,
}


def plain(text: str) -> str:
    """Matplotlib would read dollar signs as mathematics, and hide a label that starts with _."""
    text = drawable(text)
    text = text if len(text) <= 40 else f"{text[:39]}…"
    text = text.replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def label(study: Document, name: str, suffix: str = "") -> str:
    unit = unit_of(study, name)
    return plain(name) + suffix + (f" ({plain(unit)})" if unit else "")


def panels(count: int = 1, columns: int = 2, height: float = 2.5) -> tuple[Figure, list[Any]]:
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    figure = Figure((5.8, max(rows * height, 3.7 if count == 1 else 2.8)), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, n + 1) for n in range(count)]


def heat_map(axes: Any, values: Any, columns: list[str], rows: list[str], title: str) -> None:
    image = axes.imshow(values, cmap="cividis", vmin=0, vmax=1, aspect="auto")
    axes.set_xticks(
        range(len(columns)), map(plain, columns), rotation=90 if len(columns) > 5 else 0
    )
    axes.set_yticks(range(len(rows)), map(plain, rows))
    axes.figure.colorbar(image, label=title)
