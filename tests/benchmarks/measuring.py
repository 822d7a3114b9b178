"""What the benchmarks share: clocks, targets, and the flagship's problem."""

import contextlib
import io
import itertools
import json
import os
import resource
import sys
import time
from pathlib import Path

import numpy as np
from support import command, finish, shipped, start, step, succeeded, write_study

import hpcoed
from hpcoed.numerics.gain.problem import Problem, Term
from hpcoed.problem.sources import Polynomial
from hpcoed.results import StoredRun
from hpcoed.study.experiments import Experiments

BEST_PAIR = 3.141  # at (970 K, 0.5) twice, by quadrature
SURROGATE = step("pc", "surrogate", max_evaluations=10_000)
missed = []
_folders = (f"run{n}" for n in itertools.count())


def show(text):
    print(f"  {text}", flush=True)


def target(what, value, least=-np.inf, most=np.inf):
    met = least <= value <= most
    bound = f"at least {least:g}" if least > -np.inf else f"at most {most:g}"
    show(f"{what}: {value:.3g} ({bound}: {'met' if met else 'MISSED'})")
    if not met:
        missed.append(what)


def seconds(function, *args, **options):
    start = time.perf_counter()
    function(*args, **options)
    return time.perf_counter() - start


def quietly(study, out=None):
    with contextlib.redirect_stdout(io.StringIO()):
        return hpcoed.run(study, out or next(_folders))


def whole_process(study, *words, ranks=None, out=None, codes=(0,)):
    """Wall seconds, the largest rank's peak memory in MB, and the folder of `hpcoed run`."""
    out = out or next(_folders)
    watcher = (
        "import resource, subprocess, sys; code = subprocess.call(sys.argv[1:]);"
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024); sys.exit(code)"
    )
    words = command("run", write_study(study), "--out", out, *words, ranks=ranks)
    begin = time.perf_counter()
    done = finish(start([sys.executable, "-c", watcher, *words]), timeout=3000)
    assert done.returncode in codes, done.stderr
    return time.perf_counter() - begin, float(done.stdout.split()[-1]), out


def peer(name, **arrays):
    """Run one of peers.py's functions in the peers' environment, within 8 GB."""
    np.savez("problem.npz", **arrays)
    words = [
        Path(os.environ["HPCOED_PEERS"], "bin/python"),
        Path(__file__).with_name("peers.py"),
        name,
    ]
    job = start(words, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (8 << 30,) * 2))
    return json.loads(succeeded(finish(job)).stdout.splitlines()[-1])


def flagship_pair():
    stored = StoredRun(quietly(shipped("h2_o2", SURROGATE)).folder)
    variables = stored.variables
    polynomial = Polynomial("pc", variables, stored.results["pc"])
    expansion = polynomial.at(
        Experiments.designed(np.array([[970, 0.5]] * 2)), variables.observables
    )
    noise = variables.noise(variables.observables).repeated(2)
    term = Term(1, np.arange(2), np.arange(20))
    return Problem(variables.coordinates.space, expansion, noise, (term,), experiments=2)
