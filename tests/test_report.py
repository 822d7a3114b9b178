import csv
import json
import os
import shutil
from pathlib import Path

import h5py
import pytest
from support import NORMAL, cli, python_study, step, succeeded, write_study

import hpcoed

HOSTILE = "=<img src=x onerror=alert(1)>$\\frac$"


def awkward_study():
    """Five design variables, and names that would be code if they were not kept as text."""
    study = python_study(
        f"return {{{HOSTILE!r}: a * (1 + u + v * w - x * z), 'y': b * u}}",
        {"a": NORMAL, "b": NORMAL},
        {HOSTILE: {"absolute": 1}, "y": {"absolute": 1}},
        step("<b>pc", "surrogate"),
        step(
            "map",
            "scan",
            using="<b>pc",
            grid=dict.fromkeys("uvwxz", 2),
            estimator={"tolerance": 0.1},
        ),
        step("best", "optimize", using="<b>pc", members=2, experiments=[1, 2]),
        step(
            "fit",
            "infer",
            using="<b>pc",
            synthetic={"at": "best", "truth": {"a": 0, "b": 0}},
            samples=3000,
        ),
        design={name: {"low": 0, "high": 1, "unit": "$m"} for name in "uvwxz"},
    )
    return study | {"figures": True, "title": "<script>alert(2)</script>"}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    home = tmp_path_factory.mktemp("report")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(home)
        hpcoed.run(awkward_study(), "out")
    return home / "out"


def check_in_chromium(report):
    if not (shutil.which("chromium") and shutil.which("chromedriver")):
        pytest.skip("Chromium and its driver are not installed")
    from selenium import webdriver

    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium")
    flags = "headless disable-gpu disable-quic no-first-run disable-sync"
    flags += " disable-background-networking disable-component-update"
    for flag in flags.split() + ["no-sandbox"] * (os.geteuid() == 0):
        options.add_argument(f"--{flag}")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL", "performance": "ALL"})
    with webdriver.Chrome(
        options, webdriver.ChromeService(shutil.which("chromedriver"))
    ) as browser:
        for width in (1280, 390):
            metrics = {"width": width, "height": 800, "deviceScaleFactor": 1, "mobile": False}
            browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)
            browser.get(report.as_uri())
            assert browser.execute_script("return document.documentElement.scrollWidth") <= width
            assert browser.execute_script(
                "return [...document.images].every(i => i.naturalWidth > 0)"
            )
        events = [
            json.loads(entry["message"])["message"] for entry in browser.get_log("performance")
        ]
        urls = [
            e["params"]["request"]["url"]
            for e in events
            if e["method"] == "Network.requestWillBeSent"
        ]
        assert {url for url in urls if not url.startswith(("data:", "chrome"))} == {report.as_uri()}
        assert browser.get_log("browser") == []
        return browser.find_element("tag name", "body").text


def test_the_report_opens_offline_with_names_as_text(folder):
    text = check_in_chromium(folder / "report.html")
    assert HOSTILE in text and text.startswith("<script>alert(2)</script>\nRun these 2 experiments")


def test_figures_tables_and_the_results_file(folder):
    figures = {path.name for path in (folder / "figures").iterdir()}
    assert {"02-map-map.png", "02-map-map.pdf", "03-best-curve.png", "time-steps.pdf"} <= figures
    with open(folder / "fit" / "data.csv") as file:
        assert f"'{HOSTILE}" in next(csv.reader(file))
    with h5py.File(folder / "results.h5") as file:
        assert file.attrs["format"] == 2 and file["steps/fit/chains"].shape == (4, 3000, 2)
        assert json.loads(file["steps/map/designs"].attrs["units"])[2:8] == [*["$m"] * 5, "nats"]
        assert json.loads(file["study"][()].tobytes())["steps"][0]["method"] == "pseudospectral"
        assert "numba" in json.loads(file["run"][()].tobytes())["versions"]


def test_a_stopped_run_has_a_report_that_needs_no_mpi():
    steps = (
        step("pc", "surrogate", max_evaluations=9),
        step("s", "scan", designs={"it": [{"d": 0.123}]}),
    )
    body = "if (d == 0.123).any(): os.kill(os.getppid(), 10); time.sleep(99)\nreturn {'y': a * d}"
    study = python_study(body, {"a": NORMAL}, {"y": {"absolute": 1}}, *steps)
    assert cli("run", write_study(study)).returncode == 75
    succeeded(cli("report", "runs/study", env=os.environ | {"MPI4PY_LIBMPI": "/absent"}))
    page = Path("runs/study/report.html").read_text()
    assert "not complete" in page and "Steps still to do: s." in page and page.count("<img") == 2
