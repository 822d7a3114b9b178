"""Does a function that is taken as vectorised treat each point on its own?"""

import time

import numpy as np

from hpcoed.errors import InputError
from hpcoed.models.answers import PointFailed
from hpcoed.models.base import Model
from hpcoed.numerics import Array
from hpcoed.problem.plan import Plan
from hpcoed.storage.records import Record
from hpcoed.study.experiments import Points
from hpcoed.study.steps.evaluate import Evaluate

# The second is solved alone too. It is neither an end, nor the mean, nor in its sorted place.
_QUANTILES = np.array([0.81, 0.62, 0.23, 0.37])
_ALONE = 1
_OWN_ERROR, _OF_SPREAD = 1e-3, 1e-2  # a solver's steps may depend on the whole batch


def trial_points(plan: Plan) -> Points | None:
    """None if there is nothing to try."""
    if not plan.model.batched:
        return None
    if all(isinstance(step, Evaluate) for step in plan.study.steps):  # its priors may mean nothing
        data = max(plan.data.values(), key=lambda data: len(data.experiments))
        count = len(data.experiments)
        rows = list(dict.fromkeys((_QUANTILES * count).astype(int).tolist()))
        return Points(data.parameters, data.experiments)[rows] if len(rows) > _ALONE else None
    variables, u = plan.variables, _QUANTILES[:, None]
    xi = variables.coordinates.space.quantile(u.repeat(len(variables.parameters), 1))
    experiments = variables.experiments_at(u.repeat(len(variables.design), 1))
    return Points(variables.coordinates.values(xi), experiments)


def trial_cost(plan: Plan) -> int:
    points = trial_points(plan)
    return len(points) + 1 if points else 0


def try_together_and_alone(model: Model, points: Points) -> Record:
    try:
        together = model.solve_once(points).values
    except PointFailed:
        together = np.full((len(points), len(model.outputs)), np.nan)
    start = time.perf_counter()
    try:
        alone = model.solve_once(points[[_ALONE]]).values[0]
    except PointFailed:
        alone = together[_ALONE]
    return {"together": together, "alone": alone, "seconds": time.perf_counter() - start}


def judge(plan: Plan, record: Record) -> None:
    together: Array = record["together"]
    alone: Array = record["alone"]
    spread = np.ptp(np.where(np.isnan(together), alone, together), axis=0)
    allowed = _OWN_ERROR * np.abs(alone) + _OF_SPREAD * spread
    wrong = np.flatnonzero(np.abs(together[_ALONE] - alone) > allowed)
    if len(wrong):
        k = wrong[0]
        raise InputError(
            f"{plan.study.label}: model.vectorized: '{plan.model.outputs[k]}' is {alone[k]:.6g} at "
            f"a point alone, and {together[_ALONE, k]:.6g} at the same point in a batch, so the "
            "function mixes the points of its arrays, or is random. Set vectorized = false in "
            "[model], or make it treat each point on its own."
        )
