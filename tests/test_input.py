"""Bad studies are refused with their key and a fix, and files read as people save them."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from support import ROOT, cli, shipped, step

import hpcoed
from hpcoed.driver.door import admit
from hpcoed.study import units
from hpcoed.study.parse import parse_study
from hpcoed.study.readers.chemked import read_chemked
from hpcoed.study.readers.respecth import read_respecth
from hpcoed.study.readers.spreadsheet import read_sheet
from hpcoed.study.readers.text import read_text

FLAGSHIP = ROOT / "inputs" / "h2_o2.toml"


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("sede=1", "unknown key 'sede'. Did you mean 'seed'"),
        ("model.presure=1", "model: unknown key 'presure'. Did you mean 'pressure'"),
        ("model.kind=ignitoin", "Did you mean 'ignition'"),
        ("model.pressure=1 K", "model.pressure: 'K' is not a unit of pressure"),
        ("model.pressure=-1", "not above zero"),
        ("model.pressure=2", 'model.pressure: these are pascals.* "2 atm"'),
        ("parameters.lnA1.prior={kind='normal',mean=33,sd=1}", "lnA1.prior: .* near 0"),
        ("parameters.Ea3.unit=kJ/mol", "Ea3.prior: no bond is this strong"),
        (
            "parameters.Ea3={reaction=3,quantity='Ea',prior={kind='uniform',low=0,high=6500}}",
            "Ea3: these are J/kmol",
        ),
        ("model.fuel=H3", "model.fuel: the mechanism has no species 'H3'"),
        ("model.fuel=N2", "needs no oxygen"),
        ("model.oxidizer=O2:1, N2", "lacks an amount"),
        ("model.mechanism=yeter1991", "Did you mean 'yetter1991'"),
        ("model.temperature=1000", "design.T0 designs it as well"),
        ("parameters.lnA1.reaction=H + O2 <=> OH + OH", "no reaction .* Did you mean"),
        ("parameters.lnA1.reaction=20", "Give 1 to 19"),
        ("parameters.Ea3.unit=atm", "parameters.Ea3.unit: .* not a unit of activation energy"),
        ("parameters.lnA1.prior.low=1", "parameters.lnA1.prior: the range .* is empty"),
        ("parameters.lnA1.prior.low=nan", "prior.low: .* finite"),
        ("design.T0.low='900'", "design.T0.low: .* without quotes"),
        ("design.phi.low=0", "above zero"),
        ("observables.X_H.signal=H2O3", "Did you mean 'H2O"),
        ("observables.X_H.noise={}", "positive relative or absolute"),
        ("steps.map.using=pcc", "steps.map.using: .* Did you mean 'pc'"),
        ("steps.map.using=local", "not an earlier surrogate"),
        ("steps.mpa.using=pc", "Did you mean 'map'"),
        ("steps.map.grid={T0=3}", "'phi' has no value"),
        ("steps.map.experiments=4", "over 100,000 designs"),
        ("steps.map.estimator={n_inn=5}", "steps.map.estimator: unknown key 'n_inn'"),
        ("steps.map.observables=['tau']", "Did you mean 'tau_"),
        ("steps.map.name=../up", "slash"),
        ("steps.pc.max_evaluations=1e12", "at most 10,000,000"),
        ("steps.pair.members=0", "steps.pair.members"),
        ("steps.pair.members=true", "a whole number"),
        ("steps.pair.constraints=['T0 < 800']", "no setting tried meets"),
        ("steps.pair.cost=__import__('os').getcwd()", "is not allowed"),
        ("steps.local.at=[{T0=970}]", "'phi' has no value"),
        (
            "steps.posterior.using=pc;steps.posterior.synthetic.at=[{T0=1200,phi=1}]",
            "outside the design ranges",
        ),
        ("steps.local.at=[{T0=-5,phi=1}]", "at, experiment 1: no gas"),
        ("steps.posterior.synthetic.truth.lnA1=3", "outside the priors"),
        (
            "correlations.observables=[['X_O','X_H',0.9],['X_O','q_peak',0.9],['X_H','q_peak',-0.9]]",
            "positive definite",
        ),
    ],
)
def test_each_mistake_is_named_with_its_file_and_key(override, message):
    with pytest.raises(hpcoed.InputError, match=message) as refusal:
        hpcoed.run(FLAGSHIP, overrides=override.split(";"))
    assert str(refusal.value).startswith(f"{FLAGSHIP}: ") and not Path("runs").exists()


def _keys(table, path=()):
    for key, value in table.items() if isinstance(table, dict) else enumerate(table):
        yield (*path, key)
        if isinstance(value, dict | list):
            yield from _keys(value, (*path, key))


@settings(max_examples=250, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.sampled_from(list(_keys(shipped("h2_o2")))),
    st.sampled_from([None, 0, -1, 1.5, 1e300, "", "x", True, [], [1], ["x"], {}, {"x": 1}]),
)
def test_no_value_anywhere_gives_a_traceback(path, value):
    study = table = shipped("h2_o2")
    for key in path[:-1]:
        table = table[key]
    table[path[-1]] = value
    if value is None:
        del table[path[-1]]
    try:
        assert admit(study).inputs({"": ""})
    except hpcoed.InputError as refusal:
        assert "\n" not in str(refusal)


@pytest.mark.parametrize("ranks", [None, 3])
@pytest.mark.parametrize(
    "words",
    [
        ["absent.toml"],
        [FLAGSHIP, "--set", "model.fuel=X"],
        [FLAGSHIP, "--time-limit", "soon"],
        ["--nonsense"],
    ],
)
def test_bad_input_is_one_message_and_exit_code_two(words, ranks):
    done = cli("run", *words, ranks=ranks)
    assert done.returncode == 2 and len(done.stderr.splitlines()) == 1 and not Path("runs").exists()


def test_a_study_can_extend_another():
    study = parse_study(ROOT / "inputs/paper/maps.toml")
    assert [s.name for s in study.steps] == ["pc12", "full", "times", "peaks", "all"]
    assert (study.observables["X_H"].fit, study.observables["X_H"].signal) == ("linear", "H")
    Path("loop.toml").write_text('extends = "loop.toml"')
    with pytest.raises(hpcoed.InputError, match="circle"):
        parse_study("loop.toml")


@pytest.mark.parametrize(
    ("text", "seconds"),
    [("90s", 90), ("30m", 1800), ("4h", 14400), ("01:02:03", 3723), ("1-00:00:01", 86401), (5, 5)],
)
def test_durations(text, seconds):
    assert units.duration(text) == seconds


def sheet(content):
    Path("data.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    found = read_sheet(
        Path("data.csv"),
        read_text(Path("data.csv")),
        {"T0": "K", "tau": "s"},
        ["T0", "tau"],
        ["T0"],
    )
    return np.column_stack([found.columns["T0"], found.columns["tau"]])


CLEAN = "T0,tau\n975.5,0.0004\n1050,\n"


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        CLEAN.encode("utf-16-le"),
        CLEAN.replace("\n", "\r"),
        "sep=;\nT0;tau\n975,5;4,0E-04\n1050;\n",
        "Shock tube, March; tau against T0\n\n t0 , TAU ,note\n975.5,0.0004,ok\n,,\n\n1050,n/a\n",
        "T0 [°C];tau (µs)\n702,35;400\n776,85;\n".encode("cp1252"),
        'T0,tau\nK,ms\n"975,5","0,4"\n"1.050,0",\n',
        "T0 [K],tau\n-,ms\n975.5,0.4\n1050,\n",
        "tau / us,T0 in K\n400,975.5\n-,1050\n",
        "T0 tau\n975.5   4D-4\n1050\n",
    ],
)
def test_a_csv_reads_however_it_was_saved(content):
    np.testing.assert_allclose(sheet(content), [[975.5, 4e-4], [1050, np.nan]])


def test_a_column_that_is_not_read_can_show_the_decimal_mark():
    with pytest.raises(hpcoed.InputError, match="'1.184' could hold"):
        sheet("T0;tau;phi\n1.184;22;0,5\n")


@pytest.mark.parametrize("delimiter", ",;\t")
@pytest.mark.parametrize(
    "header", ["T0|tau", "T0|K", "T0|note", "T0 (K)|time (us)", "T0 [K]|x [-]"]
)
def test_other_columns_are_not_taken_for_the_unit_of_the_only_one_wanted(header, delimiter):
    text, known = f"{header}\n975|5\n".replace("|", delimiter), {"T0": "K", "tau": "s", "K": ""}
    assert read_sheet(Path("data.csv"), text, known, ["T0"], ["T0"]).columns == {"T0": 975}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("T0,tau\n975,5,0,0004\n", "line 2: has more cells"),
        ('T0,tau\n"1,050",0.5\n', "line 2, column T0: .* thousands"),
        ("T0;tau\n1.050;0,5\n", "thousands"),
        ("T0,tau\n975,~0.1\n", "line 2, column tau: .* not a number"),
        ("T0,tau (atm)\n975,1\n", "cannot be converted"),
        ("T0,tau,TAU\n975,1,2\n", "two columns"),
        ("T,tau\n975,1\n", "no column for 'T0'"),
        ("T0,tau\n\n,1\n", "line 3: 'T0' is empty"),
        ("T0,tau\n", "no rows"),
        (b"PK\x03\x04", "Export a workbook"),
    ],
)
def test_a_csv_that_is_unclear_is_refused(content, message):
    with pytest.raises(hpcoed.InputError, match=f"data.csv.*{message}"):
        sheet(content)


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.lists(st.tuples(*[st.floats(allow_nan=False, allow_infinity=False)] * 2), min_size=1))
def test_numbers_survive_a_csv_to_the_last_bit(rows):
    assert (sheet("T0,tau\n\n" + "\n".join(f"{a!r},{b!r}" for a, b in rows)) == rows).all()


CHEMKED = """
common-properties:
  pressure: [760 torr]
  ignition-type: {target: OH*, type: 1/2 max}
  composition:
    kind: mole percent
    species: [{species-name: h2, amount: [20]}, {species-name: O2, amount: [80]}]
