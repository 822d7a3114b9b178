"""Run the named benchmarks, each in a scratch folder."""

import contextlib
import sys
import tempfile
import warnings

import against_release
import estimators
import growth
import kernels
import measuring
import mechanisms
import parallel
import planning
import sizes
import speed

BENCHMARKS = {
    function.__name__: function
    for module in (
        speed,
        kernels,
        estimators,
        parallel,
        growth,
        sizes,
        mechanisms,
        planning,
        against_release,
    )
    for function in module.BENCHMARKS
}

if __name__ == "__main__":
    if not set(sys.argv[1:]) <= BENCHMARKS.keys():
        print(*BENCHMARKS)
        sys.exit(0 if sys.argv[1:] == ["--list"] else 2)
    warnings.filterwarnings("ignore", "NasaPoly2")  # Cantera's remarks on published mechanisms
    for name in sys.argv[1:] or BENCHMARKS:
        print(f"\n{name}", flush=True)
        with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
            BENCHMARKS[name]()
    if measuring.missed:
        sys.exit(f"\nMissed: {'; '.join(measuring.missed)}")
