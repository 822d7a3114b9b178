"""A time course, written out: a design variable for each time, and an observable for each sample.

Past this, a run is an experiment like any other.
"""

from collections.abc import Iterable
from typing import Any

from hpcoed.study.schema.design import DesignVariable
from hpcoed.study.study_file import StudyFile

_NO_ROOM = 1e-9  # of the range, on each side of a fixed time


def _time(variable: DesignVariable, n: int) -> DesignVariable:
    own: dict[str, Any] = {"count": None, "at": None}
    if variable.at:
        at, room = variable.at[n], _NO_ROOM * max(map(abs, variable.range))
        own |= {"values": [at], "low": at - room, "high": at + room}
    return variable.model_copy(update=own)


def written_out(study: StudyFile) -> StudyFile:
    course = {name: variable for name, variable in study.design.items() if variable.samples}
    if not course:
        return study
    ((time, variable),) = course.items()
    series = [time, *(name for name, observable in study.observables.items() if observable.series)]
    samples = {name: [f"{name}[{n + 1}]" for n in range(variable.samples)] for name in series}

    def each(names: Iterable[str]) -> list[str]:
        return [sample for name in names for sample in samples.get(name, [name])]

    out = study.model_copy(update={"steps": [step.model_copy(deep=True) for step in study.steps]})
    out._written = study
    out._samples = {sample: (name, n) for name in series for n, sample in enumerate(samples[name])}
    times = {name: _time(variable, n) for n, name in enumerate(samples[time])}
    out.design = {name: times.get(name) or study.design[name] for name in each(study.design)}
    out.observables = {n: study.observables[out.written_name(n)] for n in each(study.observables)}
    pairs = [
        (*pair, r)
        for a, b, r in study.correlations.observables
        for pair in zip(each([a]), each([b]), strict=True)
    ]
    out.correlations = study.correlations.model_copy(update={"observables": pairs})
    for step in out.steps:
        for part in filter(None, (step, getattr(step, "predict", None))):
            part.observables = each(part.observables or ())
    return out
