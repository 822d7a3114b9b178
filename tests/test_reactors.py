"""Each kind of reactor and its slopes, against Cantera scripts written apart from the engines."""

from pathlib import Path

import by_cantera
import cantera
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import ROOT, step, write_points

import hpcoed
from hpcoed.driver.door import admit

MIXTURE, PRESSURE = "H2:0.02, O2:0.01, N2:0.97", 2e5
VALUE, DELAY = {"feature": "value", "signal": "H2"}, {"feature": "ignition_delay", "signal": "OH"}


def at(kind, time, signal="H2"):
    return lambda gas: by_cantera.value_at(gas, time, signal, kind)


def delayed(definition, **options):
    return lambda gas: by_cantera.delay(
        by_cantera.history(gas, 8e-4, points=4001, **options), "OH", definition
    )


REACTORS = {
    "flow": ({"reactor": "isothermal", "time": "0.5 ms"}, VALUE, at("isothermal", 5e-4)),
    "volume": (
        {"reactor": "constant-volume", "time": "2 ms"},
        VALUE | {"signal": "pressure"},
        at("constant-volume", 2e-3, "pressure"),
    ),
    "pressure": (
        {"time": "1 ms"},
        VALUE | {"signal": "temperature"},
        at("constant-pressure", 1e-3, "temperature"),
    ),
    "stirred": (
        {"reactor": "stirred", "residence_time": "50 ms"},
        VALUE,
        lambda gas: by_cantera.stirred(gas, 0.05, "H2"),
    ),
    "steepest": ({"reactor": "constant-volume"}, DELAY, delayed("d/dt max")),
    "tangent": (
        {"reactor": "constant-volume"},
        DELAY | {"definition": "d/dt max extrapolated"},
        delayed("d/dt max extrapolated"),
    ),
    "rising": ({"pressure_rise": "0.1 1/ms"}, DELAY, delayed("d/dt max", rise=100)),
}


def study_of(model, observable, *steps, mechanism="h2o2.yaml"):
    return {
        "figures": False,
        "model": {
            "kind": "kinetics",
            "mechanism": mechanism,
            "mixture": MIXTURE,
            "pressure": PRESSURE,
            **model,
        },
        "rates": {"factor": 2},
        "design": {"T": {"quantity": "temperature", "low": 300, "high": 1500}},
        "observables": {"y": observable},
        "steps": list(steps),
    }


def slopes_by_cantera(solve, state, numbers, gas):
    def scaled(number, by):
        gas.set_multiplier(1)
        gas.set_multiplier(np.exp(by), number - 1)
        gas.TPX = state
        return np.log(solve(gas))

    return np.exp(scaled(1, 0)), [(scaled(n, 0.02) - scaled(n, -0.02)) / 0.04 for n in numbers]


@pytest.mark.parametrize("name", REACTORS)
def test_values_and_slopes(name):
    model, observable, solve = REACTORS[name]
    run = hpcoed.run(study_of(model, observable, step("s", "sensitivity", at={"T": 1150})))
    table = run.table("s", "sensitivities")
    leading = [e["parameter"] for e in run.steps["s"]["ranking"][:3]]
    value, slopes = slopes_by_cantera(
        solve,
        (1150, PRESSURE, MIXTURE),
        [int(name[4:]) for name in leading],
        cantera.Solution("h2o2.yaml"),
    )
    assert table["value"][0] == pytest.approx(value, rel=1e-3)
    assert_allclose([table[name][0] for name in leading], slopes, atol=0.01 * np.abs(slopes).max())


@pytest.mark.parametrize("name", ["flow", "stirred", "rising"])
def test_the_cantera_engine_agrees(name):
    model, observable, _ = REACTORS[name]
    write_points("points.csv", {"T": [1100, 1300]})
    studies = (
        study_of(model | {"engine": e}, observable, step("e", "evaluate", points="points.csv"))
        for e in ("compiled", "cantera")
    )
    assert_allclose(*(hpcoed.run(study).table("e", "values")["y"] for study in studies), rtol=1e-3)