datapoints:
  - temperature: [1000 kelvin, {uncertainty-type: relative, uncertainty: 0.01}]
    ignition-delay: [0.2 ms, {uncertainty-type: absolute, uncertainty: 10 us}]
    pressure-rise: [0.02 1/ms]
"""
RESPECTH = """<?xml version="1.0" encoding="utf-16"?><experiment><commonProperties>
<property name="pressure" units="Torr"><value>760</value></property>
<property name="pressure rise" units="ms-1"><value>0.02</value></property>
<property name="uncertainty" reference="temperature" kind="relative" units="unitless">
<value>0.01</value></property>
</commonProperties><dataGroup>
<property id="a" name="temperature" units="K"/><property id="b" name="ignition delay" units="ms"/>
<property id="c" name="composition" units="percent"><speciesLink preferredKey="h2"/></property>
<property id="d" name="composition" units="mole fraction">
<speciesLink preferredKey="O2"/></property>
<property id="e" name="uncertainty" reference="ignition delay" kind="absolute" units="us"/>
<dataPoint><a>1000</a><b>0.2</b><c>20</c><d>0.8</d><e>10</e></dataPoint>
</dataGroup><ignitionType target="OH*;" type="relative concentration" amount="0.5"/></experiment>"""


@pytest.mark.parametrize(("read", "text"), [(read_chemked, CHEMKED), (read_respecth, RESPECTH)])
def test_both_formats_give_the_same_case(read, text):
    (case,) = read(Path("file"), text)
    c = case.conditions
    assert (c.temperature, c.pressure, c.pressure_rise, case.value) == pytest.approx(
        (1000, 101325, 20, 2e-4)
    )
    assert (dict(c.composition), c.target, c.definition) == (
        {"h2": 0.2, "O2": 0.8},
        "OH*",
        "1/2 max",
    )
    assert case.uncertainties == pytest.approx({"temperature": 10, "value": 1e-5})


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[80]", "[70]", "point 1: the mole fractions sum to 0.9"),
        ("name: O2", "name: Ar", "point 1: the mechanism has no species 'Ar'"),
        ("OH*", "CH*", "point 1: the mechanism has no species 'CH'"),
        ("760 torr", "760", "point 1: the pressure '760' has no unit"),
        ("pressure-rise", "pressure-raise", "Did you mean 'pressure-rise'"),
        ("  pressure: [760 torr]\n", "", "point 1: the pressure is missing"),
        ("kind:", "\tkind:", "line 6: not valid YAML"),
    ],
)
def test_a_faulty_chemked_file_is_refused_with_its_point(old, new, message):
    Path("tube.yaml").write_text(CHEMKED.replace(old, new))
    study = {
        "model": {"mechanism": "yetter1991"},
        "observables": {"tau": {"feature": "ignition_delay"}},
        "steps": [step("e", "evaluate", points="tube.yaml")],
    }
    with pytest.raises(hpcoed.InputError, match=f"tube.yaml.*{message}"):
        hpcoed.run(study)
