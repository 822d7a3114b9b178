"""The same studies under the release and under this checkout."""

import os
import shutil
from pathlib import Path

import numpy as np
import releases
import tomli
from measuring import seconds, show, target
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

RELEASE = list(releases.RELEASES)[-1]
_TO_COMPILE = {"optimize": {"members": 1, "budget": 500}, "infer": {"samples": 10, "burn_in": 0}}
_FEW_MEMBERS = 4


def _sides(ranks=None):
    """The words that start the release, and this checkout."""
    return [*command(ranks=ranks)[:-1], *releases.command_of(RELEASE)], command(ranks=ranks)


def _run(launch, study, out, *words):
    succeeded(finish(start([*launch, "run", study, "--out", out, *words]), timeout=3000))


def _both(study, name):
    """The last step's result and its seconds, for each side on one rank."""
    small = study | {"steps": [each | _TO_COMPILE.get(each["kind"], {}) for each in study["steps"]]}
    last, found = study["steps"][-1]["name"], []
    for n, launch in enumerate(_sides()):
        _run(launch, write_study(small), f"compile{n}")
        _run(launch, write_study(study), out := f"{name}{n}")
        found.append((summary(out)["steps"][last], summary(out)["run"]["seconds"][last]))
    return found


def _search(name, study, least):
    (old, slow), (new, fast) = _both(study, name)
    old, new = old["best"], new["best"]
    show(f"{slow:.0f} s for {old['eig']:.3f} nats, and now {fast:.1f} s for {new['eig']:.3f}")
    target(f"{name}, times as fast", slow / fast, least)
    target(f"{name}, the top of the interval", new["upper"], old["lower"])
    return slow


def many_experiments():
    body = (
        "return {'y': 400 / np.exp(3 + 0.22 * v) * (np.exp(-np.exp(0.22 * e - 2.3) * t) - "
        "np.exp(-np.exp(0.22 * a) * t))}"
    )
    priors, noise = dict.fromkeys("aev", NORMAL), {"y": {"relative": 0.1, "absolute": 0.3}}
    search, hours = step("best", "optimize", experiments=15, members=4), {"low": 0, "high": 24}
    _search("fifteen", python_study(body, priors, noise, search, design={"t": hours}), 10)


def two_sources():
    body = (
        "return {'y': 0.1 + 1 / (1e-4 + (x - a) ** 2 + (z - b) ** 2)"
        " + 1 / (1e-4 + (x - c) ** 2 + (z - e) ** 2)}"
    )
    priors, square = dict.fromkeys("abce", NORMAL), dict.fromkeys("xz", {"low": -4, "high": 4})
    search = step("best", "optimize", experiments=10, members=1)
    _search("sources", python_study(body, priors, {"y": {"log": 0.5}}, search, design=square), 10)


def nuisance():
    inputs = releases.unpacked(RELEASE) / "inputs"
    study = tomli.loads((inputs / "dosing.toml").read_text())
    study["model"]["command"][1] = str(inputs / "dosing.py")
    study["figures"] = False
    slow = _search("dosing", study, 5)
    _run(command(), write_study(study), "bare", "--set", "steps.times.verify=false")
    fast = summary("bare")["run"]["seconds"]["times"]
    show(f"with no correction on the full model, as in the release: {slow / fast:.1f} times")


def correlated():
    rng, names = np.random.default_rng(0), [f"t{k}" for k in range(30)]
    scaled = rng.normal(size=(40, 30)) * np.geomspace(0.1, 10, 30)
    matrix = scaled @ np.linalg.qr(rng.normal(size=(30, 30)))[0]
    body = (
        f"y = np.array({matrix.tolist()}) @ np.array([{', '.join(names)}])\n"
        "return {f'y{k}': row for k, row in enumerate(y)}"
    )
    fit = step("fit", "infer", synthetic={"at": {"d": 0.5}, "truth": dict.fromkeys(names, 0.1)})
    noise = {f"y{k}": {"absolute": 1} for k in range(40)}
    study = python_study(body, dict.fromkeys(names, NORMAL), noise, fit)
    old, new = (
        min(marginal["ess"] for marginal in result["posterior"].values()) / taken
        for result, taken in _both(study, "thirty")
    )
    target(f"effective samples a second, from {old:.3g}: times as many", new / old, 20)


def compiling():
    """Each side's own flagship on two ranks, and what its first run takes more than the next."""
    extra, usual = [], []
    os.environ["HPCOED_CACHE"] = str(Path("empty").absolute())
    for n, folder in enumerate((releases.unpacked(RELEASE), ROOT)):
        launch, study = _sides(ranks=2)[n], folder / "inputs/h2_o2.toml"
        first, *later = (seconds(_run, launch, study, f"run{n}{k}") for k in range(3))
        show(f"{first:.1f} s, then {min(later):.1f} s")
        usual.append(min(later))
        extra.append(first - min(later))
    del os.environ["HPCOED_CACHE"]
    target("compiling, times as fast", extra[0] / extra[1], 2)
    target("the study, times as fast", usual[0] / usual[1], 1)


def _with_few_members(launch, study, out):
    """Seconds for a whole study, from a few of each ensemble's independent members."""
    steps = tomli.loads(study.read_text()).get("steps", [])
    members = {each["name"]: each["members"] for each in steps if "members" in each}
    few = [f"--set=steps.{name}.members={_FEW_MEMBERS}" for name in members]
    wall, each = seconds(_run, launch, study, out, *few), summary(out)["run"]["seconds"]
    return wall + sum(each[name] * (count / _FEW_MEMBERS - 1) for name, count in members.items())


def paper():
    """Each side's own studies, on two ranks, sharing the surrogate as `paper.sh` does."""
    folder, totals = releases.unpacked(RELEASE) / "inputs/paper", np.zeros(2)
    for n, launch in enumerate(_sides(ranks=2)):
        _run(launch, folder.parent / "h2_o2.toml", f"compile{n}")
    for study in sorted(folder.glob("*.toml"), key=lambda path: path.stem != "surrogate"):
        taken = []
        for n, path in enumerate((study, ROOT / "inputs/paper" / study.name)):
            if 'extends = "surrogate.toml"' in path.read_text():
                shutil.copytree(f"surrogate{n}/checkpoint", f"{study.stem}{n}/checkpoint")
            taken.append(_with_few_members(_sides(ranks=2)[n], path, f"{study.stem}{n}"))
        show("{}: {:.0f} s, and now {:.0f} s".format(study.stem, *taken))
        totals += taken
    show(f"a step that sets its members is estimated from {_FEW_MEMBERS} of them")
    target(
        "the paper in {:.0f} s, and now {:.0f} s: times as fast".format(*totals),
        totals[0] / totals[1],
        2,
    )


BENCHMARKS = [many_experiments, two_sources, nuisance, correlated, compiling, paper]
