"""Time courses, categories, decks, tables of simulations and callables."""

import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from known_gains import entropy
from numpy.testing import assert_allclose
from support import (
    BIN,
    NORMAL,
    ROOT,
    cli,
    finish,
    python_study,
    shipped,
    start,
    step,
    succeeded,
    uniform,
    write_points,
    write_study,
)

import hpcoed

TIMES = {"t": {"low": 0, "high": 4, "count": 3, "spacing": 0.5}}
LINE = "assert (np.diff(t) > 0).all()\nreturn {'y': a[:, None] + b[:, None] * t, 'total': a + b}"


def course(*steps, design=TIMES):
    noise = {"absolute": 0.5}
    study = python_study(
        LINE, {"a": NORMAL, "b": NORMAL}, {"y": noise, "total": noise}, *steps, design=design
    )
    study["observables"]["total"]["series"] = False
    return study


def covariance(times, totals):
    matrix = np.array([[1, t] for t in times] + [[1, 1]] * totals)
    return np.linalg.inv(np.eye(2) + matrix.T @ matrix / 0.25), matrix


@pytest.mark.parametrize("using", ["model", "pc"])
def test_times_are_designed_and_keep_their_spacing(using):
    steps = (
        step("pc", "surrogate", max_evaluations=40),
        step("best", "optimize", using=using, members=3, rescore={"tolerance": 0.03}),
    )
    run = hpcoed.run(course(*steps) | {"figures": using == "pc"})
    best = run.steps["best"]["best"]
    assert_allclose(best["design"][0]["t"], [0, 3.5, 4], atol=0.02)
    assert best["eig"] == pytest.approx(-entropy(covariance([0, 3.5, 4], 1)[0]), abs=0.04)
    assert ("the chosen times" in (run.folder / "report.html").read_text()) == (using == "pc")


def test_runs_of_any_length_and_order_are_read_in_long_form():
    rows = [
        "run,t,y,total",
        "A,3,2.9,1.2",
        "B,1,1.0,",
        "A,0.5,0.7,1.2",
        "A,1,1.2,1.2",
        "A,2,2.1,1.2",
        "A,2,1.8,1.2",
    ]
    Path("data.csv").write_text("\n".join(rows))
    found = hpcoed.run(course(step("fit", "infer", data="data.csv", samples=1500))).steps["fit"][
        "posterior"
    ]
    spread, matrix = covariance([3, 1, 0.5, 1, 2, 2], 1)
    mean = spread @ matrix.T @ [2.9, 1, 0.7, 1.2, 2.1, 1.8, 1.2] / 0.25
    assert_allclose([found[n]["mean"] for n in "ab"], mean, atol=0.04)
    assert_allclose([found[n]["sd"] for n in "ab"], spread.diagonal() ** 0.5, rtol=0.08)


def test_a_course_is_evaluated_row_for_row_and_fixed_times_need_no_column():
    write_points("points.csv", {"a": 1, "b": 2, "t": [3, 1, 2, 0.5]})
    values = hpcoed.run(course(step("e", "evaluate", points="points.csv"))).table("e", "values")
    assert_allclose([values["t"], values["y"]], [[3, 1, 2, 0.5], [7, 3, 5, 2]])
    write_points("points.csv", {"a": [1, 0], "b": 2})
    values = hpcoed.run(
        course(step("e", "evaluate", points="points.csv"), design={"t": {"at": [1, 2]}})
    ).table("e", "values")
    assert_allclose(values["y"], [3, 5, 2, 4])


def test_a_grid_of_times_keeps_the_spacing():
    scan = step("map", "scan", grid={"t": 5}, constraints=["t >= 1"], estimator={"tolerance": 0.1})
    designs = hpcoed.run(course(scan)).steps["map"]["designs"]
    assert [entry["design"][0]["t"] for entry in designs] == [
        [1, 2, 3],
        [1, 2, 4],
        [1, 3, 4],
        [2, 3, 4],
    ]