def test_methanes_slopes_are_the_known_ones():
    model = {"reactor": "constant-volume", "pressure": "7 atm", "mixture": "CH4:0.4, O2:1, AR:12.6"}
    run = hpcoed.run(
        study_of(model, DELAY, step("s", "sensitivity", at={"T": 1450}), mechanism="gri30.yaml")
    )
    table = run.table("s", "sensitivities")
    assert_allclose(
        [table[f"lnA_{n}"][0] for n in (38, 53, 155, 158)],
        [-0.382, 0.307, -0.470, 0.472],
        atol=0.0047,
    )


@pytest.mark.slow
def test_a_flame_and_its_slopes():
    air, gas = "H2:2, O2:1, N2:3.76", cantera.Solution("h2o2.yaml")
    run = hpcoed.run(
        study_of(
            {"reactor": "flame", "mixture": air},
            {"feature": "burning_velocity"},
            step("s", "sensitivity", at={"T": 300}),
        )
    )
    table, leading = run.table("s", "sensitivities"), run.steps["s"]["ranking"][0]["parameter"]
    gas.TPX = state = 300, PRESSURE, air
    assert table["value"][0] == pytest.approx(by_cantera.burning_velocity(gas), rel=0.01)
    gas.TPX = state
    slope = by_cantera.flame_slope(gas, int(leading[4:]) - 1)
    assert table[leading][0] == pytest.approx(slope, rel=0.03)


def respecth(kind, common, columns, rows, more=""):
    inlet = "".join(
        f'<component><speciesLink preferredKey="{name}"/><amount units="mole '
        f'fraction">{x}</amount></component>'
        for name, x in (("H2", 0.02), ("O2", 0.01), ("N2", 0.97))
    )
    points = "".join(
        "<dataPoint>" + "".join(f"<x{k}>{v}</x{k}>" for k, v in enumerate(row)) + "</dataPoint>"
        for row in rows
    )
    return (
        f"<experiment><experimentType>{kind} measurement</experimentType><commonProperties>"
        f'<property name="initial composition">{inlet}</property><property name="pressure" '
        'units="bar"><value>2</value></property>'
        f"{common}</commonProperties><dataGroup "
        f'id="a">{columns}{points}</dataGroup>{more}</experiment>'
    )


def measured(species, column):
    return (
        f'<property name="composition" id="x{column}" units="ppm"><speciesLink '
        f'preferredKey="{species}"/></property>'
    )


BY_TEMPERATURE = (
    '<property name="temperature" id="x0" units="K"/>' + measured("H2", 1) + measured("O2", 2)
)
HELD = '<property name="residence time" units="ms"><value>40</value></property>'
BOUNDS = "".join(
    f'<property name="uncertainty" reference="composition" kind="relative" bound="{bound}" '
    f'units="unitless"><speciesLink preferredKey="O2"/><value>{size}</value></property>'
    for bound, size in (("plus", 0.3), ("minus", 0.1))
)
FILES = {
    "outlet.xml": respecth("outlet concentration", HELD, BY_TEMPERATURE, [(1000, 900, 400)]),
    "profile.xml": respecth(
        "concentration time profile",
        '<property name="temperature" units="K"><value>1000</value></property>',
        '<property name="time" id="x0" units="ms"/>' + measured("H2", 1),
        [(7.0, 15000), (7.4, 5000), (9, 2000)],
        '<timeshift target="H2" type="half decrease"/>',
    ),
    "stirred.xml": respecth(
        "jet stirred reactor", HELD + BOUNDS, BY_TEMPERATURE, [(1000, 900, 400), (1100, 700, 300)]
    ),
}


def study_of_files(mechanism, *steps):
    observables = {"y": {"feature": "measured", "noise": {"log": 0.5}}}
    return {
        "model": {"mechanism": str(mechanism)},
        "observables": observables,
        "figures": False,
        "steps": list(steps),
    }


