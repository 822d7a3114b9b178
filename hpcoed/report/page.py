"""`report.html`: one file that needs nothing else to open."""

import base64
import math
from collections.abc import Callable
from pathlib import Path

import jinja2

from hpcoed.report import words
from hpcoed.report.words import Document, number
from hpcoed.results import StoredRun
from hpcoed.storage.files import write_text
from hpcoed.storage.ownership import REPORT, Owned
from hpcoed.storage.records import Record

# Maps a function of the run over jobs, perhaps on ranks that cannot see the run's folder.
Draw = Callable[[Callable[..., Record], StoredRun, list[int]], list[Record]]
Grid = tuple[str, list[str], list[list[str]]]  # a caption, headings and rows

_MOST_ROWS, _MOST_PARAMETERS = 12, 30


def _draw_set(run: StoredRun, index: int) -> Record:
    from hpcoed.report.figures import draw_set

    return draw_set(run, index)


def _designs(study: Document, caption: str, entries: list[Document], named: bool = False) -> Grid:
    extras = [key for key in ("cost", "members") if key in entries[0]]
    rows = [
        [
            (f"{entry['label']}:\n" if named else "") + words.design(study, entry, "\n"),
            f"{entry.get('on_model', entry)['eig']:.3f}" + " (full model)" * ("on_model" in entry),
            words.interval(entry.get("on_model", entry)),
            *(number(entry[key]) for key in extras),
        ]
        for entry in entries[:_MOST_ROWS]
    ]
    shown = f" (the first {_MOST_ROWS} of {len(entries):,})" if len(entries) > _MOST_ROWS else ""
    return caption + shown, ["design", "gain (nats)", "95% interval", *extras], rows


def _grids(study: Document, step: Document, result: Document) -> list[Grid]:
    grids = []
    if "designs" in result:
        ranked = sorted(result["designs"], key=lambda entry: -entry.get("on_model", entry)["eig"])
        grids.append(_designs(study, "Designs, best first", ranked, "designs" in step))
    if "optima" in result:
        captions = {"optima": "Distinct optima", "tied": "Statistically tied with the best"}
        captions["curve"] = "The best design for each number of experiments"
        grids += [
            _designs(study, text, result[key]) for key, text in captions.items() if result.get(key)
        ]
    if "error" in result:
        rows = [[name, f"{error:.2g}"] for name, error in result["error"].items()]
        grids.append(("Error at fresh points", ["observable", "RMS relative error"], rows))
    if "ranking" in result:
        rows = [
            [f"{e['parameter']} {e.get('meaning', '').partition(':')[2]}", f"{e['share']:.1%}"]
            for e in result["ranking"][:_MOST_ROWS]
        ]
        grids.append(("Share of the predictions' prior variance", ["parameter", "share"], rows))
    if "probability" in result:
        rows = [
            [name, f"{own['probability']:.3g}", f"{own['log_evidence']:.2f} ± {own['se']:.2g}"]
            for name, own in result["rivals"].items()
        ]
        grids.append(("Rivals", ["rival", "probability", "log evidence"], rows))
    if "posterior" in result:
        for name, own in result.get("rivals", {"": result}).items():
            grids += _posterior(study, f"{name}: " * bool(name), own)
    return grids


def _narrowing(study: Document, name: str, marginal: Document) -> float:
    return float(
        marginal["sd"] / study["parameters"].get(name, {}).get("prior", {}).get("sd", math.inf)
    )


def _posterior(study: Document, whose: str, result: Document) -> list[Grid]:
    marginals, which = list(result["posterior"].items()), ""
    if len(marginals) > _MOST_PARAMETERS:
        which = (
            f" (the {_MOST_PARAMETERS} most narrowed of {len(marginals):,}; posterior.csv has all)"
        )
        marginals = sorted(marginals, key=lambda pair: _narrowing(study, *pair))[:_MOST_PARAMETERS]
    rows = [
        [
            name + (f" ({unit})" if (unit := words.unit_of(study, name)) else ""),
            *(words.with_spread(m[key], m["sd"]) for key in ("mean", "sd", "q05", "q50", "q95")),
            f"{m['rhat']:.3f}",
            f"{m['ess']:,.0f}",
        ]
        for name, m in marginals
    ]
    headings = ["parameter", "mean", "sd", "5%", "50%", "95%", "R-hat", "effective size"]
    grids = [(f"{whose}Posterior{which}", headings, rows)] * bool(rows)
    if outliers := result.get("outliers"):
        rows = [
            [o["label"], o["observable"], f"{o['sd']:+.1f}", "yes" if o["set_aside"] else "no"]
            for o in outliers[:_MOST_ROWS]
        ]
        which = f" (the worst {_MOST_ROWS} of {len(outliers):,})" * (len(outliers) > _MOST_ROWS)
        grids.append(
            (
                f"{whose}Outliers{which}",
                ["measurement", "observable", "off by (sd)", "set aside"],
                rows,
            )
        )
    return grids


def _sentences(step: Document, result: Document, study: Document) -> list[str]:
    lines = [words.outcome(result)]
    if "best" in result:
        lines = [f"Best: {words.gain(result['best'])} at {words.design(study, result['best'])}."]
    if "synthetic" in step:
        lines.append("The data are simulated, not measured.")
    if error := result.get("surrogate_error"):
        worst = max(error["over_noise"], key=error["over_noise"].get)
        lines.append(
            f"Against the full model here, the surrogate's largest error is "
            f"{error['over_noise'][worst]:.2g} of the noise ({worst}); its simulated data differ "
            f"from the model's by {error['divergence']:.2g} nats."
        )
    return lines


def write_report(owned: Owned, draw: Draw | None, status: str | None = None) -> None:
    """Without `draw` the page has no figures: a job that is being stopped has no time for them."""
    run = StoredRun(owned.folder)
    study = run.study
    steps = {name: result.summary for name, result in run.results.items()}
    wanted = [
        n
        for n, step in enumerate(study["steps"])
        if step["name"] in steps
        and (step["kind"] != "evaluate" or "comparison" in run.result(step["name"]).tables)
    ]
    if len(steps) > 1:
        wanted.append(-1)
    figures: dict[int, list[Document]] = {}
    for n, record in zip(wanted, draw(_draw_set, run, wanted) if draw else (), strict=False):
        figures[n] = []
        for name, caption in record["captions"].items():
            for kind in ("png", "pdf"):
                owned.write(f"figures/{name}.{kind}", [record[f"{name}.{kind}"].tobytes()])
            data = base64.b64encode(record[f"{name}.png"]).decode()
            figures[n].append({"caption": caption, "data": data})
    sections = [
        {
            **step,
            "sentences": _sentences(step, steps[step["name"]], study),
            "warnings": steps[step["name"]]["warnings"],
            "grids": _grids(study, step, steps[step["name"]]),
            "figures": figures.get(n, []),
        }
        for n, step in enumerate(study["steps"])
        if step["name"] in steps
    ]
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    template = environment.from_string(Path(__file__).with_name("page.html").read_text("utf-8"))
    html = template.render(
        title=study.get("title") or Path(run.summary["run"]["study"]).stem,
        status=status or run.summary["status"],
        run=run.summary["run"],
        unfinished=[step["name"] for step in study["steps"] if step["name"] not in steps],
        advice=words.recommendation(study, steps),
        warnings=words.warnings(steps),
        sections=sections,
        timing=figures.get(-1, []),
        undrawn=bool(wanted) and not draw,
    )
    write_text(owned.folder / REPORT, html)
