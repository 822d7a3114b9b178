import csv
from pathlib import Path

import cantera
import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import H2_BOX, ROOT, logged, random_points, shipped, step, uniform, write_points

import hpcoed
from hpcoed.models.kinetics import features
from hpcoed.models.kinetics.compiled import rosenbrock, wide
from hpcoed.models.kinetics.compiled.engine import CompiledEngine
from hpcoed.models.kinetics.compiled.equations import HELD, choose_fits, derivative, jacobian
from hpcoed.models.kinetics.compiled.sparse import factorise, substitute
from hpcoed.models.kinetics.mechanism.pruning import Network
from hpcoed.models.kinetics.reactors import CONSTANT_PRESSURE, CONSTANT_VOLUME

REFERENCE = ROOT / "tests" / "reference"
YETTER = ROOT / "hpcoed/models/kinetics/mechanism/shipped/yetter1991.yaml"
EVALUATE = step("values", "evaluate", points="points.csv")


def evaluate(study, points, out="out", **model):
    write_points("points.csv", points)
    study = {**study, "model": study["model"] | model, "steps": [EVALUATE]}
    table = hpcoed.run(study, out).table("values", "values")
    return np.column_stack([table[name] for name in study["observables"]])


def any_fuel(mechanism, fuel="H2", **model):
    """Every condition designed, and one rate of each kind of parameter."""
    design = {
        "T0": {"quantity": "temperature", "low": 1000, "high": 1600},
        "P": {"quantity": "pressure", "unit": "atm", "low": 0.5, "high": 30},
        "phi": {"quantity": "equivalence_ratio", "low": 0.5, "high": 1.8},
        "inert": {"quantity": "dilution", "low": 0.3, "high": 0.95},
    }
    observables = {
        "tau": {"signal": "heat_release", "feature": "peak_time"},
        "q": {"signal": "heat_release", "feature": "peak_value"},
        "OH": {"signal": "oh", "feature": "peak_value"},
        "slope": {"signal": "temperature", "feature": "ignition_delay"},
    }
    parameters = {
        "A": {"reaction": "2oh+M=h2o2+M", "quantity": "ln_A", "prior": uniform(-1, 1)},
        "b": {"reaction": "O2+H = OH+O", "quantity": "ln_A", "prior": uniform(-0.3, 0.3)},
    }
    model = {
        "kind": "ignition",
        "mechanism": str(mechanism),
        "fuel": fuel,
        "oxidizer": "O2",
        **model,
    }
    box = {name: (v["low"], v["high"]) for name, v in design.items()} | {
        "A": (-1, 1),
        "b": (-0.3, 0.3),
    }
    tables = {"design": design, "observables": observables, "parameters": parameters}
    return {"figures": False, "model": model, **tables}, box


@pytest.mark.parametrize("engine", ["compiled", "cantera"])
def test_both_engines_match_the_reference_table(engine):
    table = np.genfromtxt(REFERENCE / "h2_o2_observables.csv", delimiter=",", names=True)
    study = shipped("h2_o2")
    values = evaluate(study, {name: table[name] for name in H2_BOX}, engine=engine)
    assert_allclose(values.T, [table[name] for name in study["observables"]], rtol=3e-4)


def test_the_engines_agree_across_the_box():
    study, points = shipped("h2_o2"), random_points(H2_BOX, 60)
    assert_allclose(evaluate(study, points), evaluate(study, points, engine="cantera"), rtol=1e-3)


def test_a_result_does_not_depend_on_its_neighbours():
    study, points = shipped("h2_o2"), random_points(H2_BOX, 50)
    together = evaluate(study, points)
    for out, rows in (("reversed", slice(None, None, -1)), ("alone", slice(7, 8))):
        part = evaluate(study, {name: column[rows] for name, column in points.items()}, out)
        assert (part == together[rows]).all()


