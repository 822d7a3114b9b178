"""Run by tests/cluster/run, which builds the second environment: Open MPI and parallel h5py."""

import os
import re
import signal
from pathlib import Path

import numpy as np
import pytest
from support import (
    BIN,
    ROOT,
    command,
    every_kind_of_step,
    finish,
    logged,
    shipped,
    start,
    step,
    succeeded,
    summary,
    wait_until,
    write_study,
)

import hpcoed
from hpcoed.storage import hdf5

PARALLEL = Path(os.environ["HPCOED_PARALLEL_VENV"])
OPEN_MPI = ["mpiexec.openmpi", "--oversubscribe", "--mca", "btl", "self,vader", "-n"]
SCRIPTS = ROOT / "jobscripts"


def parallel_run(*words, ranks=4):
    return [*OPEN_MPI, ranks, PARALLEL / "bin/hpcoed", "run", *words]


def uninterrupted(pause):
    study = every_kind_of_step(pause=f"{pause} * os.path.exists('slow')")
    expected = hpcoed.run(study, "whole").steps
    Path("slow").touch()
    return write_study(study), expected


def test_four_ranks_write_together_though_some_have_nothing():
    Path("write.py").write_text(
        "import numpy as np\nfrom mpi4py import MPI\nfrom pathlib import Path\n"
        "from hpcoed.storage import hdf5\nrank = MPI.COMM_WORLD.rank\n"
        "rows = {'some': np.full(([0, 3, 0, 1][rank], 2), rank), 'none': np.zeros(0)}\n"
        "share = hdf5.Share(Path('f.h5'), rows, {'some': {'a': 'µ'}})\n"
        "hdf5.write_together(MPI.COMM_WORLD, share)\n"
    )
    succeeded(finish(start([*OPEN_MPI, 4, PARALLEL / "bin/python", "write.py"])))
    datasets, attributes = hdf5.read_all(Path("f.h5"))
    assert datasets["some"][:, 0].tolist() == [1, 1, 1, 3] and datasets["none"].shape == (0,)
    assert attributes["some"] == {"a": "µ"}


def test_both_builds_write_the_same_results():
    study, expected = uninterrupted(0)
    succeeded(finish(start(parallel_run(study, "--checkpoint-every", "0.05s"))))
    assert summary()["run"]["parallel_hdf5"] and not summary("whole")["run"]["parallel_hdf5"]
    assert summary()["steps"] == expected
    ours, theirs = (
        hdf5.read_all(Path(folder, "results.h5"))[0] for folder in ("runs/study", "whole")
    )
    np.testing.assert_equal(ours | {"run": 0}, theirs | {"run": 0})


@pytest.mark.parametrize("parallel_first", [True, False])
def test_a_run_begun_on_one_build_is_finished_on_the_other(parallel_first):
    study, expected = uninterrupted(0.02)
    first, second = [parallel_run(study), command("run", study, ranks=2)][
        :: 1 if parallel_first else -1
    ]
    job = start(first)
    wait_until(lambda: logged("noisy: optimize started"))
    job.send_signal(signal.SIGUSR1)
    assert finish(job).returncode == 75
    Path("slow").unlink()
    succeeded(finish(start(second)))
    assert summary()["steps"] == expected and logged("map: kept")


def test_the_wrong_mpiexec_is_refused_before_anything_is_written():
    study = write_study(shipped("algebraic"))
    for words in (
        [BIN / "mpiexec", "-n", 2, PARALLEL / "bin/hpcoed"],
        [*OPEN_MPI, 2, BIN / "hpcoed"],
    ):
        done = finish(start([*words, "run", study]))
        assert done.returncode == 2 and done.stderr.count("does not match") == 1
        assert not Path("runs").exists()


def test_srun_works_with_the_right_plugin_and_is_refused_with_none(slurm):
    study = write_study(shipped("algebraic", step("s", "scan", grid={"d": 4})))
    for plugin, program in (("pmi2", BIN / "hpcoed"), ("pmix", PARALLEL / "bin/hpcoed")):
        refused = slurm(
            "srun", "-n2", "--mpi=none", program, "run", study, "--out", plugin, check=False
        )
        assert (
            refused.returncode == 2
            and f"--mpi={plugin}" in refused.stderr
            and not Path(plugin).exists()
        )
        slurm("srun", "-n2", f"--mpi={plugin}", program, "run", study, "--out", plugin)
        assert summary(plugin)["run"]["ranks"] == 2


def submit(slurm, *words, venv=BIN.parent):
    variables = {"HPCOED_VENV": str(venv), "HPCOED_SLURM_SCRIPT": str(SCRIPTS / "slurm.sh")}
    variables["PATH"] = "/usr/bin:/bin"
    return slurm("sbatch", "--parsable", "--ntasks=2", *words, **variables).stdout.strip()


def ended(slurm, job):
    wait_until(lambda: not slurm("squeue", "-h", "-j", job).stdout, 240)
    return slurm("scontrol", "show", "job", job).stdout


def test_a_signalled_job_requeues_itself_and_ends_as_if_uninterrupted(slurm):
    study, expected = uninterrupted(0.02)
    job = submit(slurm, SCRIPTS / "slurm.sh", study, venv=PARALLEL)
    wait_until(lambda: logged("noisy: optimize started"))
    slurm("scancel", "--batch", "--signal=USR1", job)
    wait_until(lambda: logged("Stopped by"))
    Path("slow").unlink()
    wait_until(lambda: logged("Finished."), 240)
    state = ended(slurm, job)
    assert "Restarts=1" in state and "COMPLETED" in state and summary()["steps"] == expected


