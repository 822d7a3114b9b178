"""Time and memory at the usual size and at ten times it."""

from measuring import SURROGATE, quietly, show, target, whole_process
from support import NORMAL, python_study, shipped, step, summary

EXPERIMENT = {"T0": 970, "phi": 0.5}


def _flagship(kind, **keys):
    """With no correction on the full model, whose fixed cost would flatter the ratio."""
    return shipped("h2_o2", SURROGATE, step("it", kind, using="pc", verify=False, **keys))


def _designs(count, experiments=1):
    return {
        str(n): [EXPERIMENT | {"T0": 930 + n + 3 * k} for k in range(experiments)]
        for n in range(count)
    }


def _parameters(count):
    priors = {f"p{k}": NORMAL for k in range(count)}
    total = " + ".join(f"p{k} / {(k + 1) ** 2}" for k in range(count))
    surrogate = step("it", "surrogate", max_evaluations=10_000, tolerance=0)
    return python_study(
        f"return {{'y': np.tanh(0.3 * ({total}) + d)}}", priors, {"y": {"absolute": 1}}, surrogate
    )


SYNTHETIC = {"at": [EXPERIMENT], "truth": {"lnA1": 0, "Ea3": 1.4e7}}
CASES = {
    "solves, from 20,000": lambda k: shipped(
        "h2_o2", step("it", "surrogate", max_evaluations=20_000 * k, tolerance=0)
    ),
    "outer samples, from 10,000": lambda k: _flagship(
        "scan", designs=_designs(8), estimator={"n_out": 10_000 * k}
    ),
    "inner samples, from 10,000": lambda k: _flagship(
        "scan", designs=_designs(8), estimator={"n_in": 10_000 * k}
    ),
    "experiments, from 2": lambda k: _flagship("scan", designs=_designs(30, 2 * k)),
    "parameters of a surrogate, from 3": lambda k: _parameters(3 * k),
    "chain length, from 50,000": lambda k: _flagship(
        "infer", synthetic=SYNTHETIC, samples=50_000 * k
    ),
}


def growth():
    quietly(shipped("h2_o2"))
    for name, study in CASES.items():
        sizes = []
        for factor in (1, 10):
            _, memory, out = whole_process(study(factor))
            sizes += [summary(out)["run"]["seconds"]["it"], memory]
        show("{}: {:.2g} s and {:.0f} MB, then {:.2g} s and {:.0f} MB".format(name, *sizes))
        target(f"{name}: times as long", sizes[2] / sizes[0], most=12)
        target("    MB", sizes[3], most=1024)


BENCHMARKS = [growth]
