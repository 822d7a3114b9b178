"""The one door for a study. What has passed it is trusted everywhere else."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hpcoed.errors import InputError, KeyProblem
from hpcoed.study.checks import within
from hpcoed.study.kinds import module_of
from hpcoed.study.parse import Source, parse_study, study_folder

if TYPE_CHECKING:
    from hpcoed.problem.plan import Plan
    from hpcoed.study.readers.table import Data
    from hpcoed.study.study_file import StudyFile


def _rates(study: "StudyFile", folder: Path) -> dict[str, Any]:
    from hpcoed.models.kinetics.mechanism.factors import rate_parameters

    return rate_parameters(study, folder)


def _planned(study: "StudyFile", folder: Path, data: "dict[str, Data]") -> "Plan":
    from hpcoed.models.build import build_model
    from hpcoed.problem.plan import Plan
    from hpcoed.problem.variables import Variables

    cases = [case for each in data.values() for case in each.cases.values()]
    with within(study.role):
        model = build_model(study, folder, cases)
    variants = {role: _planned(other, folder, data) for role, other in study.variants.items()}
    return Plan(study, Variables(study), model, data, variants)


def admit(source: Source, overrides: Sequence[str] = ()) -> "Plan":
    """Check the study's keys, then its data files, then its model, then each step against those."""
    study = parse_study(source, overrides, _rates)
    folder = study_folder(source)
    # Only now, so that a typo is refused at once.
    from hpcoed.problem import shares
    from hpcoed.problem.reach import check_reach
    from hpcoed.study.readers.data import read_data

    try:
        data = {s.name: read_data(study, s, folder) for s in study.steps if s.data_files()}
        plan = _planned(study, folder, data)
        for step in study.steps:
            check_reach(plan, step)
            module_of(step).check(plan, step)
        shares.spare(plan)
    except KeyProblem as problem:
        raise InputError(f"{study.label}: {problem}") from None
    return plan
