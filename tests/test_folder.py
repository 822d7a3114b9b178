"""A run's folder: users' files stay as they are, any name can be stored, and one job has it."""

import csv
import json
import os
import threading
import time
from pathlib import Path

import pytest
from support import (
    BIN,
    cli,
    command,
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
    write_study,
)

import hpcoed
from hpcoed.report.canvas import plain
from hpcoed.storage import lock

NESTED = {"n_out": 20, "n_in": 20}


def small(body="return {'y': a * d}", name="lab"):
    scan = step(name, "scan", grid={"d": 3}, estimator=NESTED)
    return python_study(body, {"a": uniform()}, {"y": {"absolute": 0.3}}, scan)


def test_users_files_are_never_changed_moved_or_deleted():
    names = ["lab/designs.csv", "lab/failures.csv", "lab/notes.txt", "figures/01-lab-map.png"]
    names += ["checkpoint/.draft.part", "checkpoint/1-0123abcd.h5", "replaced/mine.txt"]
    for name in names:
        Path(name).parent.mkdir(exist_ok=True)
        Path(name).write_text("the only copy")
    study = small() | {"figures": True}
    for seed in (1, 2):
        hpcoed.run(study | {"seed": seed}, ".")
    assert all(Path(name).read_text() == "the only copy" for name in names)
    assert Path("lab/designs.hpcoed.csv").exists() and logged("See lab/designs.hpcoed.csv", ".")
    assert len(list(Path("replaced").glob("*/lab/designs.hpcoed.csv"))) == 1


def test_a_table_that_the_user_has_edited_is_theirs():
    hpcoed.run(small(), "out")
    with open("out/lab/designs.csv", "a") as table:
        table.write("booked for Tuesday")
    hpcoed.run(small() | {"seed": 2}, "out")
    assert Path("out/lab/designs.csv").read_text().endswith("Tuesday")


@pytest.mark.parametrize("name", ["summary.json", "results.h5", "report.html", "run.log"])
def test_a_folder_with_a_strangers_file_of_our_name_is_refused(name):
    Path("out/checkpoint").mkdir(parents=True)
    Path("out", name).write_text('{"steps": 3}')
    with pytest.raises(hpcoed.InputError, match=f"{name} that no run wrote"):
        hpcoed.run(small(), "out")
    assert Path("out", name).read_text() == '{"steps": 3}'


def test_any_names_and_labels_are_stored_and_read_back():
    names = [f"濃度 {'x' * 100} {k}" for k in range(700)]
    designs = {"one\rtwo": [{"eig": 0.5, "label": 1}]}
    study = python_study(
        f"return dict.fromkeys({names!r}, a * eig)",
        {"a": uniform()},
        dict.fromkeys(names, {"absolute": 30}),
        step("pc", "surrogate", max_evaluations=30, validation=8),
        step("s", "scan", designs=designs, observables=names[:1], estimator=NESTED),
        design=dict.fromkeys(["eig", "label"], {"low": 0, "high": 1}),
    )
    run = hpcoed.run(study, "out")
    assert list(run.table("pc", "convergence"))[1:] == names
    with open("out/s/designs.csv", newline="") as file:
        (row,) = csv.DictReader(file)
    assert (row["label_"], row["label"], row["eig"]) == ("one\rtwo", "1.0", "0.5")
    assert (
        float(row["eig_"]) == run.table("s", "designs")["eig_"][0] == run.steps["s"]["best"]["eig"]
    )


def test_a_letter_that_no_font_has_is_spelled_out():
    assert plain("τ \U000f0041") == "τ ‹F0041›"


@pytest.mark.slow
def test_a_live_job_is_known_without_flock(tmp_path):
    """As on a file system whose locks other nodes do not see."""
    Path("site").mkdir()
    Path("site/sitecustomize.py").write_text("import fcntl\nfcntl.flock = lambda *_: None")
    blind = {"env": os.environ | {"PYTHONPATH": str(tmp_path / "site")}}
    study = write_study(small("time.sleep(600 * os.path.exists('slow'))\nreturn {'y': a}"))
    Path("slow").touch()
    job = start(command("run", study), **blind)
    try:
        wait_until(Path("runs/study/summary.json").exists)
        assert "running" in cli("status", "runs/study", **blind).stdout
        assert "another job" in cli("run", study, **blind).stderr
    finally:
        kill(job)
    assert "killed" in cli("status", "runs/study", **blind).stdout
    Path("slow").unlink()
    succeeded(cli("run", study, **blind))


@pytest.mark.slow
def test_a_job_on_another_node_is_known_by_its_heartbeat(monkeypatch):
    monkeypatch.setattr(lock, "_BEAT", 0.05)
    monkeypatch.setattr(lock, "_SILENCE", 1.0)
    owner, ended = Path("out", lock.OWNER), threading.Event()
    owner.parent.mkdir(parents=True)
    owner.write_text(json.dumps({"format": 2, "place": "another node", "pid": 1}))

    def beat():
        while not ended.is_set():
            os.utime(owner, (time.time() + 9999,) * 2)  # its clock is off
            time.sleep(0.02)

    threading.Thread(target=beat, daemon=True).start()
    try:
        with pytest.raises(hpcoed.InputError, match="another job"), lock.locked(Path("out")):
            pass
    finally:
        ended.set()
    assert hpcoed.run(small(), "out").status == "complete"


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_second_run_in_one_launch_works(ranks):
    study = write_study(shipped("algebraic", step("s", "scan", grid={"d": 2}, estimator=NESTED)))
    twice = f'"$0" run {study} --out first && "$0" run {study} --out second'
    succeeded(finish(start([BIN / "mpiexec", "-n", ranks, "sh", "-c", twice, BIN / "hpcoed"])))
    assert summary("first")["steps"] == summary("second")["steps"]
    assert summary("first")["run"]["ranks"] == ranks
