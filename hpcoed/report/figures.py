"""Draw a step's figures and save each as PNG and PDF."""

import io
import pkgutil
import re
import warnings
from pathlib import Path

import matplotlib

from hpcoed.report.canvas import BLUE, GREY, STYLE, Figures, panels, plain
from hpcoed.report.words import Document
from hpcoed.results import StoredRun
from hpcoed.storage.files import drafted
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


def draw_set(folder: Path, index: int) -> list[tuple[str, str]]:
    """The file and caption of each figure of one step, or of the whole run if `index` is −1."""
    run, drawn = StoredRun(folder), []
    figures, stem = _timing(run.summary["run"]), "time"
    if index >= 0:
        step = run.study["steps"][index]
        drawer = pkgutil.resolve_name(KINDS[step["kind"]].figures)
        figures = drawer(run, step, run.result(step["name"]))
        stem = f"{index + 1:02}-{re.sub(r'[^A-Za-z0-9_-]+', '_', step['name'])}"
    # A user's name may need a glyph that the font lacks; the page still has it as text.
    with matplotlib.rc_context(STYLE), warnings.catch_warnings(action="ignore"):
        for name, caption, figure in figures:
            for kind in ("png", "pdf"):
                image, path = io.BytesIO(), folder / "figures" / f"{stem}-{name}.{kind}"
                figure.savefig(image, format=kind, dpi=150)
                figure.set_layout_engine("none")  # laid out once, for both
                with drafted(path) as draft:
                    draft.write_bytes(image.getbuffer())
                    draft.replace(path)
            drawn.append((f"figures/{stem}-{name}.png", caption))
    return drawn
