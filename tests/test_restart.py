"""The same answer on any number of ranks, whatever interrupts the run."""

import os
import random
import resource
import signal
import sys
import time
from pathlib import Path

import pytest
from support import (
    BIN,
    cli,
    command,
    every_kind_of_step,
    finish,
    kill,
    logged,
    python_study,
    shipped,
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
from hpcoed.storage.checkpoint import Checkpoint

OFTEN = ["--checkpoint-every", "0.02s"]


def counted_study(*steps, pause=0.0, **tables):
    """Its model notes each point in calls.txt."""
    body = (
        f"time.sleep({pause})\nopen('calls.txt', 'a').write(f'{{a!r}} {{d!r}}\\n')\n"
        "return {'y': np.exp(a * d) + abs(a - 0.3)}"
    )
    return python_study(
        body,
        {"a": uniform()},
        {"y": {"absolute": 0.3}},
        *steps,
        model={"vectorized": False},
        **tables,
    )


def calls():
    return Path("calls.txt").read_text().splitlines() if Path("calls.txt").exists() else []


def slow_evaluation(points, pause):
    write_points("points.csv", {"a": [n / points for n in range(points)], "d": 1})
    return write_study(counted_study(step("e", "evaluate", points="points.csv"), pause=pause))


@pytest.mark.slow
def test_the_flagship_is_identical_on_1_2_and_5_ranks():
    study = shipped("h2_o2")
    study["steps"][1]["grid"], study["steps"][2]["members"] = {"T0": 5, "phi": 2}, 3
    study["steps"][0]["max_evaluations"] = 3000
    for ranks in (None, 2, 5):
        succeeded(cli("run", write_study(study), "--out", ranks, ranks=ranks))
    assert summary("None")["steps"] == summary("2")["steps"] == summary("5")["steps"]
    assert summary("5")["run"]["ranks"] == 5


@pytest.mark.slow
def test_twenty_kills_on_changing_rank_counts_lose_nothing():
    study = every_kind_of_step(pause=0.002)
    expected, rng = hpcoed.run(study, "whole").steps, random.Random(7)
    arguments, interrupted = ["run", write_study(study), *OFTEN], set()

    def saved():
        return {path.name for path in Path("runs/study/checkpoint").glob("*.h5")}

    for n in range(20):
        before, job = saved(), start(command(*arguments, ranks=rng.choice([None, 2, 3])))
        # Each kill waits for new work to be saved, and for the run to be well along.
        wait_until(lambda b=before, n=n: saved() - b and len(summary()["steps"]) >= n * 6 // 20)
        time.sleep(rng.uniform(0, 0.06))
        assert job.poll() is None
        kill(job)
        interrupted.add(len(summary()["steps"]))
        assert len(list(Path("runs/study/checkpoint").iterdir())) < 16
    succeeded(cli(*arguments, ranks=2))
    assert summary()["steps"] == expected and len(interrupted) >= 3
    assert not logged("damaged")


@pytest.mark.slow
def test_a_large_surrogate_stopped_late_resumes_to_the_same_answer():
    """It is large against its random points, so earlier rounds' predictions come from the disk."""
    surrogate = step("pc", "surrogate", max_evaluations=2000, validation=32, tolerance=0)
    study = counted_study(surrogate, pause=0.001)
    job = start(command("run", write_study(study), ranks=2))
    wait_until(lambda: len(calls()) > 1000)
    job.send_signal(signal.SIGUSR1)
    assert finish(job).returncode == 75
    assert any("/guides/" in key for key in Checkpoint(Path("runs/study/checkpoint")).payloads)
    resumed, whole = (hpcoed.run(study, out) for out in ("runs/study", "whole"))
    assert resumed.steps == whole.steps
    curves = [run.table("pc", "convergence")["y"].tolist() for run in (resumed, whole)]
    assert curves[0] == curves[1]


@pytest.mark.parametrize(
    ("number", "ranks"), [(signal.SIGUSR1, 2), (signal.SIGTERM, 2), (signal.SIGINT, None)]
)
def test_a_signal_saves_finished_work_and_exits_75(number, ranks):
    study = slow_evaluation(40, 0.05)
    job = start(command("run", study, ranks=ranks))
    wait_until(lambda: len(calls()) > 6)
    job.send_signal(number)
    done = finish(job)
    assert done.returncode == 75 and done.stderr.count("Stopped by") == 1
    assert "stopped, 0 of 1" in succeeded(cli("status", "runs/study")).stdout
    succeeded(cli("run", study, ranks=3))
    assert len(set(calls())) == 40 and len(calls()) <= 44


def test_the_launcher_returns_our_exit_code_every_time():
    """Left to a race, MPICH's returns 9 or 0 about every other time."""
    leaving = "from hpcoed.parallel import launch; launch.join_world(); launch.leave(75)"
    words = [BIN / "mpiexec", "-n", 4, sys.executable, "-c", leaving]
    assert [finish(start(words)).returncode for _ in range(5)] == [75] * 5


def test_the_time_limit_holds_within_a_slow_task_and_so_does_an_allocations_end():
    study = slow_evaluation(2, 600)
    assert "the time limit" in cli("run", study, "--time-limit", "3s", ranks=2).stderr
    done = cli("run", study, env=os.environ | {"SLURM_JOB_END_TIME": str(int(time.time() + 3))})
    assert done.returncode == 75 and "allocation" in done.stderr


@pytest.mark.slow
def test_one_slow_task_does_not_hold_back_the_checkpoint_and_a_second_job_is_refused():
    study = slow_evaluation(20, "600 * (a == 0 and not os.path.exists('go'))")
    job = start(command("run", study, *OFTEN, ranks=3))
    try:
        wait_until(lambda: len(calls()) >= 17)
        second = cli("run", study)
        assert second.returncode == 2 and "another job" in second.stderr
        assert "running" in cli("status", "runs/study").stdout
    finally:
        kill(job)
    assert "killed" in cli("status", "runs/study").stdout
    Path("go").touch()
    succeeded(cli("run", study))
    assert len(calls()) == 20


@pytest.mark.parametrize(
    "damage", [lambda b: b[: len(b) // 2], lambda b: b"", lambda b: b[:-9] + b"?" + b[-8:]]
)
def test_a_damaged_checkpoint_is_named_and_its_work_redone(damage):
    study = counted_study(step("pc", "surrogate", max_evaluations=50))
    expected, paid = hpcoed.run(study, "out").steps, len(calls())
    (path,) = Path("out/checkpoint").glob("*.h5")
    path.write_bytes(damage(path.read_bytes()))
    assert hpcoed.run(study, "out").steps == expected and len(calls()) == 2 * paid
    assert logged(f"Warning: {path} is damaged", "out")


@pytest.mark.slow
def test_a_full_disk_stops_the_run_and_keeps_earlier_checkpoints():
    study = shipped(
        "algebraic",
        step("small", "surrogate", max_evaluations=20),
        step("large", "surrogate", tolerance=0),
    )
    expected = hpcoed.run(study, "whole").steps
    done = cli(
        "run",
        write_study(study),
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (150_000,) * 2),
    )
    assert (
        done.returncode == 1
        and "disk or quota is full" in done.stderr
        and len(done.stderr.splitlines()) == 1
    )
    succeeded(cli("run", "study.toml"))
    assert logged("small: kept") and summary()["steps"] == expected


@pytest.mark.slow
def test_a_changed_study_redoes_only_what_it_must():
    scan = step("map", "scan", using="pc", grid={"d": 3})
    direct = step(
        "direct", "scan", designs={"it": [{"d": 1}]}, estimator={"n_out": 200, "n_in": 200}
    )
    study = counted_study(step("pc", "surrogate", max_evaluations=100, validation=20), scan, direct)
    first, paid = hpcoed.run(study, "out").steps, len(calls())

    study["observables"]["y"]["noise"]["absolute"] = 0.4
    second = hpcoed.run(study, "out").steps
    assert len(calls()) == paid and second["map"] != first["map"]
    assert logged("pc: kept", "out") and logged(
        "map: will be redone, because the noise changed", "out"
    )
    assert hpcoed.load(next(Path("out/replaced").iterdir())).steps == first

    study["steps"][0]["max_evaluations"] = 200
    third = hpcoed.run(study, "out").steps
    assert len(calls()) == len(set(calls())) and logged("direct: kept", "out")
    assert logged("map: will be redone, because step 'pc' changed", "out")
    assert third == hpcoed.run(study, "fresh").steps

    Path("model.py").write_text(Path("model.py").read_text().replace("0.3", "0.6"))
    assert hpcoed.run(study, "out").steps["pc"] != third["pc"]
    assert logged("pc: will be redone, because the model changed", "out")


def test_an_error_on_any_rank_ends_the_job_with_one_message():
    write_points("points.csv", {"a": [n / 50 for n in range(50)], "d": 1})
    study = counted_study(step("e", "evaluate", points="points.csv"), pause="1 / (a < 0.5) * 0")
    done = cli("run", write_study(study), ranks=3)
    assert done.returncode == 1 and done.stderr.count("ZeroDivisionError") == 1
    assert "Traceback" not in done.stderr + done.stdout


def test_a_launcher_that_leaves_each_task_alone_is_refused():
    """These are the variables of `srun --mpi=none`; the cluster tests use the real one."""
    alone = os.environ | {"SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "0"}
    done = cli("run", slow_evaluation(2, 0), env=alone)
    assert done.returncode == 2 and "--mpi=pmi2" in done.stderr and not Path("runs").exists()
    assert "2 ranks see each other" in succeeded(cli("doctor", ranks=2)).stdout


@pytest.mark.slow
def test_ranks_compile_once_and_use_one_blas_thread(tmp_path):
    body = (
        "from threadpoolctl import threadpool_info\n"
        "assert all(pool['num_threads'] == 1 for pool in threadpool_info())\nreturn {'y': a}"
    )
    study = python_study(
        body,
        {"a": uniform()},
        {"y": {"absolute": 1}},
        step("s", "scan", grid={"d": 6}, estimator={"n_out": 9, "n_in": 9}),
    )
    environment = os.environ | {
        "HPCOED_CACHE": str(tmp_path / "cache"),
        "OPENBLAS_NUM_THREADS": "2",
    }
    job = start(command("run", write_study(study), ranks=3), env=environment)
    said = job.communicate(timeout=200)[1].splitlines()
    assert job.returncode == 0 and len(said) == len(set(said)) > 0


def test_run_from_python_on_a_communicator_of_ones_own():
    write_study(shipped("algebraic", step("s", "scan", grid={"d": 3})))
    Path("script.py").write_text(
        "from mpi4py import MPI\nimport hpcoed\ncolour = MPI.COMM_WORLD.rank % 2\n"
        "run = hpcoed.run('study.toml', out=f'out{colour}', comm=MPI.COMM_WORLD.Split(colour))\n"
        "assert run.status == 'complete' and run.summary['run']['ranks'] == 2 - colour\n"
    )
    succeeded(finish(start([BIN / "mpiexec", "-n", 3, sys.executable, "script.py"])))
    assert summary("out0")["steps"] == summary("out1")["steps"]


def test_a_checkpoint_keeps_every_record_in_few_files(tmp_path):
    checkpoint, rng, expected = Checkpoint(tmp_path), random.Random(0), {}
    for n in range(100):
        expected[f"k{n}"] = rng.randbytes(rng.choice([0, 10, 5000]))
        checkpoint.put(f"k{n}", expected[f"k{n}"])
        checkpoint.save()
        assert len(list(tmp_path.iterdir())) <= 8
    assert Checkpoint(tmp_path).payloads == expected


def test_a_newer_format_is_refused_untouched():
    study = counted_study(step("pc", "surrogate", max_evaluations=5))
    hpcoed.run(study, "out")
    path = Path("out/summary.json")
    path.write_text(newer := path.read_text().replace('"format": 2', '"format": 3'))
    with pytest.raises(hpcoed.InputError, match="Upgrade hpcoed"):
        hpcoed.run(study, "out")
    assert path.read_text() == newer
