"""The kinds of step. A new kind is a line here, and the modules that the line names.

They are named as text, so that a typo in a study is refused before any heavy library is imported.
"""

import importlib
from types import ModuleType
from typing import NamedTuple

from hpcoed.study.steps.base import Step
from hpcoed.study.steps.evaluate import Evaluate
from hpcoed.study.steps.infer import Infer
from hpcoed.study.steps.optimize import Optimize
from hpcoed.study.steps.policy import Policy
from hpcoed.study.steps.scan import Scan
from hpcoed.study.steps.sensitivity import Sensitivity
from hpcoed.study.steps.surrogate import Surrogate


class Kind(NamedTuple):
    schema: type[Step]  # its keys, its defaults, and the checks that need no model
    module: str  # has `check(plan, step)`, `cost(plan, step)` and `run(context, step)`
    figures: str  # "module:function"


KINDS = {
    "evaluate": Kind(Evaluate, "hpcoed.steps.evaluate", "hpcoed.report.kinetics_figures:evaluate"),
    "sensitivity": Kind(
        Sensitivity, "hpcoed.steps.sensitivity", "hpcoed.report.model_figures:sensitivity"
    ),
    "surrogate": Kind(Surrogate, "hpcoed.steps.surrogate", "hpcoed.report.model_figures:surrogate"),
    "scan": Kind(Scan, "hpcoed.steps.scan", "hpcoed.report.design_figures:scan"),
    "optimize": Kind(Optimize, "hpcoed.steps.optimize", "hpcoed.report.design_figures:optimize"),
    "infer": Kind(Infer, "hpcoed.steps.infer", "hpcoed.report.posterior_figures:infer"),
    "policy": Kind(Policy, "hpcoed.steps.policy", "hpcoed.report.design_figures:policy"),
}


def module_of(step: Step) -> ModuleType:
    return importlib.import_module(KINDS[step.kind].module)
