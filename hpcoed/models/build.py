"""The model that a study names."""

from collections.abc import Iterable
from pathlib import Path

from hpcoed.models.base import Model
from hpcoed.models.command import ProgramModel
from hpcoed.models.python.model import FunctionModel
from hpcoed.models.umbridge import ServerModel
from hpcoed.study.readers.cases import Case
from hpcoed.study.study_file import StudyFile


def build_model(study: StudyFile, folder: Path, cases: Iterable[Case]) -> Model:
    spec = study.model
    if spec.kind == "ignition":
        from hpcoed.models.kinetics.model import ReactorModel

        return ReactorModel(study, spec, folder, cases)
    if spec.kind == "python":
        return FunctionModel(study, spec, folder)
    if spec.kind == "command":
        return ProgramModel(study, spec, folder)
    if spec.kind == "none":
        return Model(study, folder)
    return ServerModel(study, spec, folder)