def assert_agrees(study, gas, tolerance):
    table = hpcoed.run(study).table("e", "values")
    cases = admit(study).data["e"].cases.values()
    assert_allclose(table["measured"], [case.value for case in cases])
    for case, value in zip(cases, table["y"], strict=True):
        most = 0.01 if case.conditions.reactor == "flame" else tolerance
        assert value == pytest.approx(by_cantera.of_case(gas, case, value), rel=most), case.where
    return table, list(cases)


@pytest.mark.slow
def test_files_of_every_kind_are_evaluated_and_fitted_together():
    Path("lab").mkdir()
    for name, text in FILES.items():
        Path("lab", name).write_text(text)
    table, cases = assert_agrees(
        study_of_files("h2o2.yaml", step("e", "evaluate", points="lab")),
        cantera.Solution("h2o2.yaml"),
        2e-3,
    )
    assert table["signal"] == ["H2", "O2", "H2", "H2", "H2", "H2", "O2", "H2", "O2"]
    assert cases[2].conditions.shift.time == pytest.approx(7.2e-3)
    assert [case.uncertainties.get("value") for case in cases[-2:]] == [None, pytest.approx(9e-5)]

    files = ["lab", str(ROOT / "inputs/delays/dilute_1_atm.yaml")]
    run = hpcoed.run(
        study_of_files("h2o2.yaml", step("fit", "infer", data=files, samples=200))
        | {"rates": {"factor": 1.3}}
    )
    both = run.table("fit", "comparison")
    before, after = (
        np.linalg.norm(np.log(both[when] / both["measured"])) for when in ("before", "after")
    )
    assert set(both["kind"]) == {"delay", "profile", "stirred"} and after < before


def test_every_bad_file_is_named_at_once():
    Path("a.xml").write_text(FILES["stirred.xml"].replace(HELD, ""))
    Path("b.xml").write_text(FILES["outlet.xml"])
    Path("c.xml").write_text(
        FILES["outlet.xml"].replace("outlet concentration", "burner stabilized flame speciation")
    )
    with pytest.raises(
        hpcoed.InputError,
        match=r"(?s)2 files.*a.xml, point 1: the residence-time.*c.xml.*not simulated",
    ):
        hpcoed.run(study_of_files("h2o2.yaml", step("e", "evaluate", points="*.xml")))


@pytest.mark.parametrize(
    ("model", "observable", "message"),
    [
        ({}, DELAY | {"signal": "pressure"}, "the pressure does not change"),
        ({"reactor": "stirred"}, VALUE, "model.residence_time"),
        ({"reactor": "stirred", "residence_time": 1}, DELAY, "this reactor has no ignition_delay"),
        ({"fuel": "H2"}, DELAY, "model.mixture"),
    ],
)
def test_what_a_reactor_cannot_give_is_refused(model, observable, message):
    with pytest.raises(hpcoed.InputError, match=message):
        hpcoed.run(study_of(model, observable, step("s", "sensitivity", at={"T": 1150})))


def test_a_fuels_delay_is_its_steepest_fall_and_a_plateau_has_a_half_way():
    study = study_of(
        {"reactor": "constant-volume"},
        DELAY | {"signal": "H2"},
        step("s", "sensitivity", at={"T": 1150}),
    )
    study["observables"]["z"] = DELAY | {"signal": "pressure", "definition": "1/2 max"}
    gas = cantera.Solution("h2o2.yaml")
    gas.TPX = 1150, PRESSURE, MIXTURE
    states = by_cantera.history(gas, 2e-3, points=8001)
    fall = states.t[np.gradient(states("H2").X[:, 0]).argmin()]
    gas.equilibrate("UV")
    half = np.interp((PRESSURE + gas.P) / 2, states.P, states.t)
    assert_allclose(hpcoed.run(study).table("s", "sensitivities")["value"], [fall, half], rtol=2e-3)