def test_no_requeue_after_bad_input_a_failure_or_no_progress(slurm):
    study, _ = uninterrupted(600)
    Path("bad.toml").write_text("seed = ")
    Path("raises.py").write_text("def f(**_): raise ValueError")
    failing = [study, "--out", "failing", "--set", "model.function=raises.py:f"]
    # One minute is the shortest allocation; hpcoed must find its end, with no signal or flag.
    stuck = ["--time=1", "--signal=B:CONT@1", SCRIPTS / "slurm.sh", study]
    jobs = {75: submit(slurm, *stuck)}
    jobs |= {
        2: submit(slurm, SCRIPTS / "slurm.sh", "bad.toml"),
        1: submit(slurm, SCRIPTS / "slurm.sh", *failing),
    }
    for code, job in jobs.items():
        state = ended(slurm, job)
        assert "Restarts=0" in state and f"ExitCode={code}:0" in state
    assert logged("Stopped by the end of the allocation")


def test_job_arrays_over_seeds_and_over_overrides(slurm):
    for name in ("seeds", "grids"):
        write_study(shipped("algebraic", step("s", "scan", grid={"d": 2})), f"{name}.toml")
    Path("lines.txt").write_bytes(b"steps.s.grid.d=3\r\nsteps.s.grid.d = 4; seed=9\r\n")
    for words in (["seeds.toml"], ["grids.toml", "lines.txt"]):
        ended(slurm, submit(slurm, "--array=1-2", SCRIPTS / "array.sh", *words))
    runs = [hpcoed.load(f"runs/{name}-{n}") for name in ("seeds", "grids") for n in (1, 2)]
    assert [(r.study["seed"], len(r.steps["s"]["designs"])) for r in runs] == [
        (1, 2),
        (2, 2),
        (1, 3),
        (9, 4),
    ]


def test_an_array_task_requeues_itself_alone(slurm):
    """The last task has the array's own id."""
    study = every_kind_of_step(pause="0.02 * os.path.exists('slow')")
    study["steps"] = study["steps"][:3]
    job = submit(slurm, "--array=1-2", SCRIPTS / "array.sh", write_study(study))
    Path("slow").touch()
    wait_until(lambda: all(logged("map: scan started", f"runs/study-{n}") for n in (1, 2)))
    slurm("scancel", "--batch", "--signal=USR1", f"{job}_2")
    wait_until(lambda: logged("Stopped by", "runs/study-2"))
    Path("slow").unlink()
    wait_until(lambda: logged("Finished.", "runs/study-2"), 240)
    assert sorted(re.findall(r"Restarts=(\d)", ended(slurm, job))) == ["0", "1"]


def test_the_job_script_leaves_the_number_of_tasks_to_the_user(slurm):
    study = write_study(shipped("algebraic", step("s", "scan", grid={"d": 2})))
    words = "--parsable", "--nodes=1", "--ntasks-per-node=3", SCRIPTS / "slurm.sh", study
    ended(slurm, slurm("sbatch", *words, HPCOED_VENV=str(BIN.parent)).stdout.strip())
    assert summary()["run"]["ranks"] == 3


@pytest.mark.parametrize("tasks", [1, 2])
def test_runs_typed_into_an_interactive_shell(slurm, tasks):
    study = write_study(shipped("algebraic", step("s", "scan", grid={"d": 2})))
    Path("typed.sh").write_text(
        f'[ "$SLURM_PROCID" = 0 ] || exit 0\n'
        f"for n in 1 2; do {BIN}/hpcoed run {study} --out $n; done"
    )
    shell = ["srun", f"-n{tasks}", "--mpi=pmi2", "--pty", "bash", "typed.sh"]
    slurm("script", "--quiet", "--return", "--command", " ".join(shell), "/dev/null")
    assert summary("1")["status"] == summary("2")["status"] == "complete"


def test_two_nodes_with_one_killed_and_a_restart_from_the_other(nodes):
    study, expected = uninterrupted(0.02)
    arguments = [BIN / "hpcoed", "run", study, "--checkpoint-every", "0.1s"]
    job = start([*nodes.launcher(), *arguments])
    wait_until(lambda: logged("noisy: optimize started"))
    nodes.kill(nodes.names[1])
    assert finish(job, timeout=60).returncode
    Path("slow").unlink()
    succeeded(finish(start([*nodes.launcher(first=1), *arguments])))
    assert summary()["steps"] == expected and logged("map: kept")
    assert (summary()["run"]["ranks"], summary()["run"]["host"]) == (4, nodes.names[1])


def test_a_node_that_does_not_see_the_runs_folder(nodes):
    Path("runs").mkdir()
    (nodes.home / "unseen").write_text(str(Path("runs").absolute()))
    write_study(every_kind_of_step(figures=True))
    Path("script.py").write_text(
        "import hpcoed\nassert hpcoed.run('study.toml').chains('fit')['a'].shape == (2, 250)"
    )
    succeeded(finish(start([*nodes.launcher(), BIN / "python", "script.py"])))
    assert Path("runs/study/figures/06-fit-marginals.png").exists()


@pytest.mark.skipif(os.geteuid(), reason="mounting needs root")
def test_ranks_write_together_only_in_a_folder_that_all_of_them_see():
    study, expected = uninterrupted(0)
    Path("runs").mkdir()
    hide = 'mount -t tmpfs tmpfs runs; exec "$@"'
    program = [PARALLEL / "bin/hpcoed", "run", study]
    blind = ["unshare", "--mount", "sh", "-c", hide, "-", *program]
    succeeded(finish(start([*OPEN_MPI, 1, *program, ":", "-n", 1, *blind])))
    assert summary()["steps"] == expected and not summary()["run"]["parallel_hdf5"]
