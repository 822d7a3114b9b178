"""Sheets as people keep them."""

from pathlib import Path

import openpyxl
import pytest
from numpy.testing import assert_allclose
from support import shipped, step

import hpcoed
from hpcoed.study.parse import parse_study
from hpcoed.study.readers.data import read_data


def read(text, name="data.csv"):
    if text:
        Path(name).write_text(text)
    study = parse_study(shipped("slack", step("fit", "infer", data=name)))
    return read_data(study, study.steps[0], Path())


@pytest.mark.parametrize(
    "text",
    [
        "shot,T0,tau [us]\n1,1100,48\n#2,1150,40\n3,1250,21\n",
        "shot,T0,tau [us],note\n#1,1100,48,ok\n# a remark\n#3,1250,21\n",
        "shot,T0,tau [us]\n1,1100,48\n3,1250,21\nMean,1175,34.5\nStd. dev.,75,13\n",
        "T0,tau [us]\n1100,48\n1250,21\n# measured in March,\n",
        "# T0 in K, tau in us\nT0,tau\n1100,48\n1250,21\n",
        "# T0 tau\n1100 48e-6\n1250 21e-6\n",
        "shot  T0 [K]  tau [us]\n1  1100  48\n2  1250  21\n",
        "1000/T [1/K],tau [us]\n0.9090909091,48\n0.8,21\n",
        "T0,pressure [kPa],tau [us]\n1100,202.7,48\n1250,202,21\n",
    ],
)
def test_it_reads_like_a_clean_one(text):
    data = read(text)
    assert_allclose(
        [data.experiments.settings[:, 0], data.measured[:, 0]], [[1100, 1250], [48e-6, 21e-6]]
    )


@pytest.mark.parametrize(
    "text",
    [
        "T0,tau [us],tau_err\n1100,50,5\n",
        "T0,tau [us],tau sd [ms]\n1100,50,0.005\n",
        "T0,tau_error [%],tau [us]\n1100,10,50\n",
        "T0;tau [us]\n1100;50,0 ± 5,0\n",
        "T0,tau [us]\n1100,50 +/- 10%\n",
    ],
)
def test_stated_errors_are_kept(text):
    data = read(text)
    assert_allclose([data.measured[0, 0], data.errors[0, 0]], [50e-6, 5e-6])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("T0;tau [us]\n1100;48\n1000;2.450\n", "line 3, column tau .* thousands mark"),
        ("T0,P [atm],tau\n1100,2,1\n1000,1,1\n", "line 3: its p is 50% off model.pressure"),
        ("T0,tau\n>1100,1\n", "line 2: 'T0' is empty, or only a bound"),
    ],
)
def test_what_is_ambiguous_is_refused(text, message):
    with pytest.raises(hpcoed.InputError, match=message):
        read(text)


def test_a_workbook():
    book = openpyxl.Workbook()
    for row in (["Shots"], [], ["T0 [K]", "tau [us]"], [1100, 48.5], [1000, ">2000"]):
        book.active.append(row)
    book.create_sheet("notes").append(["none"])
    book.save("data.xlsx")
    data = read(None, "data.xlsx")
    assert_allclose(data.measured[:, 0], [48.5e-6, 2e-3])
    assert data.beyond[:, 0].tolist() == [0, 1] and data.where(1) == "data.xlsx, line 5"
    with pytest.raises(hpcoed.InputError, match="cannot be read as a workbook"):
        read("T0,tau", "data.xlsx")
