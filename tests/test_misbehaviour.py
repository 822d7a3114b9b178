"""Whatever a Python model does to its process spoils that point alone, and its code is followed."""

import sys
import time
from pathlib import Path

import numpy as np
import psutil
import pytest
from support import (
    cli,
    command,
    finish,
    logged,
    python_study,
    start,
    step,
    succeeded,
    summary,
    uniform,
    wait_until,
    write_points,
    write_study,
)

import hpcoed

A = np.array([0.1, 0.5, 0.9])


def study_of(body, **model):
    write_points("points.csv", {"a": A, "d": 1})
    evaluate = step("e", "evaluate", points="points.csv")
    return python_study(body, {"a": uniform()}, {"y": {"absolute": 1}}, evaluate, model=model)


def values(study):
    return hpcoed.run(study, "out").table("e", "values")["y"]


@pytest.mark.parametrize("vectorized", [True, False])
@pytest.mark.parametrize(
    ("deed", "cause"),
    [
        ("__import__('ctypes').string_at(0)", "signal 11"),
        ("__import__('ctypes').CDLL(None).exit(0)", "exited with code 0"),
        ("raise SystemExit(3)", "SystemExit"),
        ("time.sleep(99)", "timeout of 0.5 s"),
    ],
)
def test_a_death_or_a_hang_is_a_failed_point(deed, cause, vectorized):
    body = f"if np.any(a == 0.5): {deed}\nreturn {{'y': a + d}}"
    model = {"vectorized": vectorized, "timeout": "0.5s", "retries": 0}
    with pytest.raises(hpcoed.RunError, match=rf"a = 0.5, d = 1\): .*{cause}"):
        values(study_of(body, **model))
    np.testing.assert_equal(values(study_of(body, on_failure="skip", **model)), [1.1, np.nan, 1.9])


@pytest.mark.parametrize("ranks", [None, 2])
def test_a_model_has_its_process_to_itself(ranks):
    body = (
        "import math, multiprocessing, signal, subprocess, sys\n"
        "assert os.path.exists('points.csv')\nos.chdir('/')\n"
        "signal.signal(signal.SIGUSR1, signal.SIG_IGN)\nos.kill(os.getpid(), signal.SIGUSR1)\n"
        "with multiprocessing.Pool(2) as pool: y = sum(pool.map(math.fabs, [a, d]))\n"
        "alone = 'from mpi4py import MPI; assert MPI.COMM_WORLD.size == 1'\n"
        "subprocess.run([sys.executable, '-c', alone], check=True, timeout=60)\n"
        "os.fork()\nreturn {'y': y}"
    )
    succeeded(cli("run", write_study(study_of(body, vectorized=False)), ranks=ranks))
    assert (hpcoed.load("runs/study").table("e", "values")["y"] == A + 1).all()


def test_the_models_processes_end_with_a_killed_job():
    body = "open('pid', 'w').write(f'{os.getpid()}\\n')\ntime.sleep(99)"
    job = start(command("run", write_study(study_of(body, vectorized=False))))
    wait_until(lambda: Path("pid").exists() and Path("pid").read_text().endswith("\n"))
    model = psutil.Process(int(Path("pid").read_text()))
    job.kill()
    assert finish(job, timeout=20).returncode == -9
    wait_until(lambda: not model.is_running() or model.status() == "zombie", 5)


@pytest.mark.parametrize(
    "mixing", ["np.sum([a, d])", "a / np.max(a)", "np.cumsum(a)", "np.sort(a)", "a[0] + d"]
)
def test_a_function_that_mixes_its_points_is_refused(mixing):
    scan = step("s", "scan", grid={"d": 2})
    study = python_study(
        f"return {{'y': {mixing}}}", {"a": uniform()}, {"y": {"absolute": 1}}, scan
    )
    with pytest.raises(hpcoed.InputError, match="model.vectorized"):
        hpcoed.run(study, "out")


def test_a_true_constant_is_legal():
    assert (values(study_of("return {'y': 3}")) == 3).all()


@pytest.mark.parametrize(
    "use",
    [
        "import helper; scale = helper.SCALE",
        "import runpy; scale = runpy.run_path('helper.py')['SCALE']",
        "names = {}; exec(open('helper.py').read(), names); scale = names['SCALE']",
        "import sys; sys.path.append('lib'); import far; scale = far.SCALE",
        "import subprocess, sys; scale = int(subprocess.check_output([sys.executable, 'say.py']))",
    ],
)
def test_results_are_redone_when_any_code_that_ran_has_changed(use):
    Path("lib").mkdir()
    Path("say.py").write_text("import helper\nprint(helper.SCALE)")
    study = study_of(f"{use}\nreturn {{'y': scale * a}}")
    for scale, comment in ((2, ""), (3, ""), (3, "# a remark")):
        for name in ("helper.py", "lib/far.py"):
            Path(name).write_text(f"SCALE = {scale} {comment}")
        assert (values(study) == scale * A).all()
    assert logged("will be redone, because the model changed", "out") == 1
    assert logged("kept from an earlier run", "out") == 1


def test_a_script_may_import_the_model_first_set_its_globals_or_hold_it():
    study = study_of("", function="lab:f")
    Path("script.py").write_text(
        f"import hpcoed, lab\nstudy = {study!r}\n"
        "def own(a, d): return {'y': 10 * lab.f(a, d)['y']}\n"
        "def last(): return hpcoed.run(study, 'out').table('e', 'values')['y'][1]\n"
        "found = [last()]\nlab.OFFSET = 1\nfound.append(last())\n"
        "study['model']['function'] = '__main__:own'\nprint(*found, last())"
    )
    for scale, expected in ((2, "1.0 2.0 20.0"), (4, "2.0 3.0 30.0")):
        Path("lab.py").write_text(f"OFFSET = 0\ndef f(a, d): return {{'y': {scale} * a + OFFSET}}")
        done = succeeded(finish(start([sys.executable, "-B", "script.py"])))
        assert done.stdout.splitlines()[-1] == expected


def test_a_program_edited_during_a_run_poisons_nothing(tmp_path):
    text = (
        "import json, os, sys, time\na = json.load(open(sys.argv[1]))['a']\n"
        f"if a == 0.5:\n    open({str(tmp_path / 'reached')!r}, 'w')\n"
        f"    while not os.path.exists({str(tmp_path / 'go')!r}): time.sleep(0.01)\n"
        "json.dump({'y': 2 * a}, open(sys.argv[2], 'w'))"
    )
    Path("solver.py").write_text(text)
    words = ["{python}", "solver.py", "{input}", "{output}"]
    study = study_of("") | {"model": {"kind": "command", "command": words}}
    job = start(command("run", write_study(study)))
    wait_until(Path("reached").exists)
    Path("solver.py").write_text(text.replace("2 * a", "3 * a"))
    time.sleep(0.05)
    Path("go").touch()
    done = finish(job)
    assert done.returncode == 1 and "solver.py changed during the run" in done.stderr
    Path("solver.py").write_text(text)
    succeeded(cli("run", "study.toml"))
    assert (hpcoed.load("runs/study").table("e", "values")["y"] == 2 * A).all()
    assert summary()["run"]["solves"] == 4  # one before the edit, one spoilt, and the other two
