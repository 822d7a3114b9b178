"""The two promises: what was written against a release works, and what it stored opens."""

import json
import re
import signal
import sys
from pathlib import Path

import pytest
from releases import RELEASES, command_of, python_of, unpacked
from support import (
    cli,
    every_kind_of_step,
    finish,
    logged,
    python_study,
    shipped,
    start,
    step,
    succeeded,
    summary,
    uniform,
    wait_until,
    write_study,
)

import hpcoed

pytestmark = [pytest.mark.slow, pytest.mark.parametrize("release", RELEASES)]

# Every public name, as a user's script has it. It prints all that it finds.
READER = """
import json, sys
import numpy as np
import h5py
import hpcoed

assert all(issubclass(error, hpcoed.HpcoedError)
           for error in (hpcoed.InputError, hpcoed.RunError, hpcoed.Stopped))
run = hpcoed.load(sys.argv[1])
with h5py.File(run.folder / "results.h5") as file:
    tables = {step: [name for name, node in group.items() if "columns" in node.attrs]
              for step, group in file["steps"].items()}
pc = run.surrogate("pc", experiment=None)
at = dict(a=[0.2, 0.7], b=0.1, d=0.5)
found = dict(
    status=run.status, steps=run.steps, seed=run.study["seed"], ranks=run.summary["run"]["ranks"],
    tables={step: {name: run.table(step, name) for name in names}
            for step, names in tables.items()},
    names=[pc.inputs, pc.observables], values=pc(**at), slopes=pc.gradient(**at),
    moments=[pc.mean(), pc.variance(), pc.sobol(), pc.sobol(total=True)],
    chains=run.chains("fit"), arviz=sorted(run.to_arviz("fit").posterior.data_vars),
)
print(json.dumps(found, default=np.ndarray.tolist, sort_keys=True))
"""


def holds(now, then):
    """Is all of an earlier document still there? More keys may have come."""
    if isinstance(then, dict):
        return all(key in now and holds(now[key], value) for key, value in then.items())
    if isinstance(then, list):
        return len(now) == len(then) and all(map(holds, now, then))
    return now == then


def test_a_finished_run_opens_whole_and_is_not_run_again(release):
    study = write_study(every_kind_of_step())
    succeeded(finish(start(command_of(release, "run", study))))
    assert summary()["format"] == RELEASES[release]
    Path("reader.py").write_text(READER)
    then, now = (
        succeeded(finish(start([*python, "reader.py", "runs/study"]))).stdout
        for python in (python_of(release), [sys.executable])
    )
    assert now == then
    assert "complete, 6 of 6" in succeeded(cli("status", "runs/study")).stdout
    succeeded(cli("report", "runs/study"))
    assert Path("runs/study/figures/06-fit-marginals.png").exists()

    succeeded(cli("run", study))
    assert logged("kept from an earlier run") == 6 and not Path("runs/study/replaced").exists()
    assert summary()["steps"] == json.loads(then)["steps"]


@pytest.mark.parametrize("stopped_in", ["pc", "best", "fit"])
def test_a_stopped_run_resumes_and_solves_nothing_twice(release, stopped_in):
    """The model holds still in the chosen step, so that the release has saved all it began."""
    body = (
        "lines = open('calls.txt').read().count('\\n')\n"
        "if os.path.exists('hold') and lines >= int(open('hold').read()):\n"
        "    open('held', 'w'); time.sleep(600)\n"
        "open('calls.txt', 'a').write(f'{a!r} {d!r}\\n')\n"
        "return {'y': np.exp(a * d) + abs(a - 0.3)}"
    )
    nested = {"n_out": 4, "n_in": 8}
    steps = {
        "pc": step("pc", "surrogate", max_evaluations=150, tolerance=0),
        "best": step("best", "optimize", method="spsa", members=1, budget=160, estimator=nested),
        "fit": step("fit", "infer", synthetic={"at": [{"d": 1}], "truth": {"a": 0.5}}, chains=1),
    }
    steps["best"]["rescore"] = nested
    steps["fit"] |= {"samples": 300, "burn_in": 50}
    priors, noise = {"a": uniform()}, {"y": {"absolute": 0.3}}
    study = python_study(body, priors, noise, steps[stopped_in], model={"vectorized": False})
    study, calls = write_study(study), Path("calls.txt")

    calls.write_text("")
    succeeded(finish(start(command_of(release, "run", study, "--out", "whole"))))
    needed = len(calls.read_text().splitlines())
    calls.write_text("")
    Path("hold").write_text(str(needed * 2 // 3))
    job = start(command_of(release, "run", study))
    wait_until(Path("held").exists)
    job.send_signal(signal.SIGUSR1)
    assert finish(job).returncode == 75 and hpcoed.load("runs/study").status == "stopped"

    Path("hold").unlink()
    succeeded(cli("run", study, ranks=2))
    assert holds(summary()["steps"], summary("whole")["steps"])
    unsaved = {"pc": 0, "best": 24, "fit": 50}[stopped_in]  # by the task that was cut short
    assert len(calls.read_text().splitlines()) <= needed + unsaved


def test_stored_reactor_solves_are_used_again(release):
    study = shipped("h2_o2", step("pc", "surrogate", max_evaluations=100, validation=20))
    succeeded(finish(start(command_of(release, "run", write_study(study)))))
    study["steps"][0]["name"], study["steps"][0]["validation"] = "again", 8
    succeeded(cli("run", write_study(study)))
    (new, reused), *_ = re.findall(
        r"again: done.* (\d+) new solves, (\d+) reused", Path("runs/study/run.log").read_text()
    )
    assert int(reused) >= 60 > int(new)


def test_its_studies_and_flags_are_still_valid(release):
    for study in sorted(unpacked(release).glob("inputs/**/*.toml")):
        assert "is valid" in succeeded(cli("check", study, "--set", "seed=2")).stdout
    for command in ("run", "check", "status", "report", "init", "doctor"):
        then = succeeded(finish(start(command_of(release, command, "--help")))).stdout
        now = succeeded(cli(command, "--help")).stdout
        assert set(re.findall(r"--[\w-]+", then)) <= set(re.findall(r"--[\w-]+", now))


def test_its_script_gives_the_same_numbers(release):
    """The study trusts its surrogate nowhere, so no later correction applies to it."""
    Path("script.py").write_text(
        "import sys, hpcoed\n"
        f"hpcoed.run({str(unpacked(release) / 'inputs/algebraic.toml')!r}, sys.argv[1], None,\n"
        "    overrides=['figures=false', 'steps.map.grid.d=5', 'steps.pair.members=2'],\n"
        "    time_limit='1h', checkpoint_every=30)"
    )
    for python, out in ((python_of(release), "then"), ([sys.executable], "now")):
        succeeded(finish(start([*python, "script.py", out])))
    assert holds(summary("now")["steps"], summary("then")["steps"])