@pytest.mark.parametrize("reactor", ["constant-pressure", "constant-volume"])
@pytest.mark.parametrize("name", ["gri30.yaml", "yetter1991", "li2004", "burke2012", "hashemi2016"])
@pytest.mark.slow
def test_the_engines_agree_on_published_mechanisms(name, reactor, request):
    path = name
    if not name.endswith(".yaml"):
        path = request.getfixturevalue("public_data") / "mechanisms" / name / "chem.inp"
    study, box = any_fuel(path, "CH4" if name[0] in "gh" else "H2", reactor=reactor)
    points = random_points(box, 4)
    compiled = evaluate(study, points, engine="compiled")
    assert_allclose(compiled, evaluate(study, points, engine="cantera"), rtol=1e-3)


def test_chemistry_that_a_mixture_cannot_reach_is_left_out():
    network = Network(cantera.Solution("gri30.yaml", transport_model=None))
    part = network.reached_from(["H2", "O2", "AR"])
    assert set(part.species) == {"H2", "H", "O", "O2", "OH", "H2O", "HO2", "H2O2", "AR"}
    assert network.reached_from(["CH4", "O2", "N2", "AR"]) == network.whole

    study, box = any_fuel("gri30.yaml", diluent="AR")
    study["parameters"]["b"]["reaction"] = "CH4 + H = CH3 + H2"
    points = random_points(box, 4)
    assert_allclose(evaluate(study, points), evaluate(study, points, engine="cantera"), rtol=1e-3)


@pytest.mark.parametrize(("quantity", "value"), [("b", 0.2), ("Ea", 3e7)])
def test_a_rate_that_is_nominally_constant_can_be_varied(quantity, value):
    Path("constant.yaml").write_text(YETTER.read_text().replace("Ea: 874", "Ea: 0"))
    study, box = any_fuel("constant.yaml")
    study["parameters"]["b"] |= {"reaction": 11, "quantity": quantity}
    points = random_points(box, 3) | {"b": value}
    assert_allclose(evaluate(study, points), evaluate(study, points, engine="cantera"), rtol=1e-3)


def test_a_broad_peak_after_a_sharp_ignition_is_placed_as_well():
    study = any_fuel("gri30.yaml", "CH4")[0]
    study["observables"] = {name: {"signal": name, "feature": "peak_time"} for name in "HO"}
    point = {"T0": [1472.259], "P": 9.931, "phi": 1.701, "inert": 0.353, "A": -0.012, "b": 0.215}
    assert_allclose(evaluate(study, point), evaluate(study, point, engine="cantera"), rtol=5e-4)


EXOTIC = """
- equation: H + HO2 (+M) <=> H2O2 (+M)
  type: falloff
  low-P-rate-constant: {A: 1e19, b: -1, Ea: 100}
  high-P-rate-constant: {A: 1e13, b: 0.1, Ea: 0}
- equation: O + OH (+N2) <=> HO2 (+N2)
  type: falloff
  low-P-rate-constant: {A: 1e17, b: -0.5, Ea: 0}
  high-P-rate-constant: {A: 1e12, b: 0, Ea: 500}
  Troe: {A: 0.6, T3: 100, T1: 2000, T2: 5000}
- equation: H2 + O2 => 2 OH
  type: pressure-dependent-Arrhenius
  rate-constants:
  - {P: 0.1 atm, A: 1e12, b: 0, Ea: 48000}
  - {P: 10 atm, A: 3e13, b: 0.2, Ea: 47000}
  - {P: 10 atm, A: -1e12, b: 0, Ea: 47000}
- equation: H + HO2 (+N2) <=> H2O2 (+N2)
  type: falloff
  low-P-rate-constant: {A: 1e18, b: -0.8, Ea: 0}
  high-P-rate-constant: {A: 1e13, b: 0, Ea: 300}
  SRI: {A: 1.1, B: 700, C: 900, D: 1.2, E: 0.05}
- equation: H2O2 + 0.5 H2 => 1.5 H2O + 0.25 O2
  rate-constant: {A: 1e9, b: 0, Ea: 20000}
  orders: {H2: 0.7, H2O2: 1.2}
- equation: H2O2 + HO2 => H + O + OH + H + O2
  rate-constant: {A: 1e11, b: 0, Ea: 30000}
"""


