"""Draw a step's figures and save each as PNG and PDF."""

import io
import json
import pkgutil
import warnings

import matplotlib
import numpy as np

from hpcoed.report.canvas import BLUE, GREY, STYLE, Figures, panels, plain
from hpcoed.report.fonts import fonts_for
from hpcoed.report.words import Document
from hpcoed.results import StoredRun
from hpcoed.storage.ownership import figure_stem
from hpcoed.storage.records import Record
from hpcoed.study.kinds import KINDS


def _timing(run: Document) -> Figures:
    figure, (axes,) = panels()
    names, seconds = list(run["seconds"]), list(run["seconds"].values())
    busy = [run["seconds"][name] * (1 - run["idle"][name]) for name in names]
    axes.barh(range(len(names)), seconds, color=GREY, label="ranks idle")
    axes.barh(range(len(names)), busy, color=BLUE, label="ranks busy")
    axes.set_yticks(range(len(names)), map(plain, names))
    axes.invert_yaxis()
    axes.set_xlabel("wall time (s)")
    figure.legend(loc="outside upper right", ncols=2)
    yield "steps", "Wall time of each step.", figure


def draw_set(run: StoredRun, index: int) -> Record:
    """The `captions` and files of one step's figures, or of the whole run's if `index` is −1."""
    record: Record = {"captions": {}}
    figures, stem = _timing(run.summary["run"]), "time"
    if index >= 0:
        step = run.study["steps"][index]
        drawer = pkgutil.resolve_name(KINDS[step["kind"]].figures)
        figures = drawer(run, step, run.result(step["name"]))
        stem = figure_stem(index, step["name"])
    text = json.dumps(run.study, ensure_ascii=False)
    with matplotlib.rc_context(STYLE | fonts_for(text)), warnings.catch_warnings(action="ignore"):
        for name, caption, figure in figures:
            record["captions"][f"{stem}-{name}"] = caption
            for kind in ("png", "pdf"):
                image = io.BytesIO()
                figure.savefig(image, format=kind, dpi=150)
                figure.set_layout_engine("none")  # laid out once, for both
                record[f"{stem}-{name}.{kind}"] = np.frombuffer(image.getvalue(), np.uint8)
    return record
