"""Take over a checkpoint of format 1, which knew a model by its files' bytes and its study."""

from typing import Any

from hpcoed.models import fingerprints
from hpcoed.parallel import usage
from hpcoed.problem import solves
from hpcoed.problem.plan import Plan, digest, picked
from hpcoed.problem.tally import Tally
from hpcoed.storage.checkpoint import Checkpoint
from hpcoed.storage.records import decode, encode

_INCIDENTAL = {"on_failure", "retries", "timeout", "keep_solves", "files", "mechanism", "thermo"}


def _model_digest(plan: Plan) -> str:
    study, model = plan.study, plan.model
    listed = fingerprints.in_format_1(model.folder / name for name in study.model.files)
    return digest(
        [
            study.model.digested(exclude=_INCIDENTAL | {"max_solves"}),
            model.content_in_format_1() + listed,
            picked(study.parameters, "reaction", "quantity", "limit", "unit"),
            picked(study.design, "quantity", "unit"),
            picked(study.observables, "signal", "feature", "definition", "unit"),
        ]
    )


def migrate(
    plan: Plan,
    models: dict[str, str],
    version: str,
    checkpoint: Checkpoint,
    tally: Tally,
    stored_inputs: dict[str, Any],
) -> None:
    """Give today's keys to what that format stored for this same study, and to `stored_inputs`."""
    model, earlier = plan.model, _model_digest(plan)
    old_solves, renamed = f"{solves.PREFIX}{earlier}/", {}
    then, now = plan.inputs({**models, usage.FULL: earlier}), plan.inputs(models)
    for step in now:
        if stored_inputs.get(step) == then[step]:
            stored_inputs[step] = now[step]
        renamed[digest(then[step])] = digest(now[step])
    moved = set()
    for key, payload in list(checkpoint.payloads.items()):
        kind, name, *rest = key.split("/")
        if key.startswith(old_solves):
            record = decode(payload) | {"inputs": model.input_keys, "outputs": model.output_keys}
            checkpoint.put(f"{solves.PREFIX}{version}/{rest[0]}", encode(record))
            tally.paid += len(record["points"])
        elif kind in ("step", "task") and name in renamed:
            checkpoint.put("/".join([kind, renamed[name], *rest]), payload)
        else:
            continue
        moved.add(key)
    checkpoint.keep_only(lambda key: key not in moved)