@numba.njit
def _linearise(tables, mixture, y, slope, matrix, x):
    y, slope, matrix = wide.rows(y), wide.rows(slope), wide.rows(matrix)
    choose_fits(tables, mixture, y)
    derivative(tables, mixture, y, slope)
    jacobian(tables, mixture, y, slope, matrix)
    for entry in tables.matrix.diagonal:
        matrix[entry] += 1e8
    factorise(tables.matrix, matrix)
    substitute(tables.matrix, matrix, wide.rows(x))


@pytest.mark.parametrize("constant_pressure", [True, False])
@pytest.mark.slow
def test_slopes_jacobian_and_lu_match_cantera(constant_pressure):
    gas = cantera.Solution(yaml=YETTER.read_text() + EXOTIC)
    engine, rng = CompiledEngine(gas, Network(gas).whole, []), np.random.default_rng(0)
    order = [gas.species_index(name) for name in engine.species]
    fractions, pressure = rng.dirichlet(np.ones(9)), 2e5
    volume = cantera.gas_constant * 1400 / pressure

    def by_cantera(y):
        amounts = np.empty(9)
        amounts[order] = y[:9]
        gas.TPX = (
            y[10],
            pressure if constant_pressure else y[9] * cantera.gas_constant * y[10] / volume,
            amounts,
        )
        made = gas.net_production_rates * y[9] / gas.density_mole
        heat = gas.partial_molar_enthalpies if constant_pressure else gas.partial_molar_int_energies
        capacity = y[9] * (gas.cp_mole if constant_pressure else gas.cv_mole)
        return np.array([*made[order], made.sum(), -heat @ made / capacity])

    y, right = np.array([*fractions, 1, 1400]), rng.normal(size=11) * [*[1] * 10, 1000]
    right[9] = right[:9].sum()
    state, slope, x = (wide.zeros(11) + column[:, None] for column in (y, 0 * y, right))
    mixture = engine.mixture(CONSTANT_PRESSURE if constant_pressure else CONSTANT_VOLUME)
    mixture.bulk[HELD] = pressure if constant_pressure else volume
    _linearise(
        engine.tables, mixture, state, slope, wide.zeros(len(engine.tables.matrix.column)), x
    )
    assert_allclose(slope[:, 0], by_cantera(y), rtol=1e-7)
    x = x[:, 0]
    h = 1e-6 / np.abs(x / y).max()
    along = (by_cantera(y + h * x) - by_cantera(y - h * x)) / (2 * h)
    assert_allclose(1e8 * x - along, right, rtol=1e-5)


def test_b_and_ea_of_each_limit_act_alike_in_both_engines():
    Path("exotic.yaml").write_text(YETTER.read_text() + EXOTIC)
    study, box = any_fuel("exotic.yaml")
    study["parameters"] = {
        "A": {"reaction": 20, "quantity": "b", "limit": "low", "prior": uniform(-1, 1)},
        "b": {"reaction": 1, "quantity": "Ea", "unit": "kcal/mol", "prior": uniform(15, 18)},
        "c": {"reaction": "H2+O2=>OH+OH", "quantity": "ln_A", "prior": uniform(0, 5)},
    }
    points = random_points(box | {"b": (15, 18), "c": (0, 5)}, 4)
    assert_allclose(evaluate(study, points), evaluate(study, points, engine="cantera"), rtol=1e-3)


def test_features_are_located_between_steps():
    time, work = np.linspace(0, 4, 41) ** 1.1, np.zeros((2, features.FIT_POINTS))
    bump, rise = np.exp(-(((time - 2.03) / 0.6) ** 2)), 1 + np.tanh(2 * (time - 2.03))
    # The sampled maximum is on the first hump, and the true one on the second.
    humps = 0.995 * np.exp(-(((time - time[10]) / 0.4) ** 2))
    humps += np.exp(-(((time - time[30:32].mean()) / 0.4) ** 2))
    for kind, signal, expected in [
        (features.PEAK_TIME, bump, 2.03),
        (features.PEAK_VALUE, bump, 1),
        (features.TROUGH_TIME, 2 - bump, 2.03),
        (features.HALF_PEAK_TIME, bump, 2.03 - 0.6 * np.sqrt(np.log(2))),
        (features.STEEPEST_TIME, rise, 2.03),
        (features.TANGENT_TIME, rise, 2.03 - (1 - rise[0]) / 2),
        (features.PEAK_TIME, humps, time[30:32].mean()),
    ]:
        assert features.read_feature(kind, time, signal, 0.0, work) == pytest.approx(
            expected, rel=1e-3
        )
    assert np.isnan(features.read_feature(features.PEAK_TIME, time, rise, 0.0, work))


