"""Results as plain sentences, for the terminal and the page. They read `summary.json`'s steps."""

from typing import Any

from hpcoed.errors import first_few

Document = dict[str, Any]

_MOST_LISTED = 8


def number(value: float, digits: int = 4) -> str:
    return f"{value:,}" if isinstance(value, int) else f"{value:.{digits}g}"


def counted(count: int, thing: str) -> str:
    return f"1 {thing}" if count == 1 else f"{count:,} {thing}s"


def with_spread(value: float, sd: float) -> str:
    """With as many digits as its uncertainty needs."""
    digits = 3
    while digits < 15 and 0 < sd < abs(value) * 10.0 ** (2 - digits):
        digits += 1
    return number(value, digits)


def unit_of(study: Document, name: str) -> str:
    tables = (study.get(table, {}) for table in ("parameters", "design", "observables"))
    return next((table[name].get("unit", "") for table in tables if name in table), "")


def setting(study: Document, name: str, value: Any) -> str:
    variable = study.get("design", {}).get(name)
    if isinstance(value, str):
        return value
    if isinstance(value, list):
        times = ", ".join(setting(study, name, time).split()[0] for time in value)
        return f"[{times}] {unit_of(study, name)}".rstrip()
    resolution = (variable["high"] - variable["low"]) / 8 if variable else abs(value) / 20
    digits = with_spread(value, resolution)
    return f"{float(digits):.12g} {unit_of(study, name)}".rstrip()


def experiment(study: Document, conditions: Document) -> str:
    return ", ".join(
        f"{name} = {setting(study, name, value)}" for name, value in conditions.items()
    )


def design(study: Document, entry: Document, between: str = "; ") -> str:
    text = between.join(experiment(study, conditions) for conditions in entry["design"])
    return text + (
        f" (measuring {', '.join(entry['observables'])})" if "observables" in entry else ""
    )


def interval(entry: Document) -> str:
    ends = (entry["lower"], entry["upper"])
    return " to ".join(f"{end:.3f}" if abs(end) < 1000 else f"{end:.2g}" for end in ends)


def gain(entry: Document) -> str:
    """On the full model, if that is known."""
    if "on_model" in entry:
        return f"{gain(entry['on_model'])} on the full model"
    return f"{entry['eig']:.3f} nats (95% interval {interval(entry)})"


def _chance(rival: Document) -> str:
    return f"{rival['probability']:.3g}"


def outcome(result: Document) -> str:
    """One sentence for a step of any kind."""
    if "best" in result:
        return f"Best: {gain(result['best'])} at {design({}, result['best'])}."
    if "first" in result:
        return f"Following it gains {gain(result)}. Begin at {experiment({}, result['first'])}."
    if "ranking" in result:
        shares = [f"{entry['parameter']} ({entry['share']:.0%})" for entry in result["ranking"][:5]]
        return f"The predictions' variance is mostly from {', '.join(shares)}."
    if "probability" in result and "rivals" in result:
        return (
            "Probabilities: "
            f"{', '.join(f'{name} {_chance(own)}' for name, own in result['rivals'].items())}."
        )
    if "posterior" in result:
        marginals = result["posterior"].items()
        listed = [
            f"{name} = {with_spread(m['mean'], m['sd'])} ± {m['sd']:.2g}" for name, m in marginals
        ]
        return f"{first_few(listed)}."
    if "error" in result:
        worst = max(result["error"], key=result["error"].get)
        error = f"{result['error'][worst]:.2g} ({worst})"
        return f"{result['evaluations']:,} evaluations; the largest relative error is {error}."
    return f"{result['points']:,} points, {result['failed']:,} failed."


def _policy_advice(study: Document, step: Document, result: Document) -> Document:
    lines = [
        f"Following the policy for {counted(step['rounds'], 'round')} gains {gain(result)}.",
        f"Always taking the most at once gains {gain(result['greedy'])}.",
        f"The best design that is fixed beforehand gains {gain(result['fixed'])}.",
        "After each result, `hpcoed next` gives the next experiment.",
    ]
    first = [experiment(study, result["first"])]
    return {
        "step": step["name"],
        "heading": "Begin with this experiment",
        "experiments": first,
        "lines": lines,
    }


def recommendation(study: Document, steps: Document) -> Document | None:
    """From the last finished policy or search, or else the last scan."""
    finished = [step for step in study["steps"] if step["name"] in steps]
    ranked = [
        s for kinds in (["scan"], ["optimize", "policy"]) for s in finished if s["kind"] in kinds
    ]
    if not ranked:
        return None
    step, result = ranked[-1], steps[ranked[-1]["name"]]
    if step["kind"] == "policy":
        return _policy_advice(study, step, result)
    best = result["best"] | result.get("fresh", {})
    about = "the parameters"
    if "predict" in step:
        about = f"the predicted {', '.join(step['predict']['observables'])}"
    elif step.get("goal", "parameters") != "parameters":
        about = "which rival is true" + ", and its parameters" * (step["goal"] == "both")
    elif any(parameter["nuisance"] for parameter in study["parameters"].values()):
        about = first_few([name for name, p in study["parameters"].items() if not p["nuisance"]])
    lines = [f"Expected information gain about {about}: {gain(best)}."]
    if "on_model" in best:
        settled = " Its corrections no longer change the ranking." if result.get("settled") else ""
        solves = counted(best["on_model"]["solves"], "solve")
        lines.append(
            f"The surrogate gave {best['eig']:.3f}; {solves} of the model corrected it.{settled}"
        )
    for later in finished[finished.index(step) + 1 :]:
        same = all(later.get(key) == step.get(key) for key in ("prior", "predict", "observables"))
        if later["kind"] == "scan" and later["using"] == "model" and same and "choose" not in step:
            checks = (d for d in steps[later["name"]]["designs"] if d["design"] == best["design"])
            lines += [f"Checked on the full model: {gain(check)}." for check in checks]
    if "observables" in best:
        lines.append(f"Measure {', '.join(best['observables'])}.")
    if "cost" in best:
        lines.append(f"The cost is {number(best['cost'])}.")
    ratios = sorted(result["sd_ratio"].items(), key=lambda pair: pair[1])
    shrinks = ", ".join(
        f"{name} to {100 * ratio:.2g}%".replace("1e+02", "100")
        for name, ratio in ratios[:_MOST_LISTED]
    )
    rest = "; the others shrink less" if len(ratios) > _MOST_LISTED else ""
    if ratios:
        lines.append(
            f"Standard deviations should shrink, roughly: {shrinks} of what they are now{rest}."
        )
    if count := len(result["tied"]):
        lines.append(
            f"{count} other design{' is' if count == 1 else 's are'} statistically tied with it."
        )
    experiments = [experiment(study, conditions) for conditions in best["design"]]
    these = "this experiment" if len(experiments) == 1 else f"these {len(experiments)} experiments"
    return {
        "step": step["name"],
        "heading": f"Run {these}",
        "experiments": experiments,
        "lines": lines,
    }


def warnings(steps: Document) -> list[str]:
    return [f"{name}: {text}" for name, result in steps.items() for text in result["warnings"]]


def conclusion(study: Document, steps: Document) -> list[str]:
    lines = []
    if advice := recommendation(study, steps):
        listed = [f"  {n}. {text}" for n, text in enumerate(advice["experiments"], 1)]
        lines = [f"{advice['heading']} (step '{advice['step']}'):", *listed, *advice["lines"]]
    if count := len(warnings(steps)):
        lines.append(f"Read the {counted(count, 'warning')} above before you rely on this.")
    return lines