def test_a_model_is_called_only_at_listed_values():
    body = (
        "assert set(stages) <= {1, 2, 5}\nreturn {'y': a * np.where(metal == 'Pd', 3, 1) * "
        "np.minimum(stages, 7 - 1.2 * stages)}"
    )
    Path("data.csv").write_text("metal,stages,y\npd,2,3\n")
    steps = (
        step("pc", "surrogate", max_evaluations=150),
        step("best", "optimize", using="pc", members=2),
        step("fit", "infer", using="pc", data="data.csv", samples=3000),
    )
    design = {"metal": {"values": ["Pt", "Pd", "Ni"]}, "stages": {"values": [1, 2, 5]}}
    run = hpcoed.run(
        python_study(body, {"a": NORMAL}, {"y": {"absolute": 1}}, *steps, design=design)
    )
    assert run.steps["best"]["best"]["design"] == [{"metal": "Pd", "stages": 2}]
    assert run.steps["fit"]["posterior"]["a"]["mean"] == pytest.approx(18 / 37, abs=0.02)
    assert ",Pd," in (run.folder / "best/optima.csv").read_text()


SOLVER = r"""
#include <stdio.h>
int main(void) {
    char k[11] = {0}, d[9] = {0};
    double rate, depth;
    FILE *deck = fopen("deck.in", "r"), *out = fopen("out.txt", "w");
    fscanf(deck, "%*[^\n]%*c%10c%8c", k, d);
    sscanf(k, "%lf", &rate), sscanf(d, "%lf", &depth);
    printf("YIELD = 0.0\n");
    if (depth < 0.9) printf(" YIELD =  %.6fD+01\n", rate * depth / 10);
    fprintf(out, " step   loss\n ----------\n 1  0.5\n 2  %f\n", rate - depth);
    return 0;
}
"""


@pytest.fixture
def legacy():
    if not shutil.which("cc"):
        pytest.skip("there is no C compiler")
    Path("solver.c").write_text(SOLVER)
    subprocess.run(["cc", "-w", "-o", "solver", "solver.c"], check=True, timeout=60)
    Path("deck.in").write_text("RATE      DEPTH\n{{k:10.4f}}{{d:8.3f}}\n")
    write_points("points.csv", {"k": [-1234.5, 2], "d": 0.25})
    return {
        "figures": False,
        "model": {"kind": "command", "command": ["./solver"], "templates": ["deck.in"]},
        "parameters": {"k": {"prior": NORMAL}},
        "design": {"d": {"low": 0, "high": 1}},
        "observables": {
            "y": {"read": {"after": "YIELD ="}},
            "z": {"read": {"file": "out.txt", "column": "loss"}},
        },
        "steps": [step("e", "evaluate", points="points.csv")],
    }


def test_a_program_with_a_fixed_format_deck_needs_no_wrapper(legacy):
    values = hpcoed.run(legacy).table("e", "values")
    assert_allclose([values["y"], values["z"]], [[-308.625, 0.5], [-1234.75, 1.75]])


def test_a_decks_faults_are_named(legacy):
    legacy["observables"]["z"]["read"] = {"file": "out.txt", "after": "LOSS"}
    with pytest.raises(hpcoed.RunError, match="out.txt lacks the text 'LOSS'"):
        hpcoed.run(legacy)
    write_points("points.csv", {"k": [1e9], "d": 0.25})
    with pytest.raises(hpcoed.RunError, match="wider than its 10 columns"):
        hpcoed.run(legacy)
    Path("deck.in").write_text("\n{{kk}}")
    with pytest.raises(hpcoed.InputError, match="deck.in, line 2: 'kk' .* Did you mean 'k'"):
        hpcoed.run(legacy)


def test_a_hundred_simulations_lead_to_the_best_design():
    def truth(a, b, x, z):
        return {"y": np.exp(a * x) * np.sin(2 * z + 0.5) + b * (1 - (x - 0.4) ** 2) * z}

    columns = dict(zip("abxz", np.random.default_rng(1).random((4, 100)), strict=True))
    write_points("runs.csv", columns | truth(**columns))
    search = step("best", "optimize", experiments=2, members=4)
    study = python_study(
        "pass",
        {"a": uniform(), "b": uniform()},
        {"y": {"absolute": 0.05}},
        design=dict.fromkeys("xz", {"low": 0, "high": 1}),
    )
    del study["model"]
    found = hpcoed.run(
        study
        | {"steps": [step("pc", "surrogate", simulations="runs.csv"), search | {"using": "pc"}]}
    ).steps["best"]["best"]
    steps = [search, step("check", "scan", designs={"it": found["design"]})]
    exact = hpcoed.run(
        study | {"model": {"kind": "python", "function": truth}, "steps": steps}, "exact"
    ).steps
    assert found["lower"] <= exact["check"]["best"]["eig"] <= found["upper"]
    assert exact["check"]["best"]["eig"] > exact["best"]["best"]["eig"] - 0.05


