"""A study made ready to run: its model built, its data read, and all of it checked."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from hpcoed.models.base import Model
from hpcoed.problem.summaries import Remarks, warned
from hpcoed.problem.variables import Variables
from hpcoed.study.experiments import NO_CASE, Experiments
from hpcoed.study.readers.table import Data
from hpcoed.study.steps.base import Step
from hpcoed.study.steps.evaluate import Evaluate
from hpcoed.study.steps.gain import GainStep
from hpcoed.study.steps.optimize import Optimize
from hpcoed.study.steps.sensitivity import Sensitivity
from hpcoed.study.steps.surrogate import Surrogate
from hpcoed.study.study_file import StudyFile

_PARAMETERS_IN_FORMAT_1 = 200


def digest(document: Any) -> str:
    return hashlib.sha256(json.dumps(document).encode()).hexdigest()[:20]


def picked(table: dict[str, Any], *keys: str) -> list[Any]:
    return [[name, entry.digested(include=set(keys))] for name, entry in table.items()]


@dataclass(frozen=True)
class Plan:
    study: StudyFile
    variables: Variables
    model: Model
    data: dict[str, Data]  # by step
    variants: dict[str, "Plan"]  # with another model, by its role

    @property
    def by_role(self) -> dict[str, "Plan"]:
        return {self.study.role: self, **self.variants}

    @property
    def rivals(self) -> dict[str, "Plan"]:
        return {
            role.removeprefix("rivals."): plan
            for role, plan in self.variants.items()
            if role.startswith("rivals.")
        }

    @property
    def whole_mechanism(self) -> bool:
        return any(plan.study.whole_mechanism for plan in self.rivals.values() or [self])

    def inputs(self, models: Mapping[str, str]) -> dict[str, dict[str, str]]:
        """For each step, a digest of each thing that its result depends on, given each model's.

        A key that is newer than format 1 is left out at its default, so that `format_1` can tell
        which stored steps still hold.
        """
        study, found = self.study, dict[str, dict[str, str]]()
        for step in study.steps:
            parts: dict[str, Any] = {
                "its settings": step.digested(exclude={"points", "data", "simulations"})
            }
            parts["the model"] = [models[study.role], self.model.skip and self.model.patience]
            if others := [
                models[r] for r in self.variants if r == step.key or r.startswith("rivals.")
            ]:
                parts["the other models"] = others
            if not isinstance(step, Evaluate):
                parts["the seed"] = study.seed
                priors = picked(study.parameters, "prior")
                few = len(priors) <= _PARAMETERS_IN_FORMAT_1
                tied = (
                    self.variables.coordinates.mixing.tolist()
                    if few
                    else study.correlations.parameters
                )
                parts["the priors"] = [priors, tied]
                parts["the design variables"] = picked(
                    study.design, "low", "high", "tolerance", "spacing"
                )
                if study.rivals:
                    own = (rival.study for rival in self.rivals.values())
                    rivals = [
                        [picked(s.parameters, "prior", "nuisance"), s.correlations.parameters]
                        for s in own
                    ]
                    parts["the rivals"] = [picked(study.rivals, "weight"), rivals]
            if isinstance(step, Surrogate):
                parts["the fits"] = picked(study.observables, "fit")
                if listed := [v.values for v in study.design.values() if v.values and not step.at]:
                    parts["the listed values"] = listed
            elif isinstance(step, Sensitivity):
                parts["the fits"] = picked(study.observables, "fit", "noise")
            elif not isinstance(step, Evaluate):
                noise = picked(study.observables, "noise", "readable", "discrepancy")
                parts["the noise"] = [noise, study.correlations.observables]
                parts["the design variables"] += picked(study.design, "values", "recorded")
            if isinstance(step, GainStep):
                parts["the nuisance parameters"] = picked(study.parameters, "nuisance")
                parts["the costs"] = picked(study.observables, "cost")
            if step.kind == "policy":
                parts["the costs"] = picked(study.observables, "cost")
            if step.name in self.data:
                parts["its data"] = [self.data[step.name].digest(), self.data[step.name].notes]
                if any(o.noise and o.noise.shared for o in study.observables.values()):
                    parts["its data"].append(self.data[step.name].file.tolist())
            if cap := study.model.max_solves:
                parts["max_solves"] = [cap, [other.model_dump() for other in study.steps]]
            parts |= {f"step '{name}'": found[name] for name in step.upstream()}
            found[step.name] = {name: digest(part) for name, part in parts.items()}
        return found

    def model_digest(self, version: str) -> str:
        """Of the model as the steps' results show it: with its variables' order and units."""
        model = self.model
        return digest([version, model.input_keys, model.output_keys, self.study.units()])

    def fixed_experiments(self, step: Surrogate | Sensitivity) -> Experiments | None:
        """Where a local surrogate holds, if that is known before the run."""
        if step.name in self.data and step.at:
            return self.data[step.name].experiments
        return self.variables.experiments(step.at) if isinstance(step.at, list) else None

    def experiment_count(self, design: Any) -> int:
        """At most, for a design that an earlier step has yet to find."""
        if not isinstance(design, str):
            return len(design)
        step = self.study.step(design)
        if isinstance(step, Optimize):
            return max(step.counts)
        named = (step.designs or {}).values()
        return max(map(self.experiment_count, named), default=step.experiments)

    def calibrates(self, step: Step) -> bool:
        """Is this step's posterior found from the model's slopes, and not by a random walk?"""
        data = self.data.get(step.name)
        dear = (
            data and self.model.dear(data.experiments).any() and not self.variables.tolerance.any()
        )
        return step.using == "model" and bool(self.study.whole_mechanism or dear)

    def remarks(self, step: Step, experiments: Experiments | None = None) -> Remarks:
        """What there is to say of a step's data files, and of these experiments' conditions."""
        notes = self.data[step.name].notes if step.name in self.data else []
        tags = {NO_CASE, *(() if experiments is None else experiments.case.tolist())}
        return warned(*notes, *(text for tag, text in self.model.warnings.items() if tag in tags))