@pytest.mark.parametrize("engine", ["compiled", "cantera"])
def test_a_signal_that_creeps_up_after_the_heat_is_spent_still_has_a_steepest_slope(engine):
    study = shipped("mechanism", design={"T0": {"quantity": "temperature", "low": 9, "high": 3e3}})
    study["model"] |= {
        "mechanism": "gri30.yaml",
        "mixture": "H2:2, O2:2, N2:16",
        "pressure": "1 atm",
    }
    for key in ("fuel", "oxidizer", "diluent"):
        del study["model"][key]
    study["observables"]["tau"]["signal"] = "H2O"
    long = evaluate(study, {"T0": [1100]}, "long", engine=engine)
    short = evaluate(study, {"T0": [1100]}, "short", engine=engine, max_time="5 ms")
    assert short == pytest.approx(long, rel=1e-3)


@pytest.mark.parametrize("engine", ["compiled", "cantera"])
def test_a_mixture_that_does_not_ignite_is_reported_with_its_point(engine):
    points = {"T0": np.array([1000, 400]), "phi": 1}
    with pytest.raises(hpcoed.RunError, match=r"T0 = 400, phi = 1\): it does not ignite"):
        evaluate(shipped("h2_o2"), points, engine=engine)
    values = evaluate(shipped("h2_o2"), points, engine=engine, on_failure="skip")
    assert np.isfinite(values[0]).all() and np.isnan(values[1]).all()
    assert hpcoed.load("out").steps["values"]["failed"] == 1


def test_a_failed_compiled_solve_is_retried_on_cantera(monkeypatch):
    points = {"T0": np.array([1000.0]), "phi": 1}
    expected = evaluate(shipped("h2_o2"), points, "cantera", engine="cantera")
    monkeypatch.setattr("hpcoed.models.kinetics.compiled.engine._MOST_STEPS", 20)
    assert (evaluate(shipped("h2_o2"), points) == expected).all()


def test_what_cannot_be_compiled_falls_back_and_says_so():
    odd = "- {equation: H2 + O2 => 2 OH, type: Blowers-Masel, "
    odd += "rate-constant: {A: 1e9, b: 0, Ea0: 4e4, w: 1e9}}\n"
    Path("odd.yaml").write_text(YETTER.read_text() + odd)
    points = {"T0": np.array([1000.0]), "phi": 1}
    assert np.isfinite(evaluate(shipped("h2_o2"), points, mechanism="odd.yaml")).all()
    assert logged("falls back to Cantera, because reaction", "out")
    with pytest.raises(hpcoed.InputError, match="model.engine.*Blowers"):
        evaluate(shipped("h2_o2"), points, mechanism="odd.yaml", engine="compiled")


def test_ln_a_scales_duplicates_and_both_limits(public_data):
    """The twin is the file itself, with those A factors doubled."""
    source = public_data / "mechanisms/burke2012/chem.inp"
    text = source.read_text(errors="replace")
    for old in ("3.818E+12", "8.792E+14", "4.65084E+12", "6.366E+20"):
        text = text.replace(old, f"{2 * float(old):.6E}")
    Path("doubled.inp").write_text(text)
    study, box = any_fuel(source)
    study["parameters"]["A"]["reaction"] = "h2+o=oh+h"
    study["parameters"]["b"]["reaction"] = "H+O2=HO2"
    points = random_points(box, 3)
    scaled = evaluate(study, points | {"A": np.log(2), "b": np.log(2)})
    assert_allclose(
        scaled, evaluate(study, points | {"A": 0, "b": 0}, mechanism="doubled.inp"), rtol=1e-6
    )
    study["parameters"]["A"]["quantity"] = "Ea"
    with pytest.raises(hpcoed.InputError, match=r"2: H2 \+ O <=> H \+ OH; 3: "):
        evaluate(study, points)