def test_a_change_to_a_callable_is_noticed():
    write_points("points.csv", {"a": [1.0], "d": 2})
    study = python_study(
        "pass", {"a": NORMAL}, {"y": {"absolute": 1}}, step("e", "evaluate", points="points.csv")
    )
    for factor in (1, 1, 5):
        study["model"]["function"] = lambda a, d, factor=factor: {"y": factor * a * d}
        run = hpcoed.run(study)
        assert run.table("e", "values")["y"] == 2 * factor
    assert "kept from an earlier run" in (run.folder / "run.log").read_text()


@pytest.mark.slow
def test_the_pharmacokinetic_design_is_as_good_as_the_published_one():
    best = hpcoed.run(shipped("sampling")).steps["times"]["best"]
    assert best["eig"] >= 4.48 and np.diff(best["design"][0]["t"]).min() >= 0.25 - 1e-9


PREDATORS = """
def slope(s):
    s = np.clip(s, -30, 30)
    return np.array([alpha - beta * np.exp(s[1]), delta * np.exp(s[0]) - gamma])
s, found = np.log([u0, v0]), []
for year in range(t.shape[1]):
    found.append(np.exp(s))
    for _ in range(2):
        a = slope(s)
        b = slope(s + a / 4)
        c = slope(s + b / 4)
        s = np.clip(s + (a + 2 * b + 2 * c + slope(s + c / 2)) / 12, -30, 30)
return dict(zip(['hare', 'lynx'], np.transpose(found, (1, 2, 0))))"""


@pytest.mark.slow
def test_lynx_and_hare_with_both_noises_unknown():
    """Against posteriordb's hudson_lynx_hare-lotka_volterra."""
    rate, coupling = (
        {"kind": "normal", "mean": m, "sd": s, "low": 0} for m, s in ((1, 0.5), (0.05, 0.05))
    )
    first, size = ({"kind": "lognormal", "mu": mu, "sigma": 1} for mu in (np.log(10), -1))
    priors = {
        "alpha": rate,
        "beta": coupling,
        "gamma": rate,
        "delta": coupling,
        "u0": first,
        "v0": first,
    }
    fit = step("fit", "infer", data=str(ROOT / "tests/reference/lynx_hare.csv"))
    study = python_study(
        PREDATORS,
        priors,
        {"hare": {"log": "su"}, "lynx": {"log": "sv"}},
        fit,
        design={"t": {"at": list(range(21))}},
    )
    study["parameters"] |= {"su": {"prior": size}, "sv": {"prior": size}}
    succeeded(cli("run", write_study(study), ranks=2))
    found = hpcoed.load("runs/study").steps["fit"]["posterior"].values()
    means, sds = np.array(
        [
            [0.547, 0.0277, 0.8, 0.0241, 34.04, 5.936, 0.248, 0.251],
            [0.063, 0.0042, 0.089, 0.0035, 2.92, 0.531, 0.043, 0.044],
        ]
    )
    assert np.abs(([m["mean"] for m in found] - means) / sds).max() < 0.1
    assert_allclose([m["sd"] for m in found], sds, rtol=0.1)


def test_a_callable_works_on_two_ranks():
    study = python_study(
        "pass",
        {"a": NORMAL},
        {"y": {"absolute": 1}},
        step("map", "scan", grid={"d": 6}, estimator={"tolerance": 0.03}),
    )
    script = f"import hpcoed\nstudy, size = {study}, 3\n"
    script += "study['model']['function'] = lambda a, d: {'y': size * a * d}\nhpcoed.run(study)"
    succeeded(finish(start([BIN / "mpiexec", "-n", 2, sys.executable, "-c", script])))
    assert hpcoed.load("runs/study").steps["map"]["best"]["eig"] == pytest.approx(
        0.5 * np.log(10), abs=0.03
    )
