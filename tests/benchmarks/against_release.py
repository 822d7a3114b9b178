"""The same studies under the release and under this checkout, on one rank."""

import numpy as np
import releases
import tomli
from measuring import show, target
from support import (
    NORMAL,
    ROOT,
    command,
    finish,
    python_study,
    start,
    step,
    succeeded,
    summary,
    write_study,
)


def _both(study, name):
    """The step's result and its seconds, for each. A first run compiles."""
    found = []
    for n, hpcoed in enumerate((releases.command_of(list(releases.RELEASES)[-1]), command())):
        small = study | {
            "steps": [
                s
                | (
                    {"members": 1, "experiments": 1}
                    if s["kind"] == "optimize"
                    else {"samples": 10, "burn_in": 0}
                    if s["kind"] == "infer"
                    else {}
                )
                for s in study["steps"]
            ]
        }
        for each in (small, study):
            out = f"{name}{n}{each is study}"
            succeeded(
                finish(start([*hpcoed, "run", write_study(each), "--out", out]), timeout=3000)
            )
        last = study["steps"][-1]["name"]
        found.append((summary(out)["steps"][last], summary(out)["run"]["seconds"][last]))
    return found


def _search(name, study, least):
    (old, slow), (new, fast) = _both(study, name)
    show(
        f"{name}: {slow:.0f} s for {old['best']['eig']:.3f} nats, and now {fast:.0f} s for "
        f"{new['best']['eig']:.3f}"
    )
    target(f"{name}, times as fast", slow / fast, least)


def many_experiments():
    body = (
        "return {'y': 400 / np.exp(3 + 0.22 * v) * (np.exp(-np.exp(0.22 * e - 2.3) * t) - "
        "np.exp(-np.exp(0.22 * a) * t))}"
    )
    search = step("best", "optimize", experiments=15, members=4)
    _search(
        "fifteen",
        python_study(
            body,
            dict.fromkeys("aev", NORMAL),
            {"y": {"relative": 0.1, "absolute": 0.3}},
            search,
            design={"t": {"low": 0, "high": 24}},
        ),
        10,
    )


def nuisance():
    study = tomli.loads((ROOT / "inputs/dosing.toml").read_text())
    study["model"]["command"][1] = str(ROOT / "inputs/dosing.py")
    _search("dosing", study | {"figures": False}, 5)


def correlated():
    rng, names = np.random.default_rng(0), [f"t{k}" for k in range(30)]
    matrix = (
        rng.normal(size=(40, 30))
        * np.geomspace(0.1, 10, 30)
        @ np.linalg.qr(rng.normal(size=(30, 30)))[0]
    )
    body = (
        f"y = np.array({matrix.tolist()}) @ np.array([{', '.join(names)}])\nreturn "
        f"{{f'y{{k}}': row for k, row in enumerate(y)}}"
    )
    fit = step("fit", "infer", synthetic={"at": {"d": 0.5}, "truth": dict.fromkeys(names, 0.1)})
    study = python_study(
        body, dict.fromkeys(names, NORMAL), {f"y{k}": {"absolute": 1} for k in range(40)}, fit
    )
    old, new = (
        min(m["ess"] for m in result["posterior"].values()) / seconds
        for result, seconds in _both(study, "thirty")
    )
    target(f"effective samples a second, from {old:.3g}: times as many", new / old, 20)


BENCHMARKS = [many_experiments, nuisance, correlated]
