"""The reference matches the schema, the links lead somewhere, and the examples run."""

import re
import shlex
from pathlib import Path
from typing import get_args

import pytest
from support import ROOT, cli, succeeded

from hpcoed.study.kinds import KINDS
from hpcoed.study.schema import design, models, observables, parameters
from hpcoed.study.steps import base, gain, infer
from hpcoed.study.study_file import StudyFile

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SECTIONS = {
    "Top level": [StudyFile],
    "Model": [models.IgnitionModel, models.PythonModel, models.CommandModel, models.UmbridgeModel],
    "Parameters": [parameters.Parameter],
    "Rates": [parameters.Rates],
    "Rivals": [models.Rival],
    "Priors": list(get_args(parameters.Prior)),
    "Design variables": [design.DesignVariable],
    "Observables": [observables.Observable],
    "Noise": [observables.NoiseModel],
    "Correlations": [parameters.Correlations],
    **{name.capitalize(): [kind.schema] for name, kind in KINDS.items()},
    "Synthetic data": [infer.Synthetic],
    "Estimator": [gain.AutoEstimator, gain.NestedEstimator],
    "Prediction": [gain.Prediction],
}


def documented_keys(heading):
    section = (ROOT / "docs/study.md").read_text().split(f"\n## {heading}\n")[1].split("\n## ")[0]
    return set(re.findall(r"`(\w+)`", " ".join(re.findall(r"^\|([^|]*)", section, re.M))))


@pytest.mark.parametrize("heading", SECTIONS)
def test_the_reference_lists_exactly_the_schemas_keys(heading):
    documented = documented_keys(heading)
    if issubclass(SECTIONS[heading][0], base.Step):
        documented |= documented_keys("Every step")
    assert documented == {key for table in SECTIONS[heading] for key in table.model_fields}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_examples(page):
    """Scripts that need a checkout or SLURM are run by the install and cluster tests instead."""
    text = page.read_text()
    for link in re.findall(r"\]\(([^)#:]+)[)#]", text):
        assert (page.parent / link).exists(), link
    for language, file, body in re.findall(
        r"^```(\w+)(?: file=(\S+))?\n(.*?)^```", text, re.M | re.S
    ):
        if file:
            Path(file).write_text(body)
        elif language == "python":
            exec(body, {})
        else:
            assert language in ("sh", "text"), "an example needs a file name, so that it is run"
            for words in (
                shlex.split(line, comments=True) for line in body.splitlines() if language == "sh"
            ):
                if words[0] == "hpcoed":
                    assert "Warning" not in succeeded(cli(*words[1:])).stdout
                assert all(
                    (ROOT / w).exists()
                    for w in words
                    if w.startswith(("jobscripts/", "tests/", "inputs/"))
                )
