"""The model that a study names."""

from collections.abc import Iterable
from pathlib import Path

from hpcoed.models.base import Model, digest_files
from hpcoed.models.command import ProgramModel
from hpcoed.models.python import FunctionModel
from hpcoed.models.umbridge import ServerModel
from hpcoed.study.readers.cases import Case
from hpcoed.study.study_file import StudyFile


def build_model(study: StudyFile, folder: Path, cases: Iterable[Case]) -> Model:
    spec = study.model
    model: Model
    if spec.kind == "ignition":
        from hpcoed.models.kinetics.model import ReactorModel

        model = ReactorModel(study, spec, folder, cases)
    elif spec.kind == "python":
        model = FunctionModel(study, spec, folder)
    elif spec.kind == "command":
        model = ProgramModel(study, spec, folder)
    else:
        model = ServerModel(study, spec)
    model.content += digest_files(folder / name for name in spec.files)
    return model
