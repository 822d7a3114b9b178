"""Ranks, checkpoints and restarts."""

import heapq
import signal
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from known_gains import PROBLEMS
from measuring import quietly, show, target, whole_process
from support import (
    H2_BOX,
    command,
    finish,
    python_study,
    random_points,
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

from hpcoed.problem.solves import Solves
from hpcoed.storage.files import read_json

Y = {"y": {"absolute": 1}}


def _step_seconds(study, *words, **options):
    run = summary(whole_process(study, *words, **options)[2])["run"]
    return sum(run["seconds"].values()), run


def _two_against_one(name, study, measure):
    pairs = [[measure(study, ranks=n)[0] for n in (1, 2)] for _ in range(3)]
    ratio = np.median([a / b for a, b in pairs])
    show("{}: {:.1f} s and {:.1f} s, {:.2f} times".format(name, *np.median(pairs, axis=0), ratio))
    return ratio


def _ceiling(study):
    def at_once(count):
        with tempfile.TemporaryDirectory() as scratch:
            outs, path = [f"{scratch}/{n}" for n in range(count)], write_study(study)
            for job in [start(command("run", path, "--out", out)) for out in outs]:
                succeeded(finish(job))
            return np.mean([sum(summary(out)["run"]["seconds"].values()) for out in outs])

    return np.median([2 * at_once(1) / at_once(2) for _ in range(3)])


def two_ranks():
    """The target is for work that is mostly solves; the last row shows the master's own share."""
    quietly(shipped("h2_o2"))
    write_points("points.csv", random_points(H2_BOX, 200_000))
    on_cantera = shipped("h2_o2", step("pc", "surrogate", max_evaluations=1000, validation=100))
    on_cantera["model"]["engine"] = "cantera"
    solves = shipped("h2_o2", step("e", "evaluate", points="points.csv"))
    show(f"the machine's own limit, from two separate jobs at once: {_ceiling(solves):.2f} times")
    for name, study in (("200,000 solves", solves), ("a surrogate on Cantera", on_cantera)):
        target(f"{name}, times as fast", _two_against_one(name, study, _step_seconds), 1.8)
    large = shipped("h2_o2", step("pc", "surrogate", max_evaluations=200_000, tolerance=0))
    _two_against_one("a surrogate of 200,000 solves", large, _step_seconds)


def two_ranks_on_a_study():
    quietly(shipped("h2_o2"))
    ratio = _two_against_one("h2_o2, whole", shipped("h2_o2", figures=True), whole_process)
    target("h2_o2, times as fast", ratio, 1.85)


def two_ranks_on_an_estimate():
    """A scan of one design, whose gain is dear to find."""
    study = PROBLEMS["eight modes, 8 nats"]()[0]
    target("one estimate, times as fast", _two_against_one("8 nats", study, _step_seconds), 1.8)


def _sleeper(pause, evaluations):
    body = f"time.sleep({pause})\nreturn {{'y': 1 / (1 + 9 * (a - b * d) ** 2 + c)}}"
    surrogate = step("pc", "surrogate", max_evaluations=evaluations, tolerance=0)
    return python_study(
        body, dict.fromkeys("abc", uniform()), Y, surrogate, model={"vectorized": False}
    )


def many_ranks():
    """A first step has every rank start its model, which takes minutes on a shared core."""
    quietly(_sleeper(0, 100))
    study = _sleeper("0.5 + hash((a, b, c, d)) % 1000 / 1000", 20_000)
    write_points("points.csv", random_points(dict.fromkeys("abcd", (0, 1)), 512))
    study["steps"].insert(0, step("start", "evaluate", points="points.csv"))
    run = _step_seconds(study, ranks=256)[1]
    what = f"256 ranks, 20,000 solves of 0.5 to 1.5 s in {run['seconds']['pc']:.0f} s"
    target(f"{what}: share busy", 1 - run["idle"]["pc"], 0.9)


def _master_rate():
    launcher, script = command(ranks=4)[:-1], Path(__file__).with_name("master_rate.py")
    return float(succeeded(finish(start([*launcher, sys.executable, script]))).stdout)


def _simulate(rounds, ranks, durations, serving):
    """Replay a surrogate's rounds: two are in flight, and tasks go out one at a time."""
    free, clock, ends, busy, rng = [0.0] * (ranks - 1), 0.0, [], 0.0, np.random.default_rng(0)
    for n, count in enumerate(rounds):
        clock, end = max(clock, ends[n - 2] if n >= 2 else 0), 0.0
        for duration in rng.choice(durations, count):
            clock = max(clock, free[0]) + serving
            heapq.heapreplace(free, clock + duration)
            end, busy = max(end, clock + duration), busy + duration
        ends.append(max([end, *ends[-1:]]))
    return busy / ranks / ends[-1]


def simulated_cluster():
    target(
        "the master's limit, in tasks a second of its processor time", rate := _master_rate(), 1000
    )
    durations = []
    for pause in np.random.default_rng(0).uniform(0.5, 1.5, 8):
        begin = time.perf_counter()
        time.sleep(pause)
        durations.append(time.perf_counter() - begin)
    request = Solves.request
    for evaluations in (20_000, 200_000, 1_000_000):
        rounds = []

        def noting(self, points, urgent=True, whole=False, rounds=rounds):
            before, rows = self.new, request(self, points, urgent, whole)
            rounds += [self.new - before] * (urgent and self.new > before)
            return rows

        Solves.request = noting
        study = _sleeper(0, evaluations)
        study["model"]["vectorized"] = True
        quietly(study)
        Solves.request = request
        shares = ", ".join(
            f"{_simulate(rounds, n, durations, 1 / rate):.0%} on {n:,}" for n in (256, 1024, 4096)
        )
        show(f"simulated, {evaluations:,} solves of about 1 s: {shares} ranks")


def checkpoints():
    study = shipped("h2_o2")
    study["steps"][0]["max_evaluations"] = 100_000
    elapsed, run = _step_seconds(study, "--checkpoint-every", "2s", ranks=2)
    target(
        "share of time in checkpoints, one every 2 s",
        run["checkpoint_seconds"] / elapsed,
        most=0.02,
    )


def _resume(solves):
    """Stop a surrogate near its end; time the next launch until it has saved something new."""
    surrogate = step("pc", "surrogate", max_evaluations=solves, tolerance=0)
    study, out = shipped("h2_o2", surrogate), f"resume{solves}"
    words = command("run", write_study(study), "--out", out, ranks=2)

    def saved():
        return set(Path(out, "checkpoint").glob("*.h5"))

    def stop_when(condition, *more):
        begin, job = time.perf_counter(), start([*words, *more])
        wait_until(condition, 1000)
        elapsed = time.perf_counter() - begin
        job.send_signal(signal.SIGUSR1)
        assert finish(job).returncode == 75
        return elapsed

    def done():
        return (read_json(Path(out, "checkpoint/progress.json")) or {}).get("done", 0)

    first, before = stop_when(lambda: done() >= min(0.9 * solves, solves - 60_000)), saved()
    catching_up = stop_when(lambda: saved() - before, "--checkpoint-every", "0.1s")
    last, memory, _ = whole_process(study, ranks=2, out=out)
    return (
        first + last - catching_up,
        catching_up,
        whole_process(study, ranks=2, out=out)[0],
        memory,
    )


def resume():
    small, large = _resume(100_000), _resume(1_000_000)
    for count, row in (("100,000", small), ("1,000,000", large)):
        show(
            "{} solves: {:.1f} s whole; stopped near the end, it is back at work in {:.1f} s; "
            "finished, it reopens in {:.1f} s; {:.0f} MB".format(count, *row)
        )
    target("share of its time that resuming takes", large[1] / large[0], most=0.1)
    target("time at ten times the size", large[0] / small[0], most=10)
    target("memory at ten times the size", large[3] / small[3], most=10)


BENCHMARKS = [
    two_ranks,
    two_ranks_on_a_study,
    two_ranks_on_an_estimate,
    many_ranks,
    simulated_cluster,
    checkpoints,
    resume,
]
