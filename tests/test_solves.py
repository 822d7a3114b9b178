"""No solve is paid for twice, none beyond `max_solves`, and `check` foresees them."""

import random
import re
import signal
from pathlib import Path

import pytest
from support import (
    NORMAL,
    cli,
    command,
    finish,
    kill,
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

SYNTHETIC = {"at": [{"d": 0.5}, {"d": 1}], "truth": {"a": 0.5, "b": 0.5}}
NESTED = {"n_out": 8, "n_in": 16}
PC = step("pc", "surrogate", max_evaluations=200)


def counted(*steps, pause=0, failing="False", **model):
    """The model notes each point in calls.txt. Its kink keeps a surrogate from converging."""
    body = (
        f"time.sleep({pause})\nwith open('calls.txt', 'a') as calls:\n"
        "    calls.writelines(f'{row}\\n' for row in np.column_stack([a, b, d]).tolist())\n"
        f"if np.any({failing}): raise ValueError\n"
        "return {'y': np.exp(a * d) + abs(b - 0.3), 'z': a * b, 'note': 'not a number'}"
    )
    priors, noise = {"a": uniform(), "b": uniform()}, {"y": {"absolute": 0.2}}
    return python_study(body, priors, noise, *steps, model={"vectorized": False, **model})


def calls():
    return Path("calls.txt").read_text().splitlines() if Path("calls.txt").exists() else []


@pytest.mark.slow
@pytest.mark.parametrize(
    "work",
    [
        step("fit", "infer", synthetic=SYNTHETIC, samples=100, burn_in=20, chains=2),
        step("best", "optimize", members=2, estimator=NESTED, rescore=NESTED),
    ],
    ids=lambda work: work["kind"],
)
def test_ten_stops_and_kills_of_a_slow_model_repeat_few_solves(work):
    study, rng = counted(work, pause="0.01 * os.path.exists('slow')"), random.Random(1)
    expected = hpcoed.run(study, "whole").steps
    needed = len(set(calls()))
    Path("calls.txt").unlink()
    Path("slow").touch()
    arguments = ["run", write_study(study), "--checkpoint-every", "0.02s"]
    for n in range(1, 11):
        job = start(command(*arguments, ranks=rng.choice([None, 2])))
        wait_until(lambda n=n: len(calls()) > n * needed / 16)
        if n % 2:
            kill(job)
        else:
            job.send_signal(signal.SIGUSR1)
            assert finish(job).returncode == 75
    succeeded(cli(*arguments, ranks=2))
    assert summary()["steps"] == expected
    assert len(set(calls())) == needed and len(calls()) < 1.05 * needed


def test_a_slow_vectorised_function_keeps_a_chains_solves_too():
    study = counted(step("fit", "infer", synthetic=SYNTHETIC), pause=0.03, vectorized=True)
    for paid in (600, 1500):
        job = start(command("run", write_study(study)))
        wait_until(lambda paid=paid: len(calls()) > paid)
        job.send_signal(signal.SIGUSR1)
        assert finish(job).returncode == 75
    assert len(calls()) - len(set(calls())) <= 130  # the one call that the first stop cut short


def test_solves_survive_edits_that_cannot_change_them():
    write_points("points.csv", {"a": [0.1, 0.2], "b": [0.7, 0.9], "d": 1})
    study = counted(step("e", "evaluate", points="points.csv"))
    first = hpcoed.run(study, "out").table("e", "values")["y"]
    Path("model.py").write_text("# A remark.\n" + Path("model.py").read_text())
    study["parameters"] = dict(reversed(study["parameters"].items()))
    study["observables"] = {"z": {}, "y": {"unit": "mg/L"}}
    run = hpcoed.run(study, "out")
    assert len(calls()) == run.summary["run"]["solves"] == 2
    table = run.table("e", "values")
    assert (table["y"] == first).all() and table["z"].tolist() == [0.1 * 0.7, 0.2 * 0.9]


def test_a_reactors_solves_survive_new_names_but_not_new_units():
    write_points("points.csv", {"T0": [1000], "phi": [1]})
    study = shipped("h2_o2", step("e", "evaluate", points="points.csv"))
    seconds = hpcoed.run(study, "out").table("e", "values")["tau_O"]
    study["observables"] = {"delay": study["observables"]["tau_O"]}
    assert hpcoed.run(study, "out").summary["run"]["solves"] == 1
    study["observables"]["delay"]["unit"] = "ms"
    assert hpcoed.run(study, "out").table("e", "values")["delay"] == pytest.approx(1e3 * seconds)


ON_SURROGATE = [
    PC,
    step("best", "optimize", using="pc", experiments=2, members=2),
    step("fit", "infer", using="pc", synthetic=SYNTHETIC, samples=500),
]
ON_MODEL = [
    step("map", "scan", grid={"d": 3}),
    step("best", "optimize"),
    step("fit", "infer", synthetic=SYNTHETIC),
]


@pytest.mark.parametrize(
    ("steps", "cap", "model"),
    [
        (ON_SURROGATE, 60, {}),
        (ON_SURROGATE, 300, {"failing": "a > 0.9", "on_failure": "skip", "retries": 3}),
        (ON_SURROGATE, 300, {"failing": "a > 0.9", "on_failure": "skip", "vectorized": True}),
        (ON_MODEL, 6000, {}),
    ],
)
def test_the_cap_is_shared_and_never_exceeded(steps, cap, model):
    run = hpcoed.run(counted(*steps, max_solves=cap, **model), "out")
    assert (
        run.status == "complete" and cap / 3 < len(calls()) == run.summary["run"]["solves"] <= cap
    )


def test_a_cap_that_is_too_small_or_used_up_says_so():
    write_points("points.csv", {"a": [0.1, 0.2, 0.3], "b": 0.5, "d": 1})
    study = counted(step("e", "evaluate", points="points.csv"), max_solves=2)
    with pytest.raises(hpcoed.InputError, match="max_solves: the study needs at least 3"):
        hpcoed.run(study, "out")
    study["model"]["max_solves"] = 4
    hpcoed.run(study, "out")
    write_points("points.csv", {"a": [0.4, 0.5, 0.6], "b": 0.5, "d": 1})
    with pytest.raises(hpcoed.RunError, match="Raise max_solves"):
        hpcoed.run(study, "out")
    assert len(calls()) == 4


@pytest.mark.parametrize(
    "steps",
    [
        [PC, *(each | {"verify": False} for each in ON_SURROGATE[1:])],
        [step("map", "scan", grid={"d": 3}, estimator={"n_out": 500, "n_in": 500})],
        [step("fit", "infer", synthetic=SYNTHETIC, samples=2000, chains=2)],
    ],
    ids=["surrogate", "scan", "infer"],
)
@pytest.mark.slow
def test_check_foresees_the_solves(steps):
    study = counted(*steps)
    study["observables"]["y"]["noise"]["absolute"] = 0.05
    if steps[0]["kind"] == "infer":  # a try beyond a prior's edge costs nothing
        study["parameters"] = dict.fromkeys("ab", {"prior": NORMAL})
    said = succeeded(cli("check", write_study(study))).stdout
    foreseen = int(re.search(r"In all, ([\d,]+) solves", said)[1].replace(",", ""))
    Path("calls.txt").unlink()
    paid = hpcoed.run(study, "out").summary["run"]["solves"]
    assert paid == len(calls()) and foreseen == pytest.approx(paid, rel=0.1)
