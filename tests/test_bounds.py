"""Any input to a parser gives a result or a refusal, and so does one past every bound."""

import contextlib
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from support import NORMAL, ROOT, python_study, shipped, step, write_points

import hpcoed
from hpcoed.study import units
from hpcoed.study.formulas import Constraint, Formula
from hpcoed.study.readers.chemked import read_chemked
from hpcoed.study.readers.respecth import read_respecth
from hpcoed.study.readers.spreadsheet import read_sheet

many = settings(max_examples=200, suppress_health_check=[HealthCheck.function_scoped_fixture])
BOMB = "a0: &a0 [x, x, x, x]\n" + "".join(
    f"a{n}: &a{n} [{', '.join([f'*a{n - 1}'] * 9)}]\n" for n in range(1, 15)
)
SHEET = "run,T0 [K],tau [us]\n1,1100,48\n2,1200,21.5\n"
CHEMKED = """datapoints:
  - temperature: [1200 K, {uncertainty-type: relative, uncertainty: 0.01}]
    pressure: [2 atm]
    ignition-delay: [70 us]
    composition: &mix {kind: mole fraction, species: [{species-name: H2, amount: [1]}]}
    ignition-type: {target: OH, type: max}
    volume-history: {time: {units: s, column: 0}, volume: {column: 1}, values: [[0, 2], [1, 1]]}
"""
RESPECTH = """<experiment><commonProperties>
<property name="pressure" units="atm"><value>2</value></property>
<property name="initial composition"><component><speciesLink preferredKey="H2"/>
<amount units="mole fraction">1</amount></component></property></commonProperties>
<dataGroup><property id="x" name="temperature" units="K"/>
<property id="y" name="ignition delay" units="us"/><dataPoint><x>1200</x><y>70</y></dataPoint>
</dataGroup><ignitionType target="OH" type="max"/></experiment>"""
PIECES = [*",;\t\"'[]{}<>&*!:#|-./\n 0", "1e999", "nan", "9" * 500, "*mix", "~", "!!set", "é", "²"]


@st.composite
def damaged(draw, text):
    for _ in range(draw(st.integers(0, 3))):
        at, cut = draw(st.integers(0, len(text))), draw(st.integers(0, 6))
        text = text[:at] + draw(st.sampled_from(PIECES) | st.text(max_size=3)) + text[at + cut :]
    return text


@many
@given(damaged(SHEET))
def test_any_sheet(text):
    with contextlib.suppress(hpcoed.InputError):
        sheet = read_sheet(Path("a.csv"), text, {"T0": "K", "tau": "s"}, ["T0", "tau"], ["T0"])
        assert np.isfinite(sheet.columns["T0"]).all()


@pytest.mark.parametrize(("read", "whole"), [(read_chemked, CHEMKED), (read_respecth, RESPECTH)])
@many
@given(st.data())
def test_any_file_of_delays(read, whole, data):
    assert read(Path("a"), whole)[0].value == pytest.approx(70e-6)
    with contextlib.suppress(hpcoed.InputError):
        assert all(0 < case.value < np.inf for case in read(Path("a"), data.draw(damaged(whole))))


@many
@given(damaged("max(x, 2) ** -0.5 + 3 * log10(x)"))
def test_any_formula(text):
    """A ValueError becomes an InputError at its key."""
    with contextlib.suppress(ValueError):
        formula, constraint = Formula(text, ["x"]), Constraint(f"{text} <= 1", ["x"])
    if "constraint" in locals():
        assert np.shape(formula({"x": 2.0})) == () and len(constraint.margins({"x": 2.0})) >= 1


@many
@given(damaged("1.5e3 kPa"), damaged("1-02:30:00"))
def test_any_quantity(pressure, duration):
    with contextlib.suppress(ValueError):
        assert np.isfinite(units.quantity(pressure, "pressure"))
    with contextlib.suppress(ValueError):
        assert 0 < units.duration(duration) < np.inf


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a = " + "[" * 5000 + "]" * 5000, "nested over 40"),
        ("a = " + "{b = " * 60 + "1" + "}" * 60, "nested over 40"),
        ("a." * 100_000 + "a = 1", "nested over 40"),
        ("seed = " + "9" * 400, "308 digits"),
        ("seed = " + "9" * 9000, "digits"),
        ("#" * 2**24, "over 8 MB"),
    ],
    ids=range(6),
)
def test_a_study_past_the_bounds(text, message):
    Path("study.toml").write_text(text)
    with pytest.raises(hpcoed.InputError, match=f"study.toml: .*{message}"):
        hpcoed.run("study.toml")


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.yaml", BOMB + "datapoints: [{temperature: *a14}]", "aliases stand for over"),
        ("a.yaml", "datapoints: &a [*a]", "aliases stand for over"),
        ("a.yaml", "datapoints: " + "[" * 10**5, "nested over 40"),
        ("a.yaml", "datapoints: " + "{a: " * 10**4, "nested over 40"),
        ("a.xml", "<a>" * 10**5, "nested over 40"),
        ("a.xml", '<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>', "entities"),
        ("a.csv", "T0,phi\n1," + "9" * 10**5, "too long for a number"),
    ],
    ids=range(7),
)
def test_a_data_file_past_the_bounds(name, text, message):
    Path(name).write_text(text)
    with pytest.raises(hpcoed.InputError, match=f"{name}.*{message}"):
        hpcoed.run(shipped("h2_o2", step("e", "evaluate", points=name)))


def test_a_mechanism_or_a_formula_past_the_bounds():
    Path("chem.yaml").write_text(BOMB + "phases: *a14")
    for override, message in (
        ("model.mechanism=" + str(Path("chem.yaml").absolute()), "aliases stand for over"),
        ("steps.pair.cost=" + "+".join(["T0"] * 1500), "steps.pair.cost: .* over 1,000 terms"),
    ):
        with pytest.raises(hpcoed.InputError, match=message):
            hpcoed.run(ROOT / "inputs/h2_o2.toml", overrides=[override])
    assert Formula("+".join(["x"] * 900), ["x"])({"x": 2}) == 1800


@pytest.mark.slow
def test_a_posterior_from_100_000_rows():
    d, sd = np.linspace(0, 1, 100_000), 5.0
    y = 0.3 * d + sd * np.random.default_rng(0).normal(size=len(d))
    write_points("data.csv", {"d": d, "y": y})
    fit = step("fit", "infer", data="data.csv", samples=400, burn_in=100, chains=2)
    study = python_study("return {'y': a * d}", {"a": NORMAL}, {"y": {"absolute": sd}}, fit)
    precision, found = 1 + d @ d / sd**2, hpcoed.run(study, "out").steps["fit"]["posterior"]["a"]
    assert found["mean"] == pytest.approx(d @ y / sd**2 / precision, abs=0.3 * precision**-0.5)
    assert found["sd"] == pytest.approx(precision**-0.5, rel=0.2)


def test_the_gain_of_very_many_observations():
    names = [f"y{k}" for k in range(300)]
    scan = step("s", "scan", designs={"it": [{"d": 1}] * 4}, estimator={"tolerance": 0.05})
    body, noise = f"return dict.fromkeys({names}, a * d)", dict.fromkeys(names, {"absolute": 10})
    study = python_study(body, {"a": NORMAL}, noise, scan)
    study["correlations"] = {"observables": [["y0", "y1", 0.5]]}
    best = hpcoed.run(study, "out").steps["s"]["best"]
    assert best["lower"] <= 0.5 * np.log(1 + 4 * (298 + 2 / 1.5) / 100) <= best["upper"]