def test_rev_lines_do_not_shift_reaction_numbers(public_data):
    folder = public_data / "mechanisms/yetter1991"
    text = (
        (folder / "chem.inp")
        .read_text()
        .replace("1.644E+04\n", "1.644E+04\n REV / 5.5E11 0.4 -290 /\n")
    )
    Path("rev.inp").write_text(text)
    study = shipped("h2_o2")
    study["parameters"]["Ea3"]["reaction"] = 3
    evaluate(
        study,
        {"T0": np.array([1e3]), "phi": 1},
        mechanism="rev.inp",
        thermo=str(folder / "therm.dat"),
    )
    assert logged("Ea3 is Ea of 3: H2 + OH", "out")
    assert logged("lnA1 is ln_A of 1: H + O2 => O + OH; 1: O + OH => H + O2", "out")


def test_published_experiments_run_and_match_the_reference(public_data):
    files = sorted(str(p) for p in (public_data / "experiments").glob("*.yaml"))
    files = [file for file in files if "Fuller" not in file]  # its fuel is not hydrogen
    files.append(str(public_data / "experiments/respecth_shock_tube.xml"))
    study = {
        "figures": False,
        "model": {"mechanism": str(public_data / "mechanisms/burke2012/chem.inp")},
        "observables": {"tau": {"feature": "ignition_delay"}},
        "steps": [step("all", "evaluate", points=files)],
    }
    run = hpcoed.run(study, "out")
    assert run.steps["all"]["failed"] == 0 and "OH*" in run.steps["all"]["warnings"][-1]
    with open("out/all/values.csv") as ours, open(REFERENCE / "shock_tube_burke2012.csv") as known:
        found = {row["label"]: row for row in csv.DictReader(ours)}
        for row in csv.DictReader(known):
            own = found[f"{row['file']}, point {row['point']}"]
            assert float(own["tau"]) == pytest.approx(float(row["simulated"]), rel=0.01)
            assert float(own["measured"]) == pytest.approx(float(row["measured"]), rel=1e-3)
    assert any("RCM" in text and "time unit" in text for text in run.steps["all"]["warnings"])


def test_a_sudden_compression_is_the_compressed_state():
    gas = cantera.Solution(YETTER)
    gas.TPX = 400, 1e5, "H2:0.1, O2:0.1, N2:0.8"
    gas.SV = gas.s, gas.v / 14
    points = [
        "{temperature: [400 K], pressure: [1 bar], volume-history: {time: {units: ms, column: 0},"
        " volume: {column: 1}, values: [[0, 14], [0.05, 3], [0.1, 1], [90, 1]]}}",
        f"{{temperature: [{gas.T} K], pressure: [{gas.P} Pa]}}",
    ]
    species = [
        {"species-name": s, "amount": [float(x)]} for s, x in gas.mole_fraction_dict().items()
    ]
    Path("rcm.yaml").write_text(
        "common-properties:\n  ignition-type: {target: pressure, type: d/dt max}\n"
        f"  ignition-delay: [1 ms]\n  composition: {{kind: mole fraction, species: {species}}}\n"
        f"datapoints: [{', '.join(points)}]"
    )
    study = {
        "figures": False,
        "model": {"mechanism": "yetter1991"},
        "observables": {"tau": {"feature": "ignition_delay"}},
        "steps": [step("e", "evaluate", points="rcm.yaml")],
    }
    compressed, direct = hpcoed.run(study, "out").table("e", "values")["tau"]
    assert compressed == pytest.approx(direct, rel=5e-3)  # 0.1 ms is not quite sudden


def test_rodas4_has_order_four():
    """One step of y' = λy, by the coefficients alone."""

    def error(z):
        stages = []
        for a, c in zip(rosenbrock.A, rosenbrock.C, strict=True):
            n = len(stages)
            trial = 1 + np.dot(a[:n], stages)
            stages.append((z * trial + np.dot(c[:n], stages)) / (1 / rosenbrock.GAMMA - z))
        return abs(trial + stages[-1] - np.exp(z))

    assert error(-0.1) / error(-0.05) == pytest.approx(32, rel=0.1)
