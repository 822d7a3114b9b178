"""Large data and many observables, and the price of a model's own process."""

import time
from pathlib import Path

import numpy as np
from measuring import quietly, seconds, show, target, whole_process
from releases import command_of
from support import (
    NORMAL,
    ROOT,
    command,
    finish,
    python_study,
    start,
    step,
    succeeded,
    summary,
    write_points,
)

from hpcoed.study.readers.respecth import read_respecth
from hpcoed.study.readers.spreadsheet import read_sheet


def _rows(count):
    d = np.linspace(0, 1, count)
    write_points("data.csv", {"d": d, "y": 0.3 * d + np.random.default_rng(0).normal(size=count)})
    steps = step("pc", "surrogate"), step("it", "infer", using="pc", data="data.csv", samples=4000)
    priors = dict.fromkeys("ab", NORMAL)
    return python_study("return {'y': a * d + b}", priors, {"y": {"absolute": 1}}, *steps)


def _observables(count):
    names, design = [f"y{k}" for k in range(count)], [{"d": n / 20} for n in range(1, 21)]
    body = f"return {{f'y{{k}}': a * d + b * k / {count} for k in range({count})}}"
    scan = step("it", "scan", designs={"all": design}, estimator={"tolerance": 0.05})
    synthetic = {"at": design, "truth": {"a": 0.5, "b": 0}}
    fit = step("fit", "infer", using="pc", synthetic=synthetic, samples=2000)
    noise = dict.fromkeys(names, {"absolute": 0.1 * count**0.5})  # the same gain at any size
    return python_study(
        body, dict.fromkeys("ab", NORMAL), noise, scan, step("pc", "surrogate"), fit
    )


def sizes():
    for name, study, count in (("data rows", _rows, 10**5), ("observables", _observables, 1000)):
        quietly(study(10))
        small = whole_process(study(count // 10))[0]
        (large, memory, _) = whole_process(study(count))
        target(f"{count:,} {name} in {large:.0f} s: MB", memory, most=1000)
        target("    time, against a tenth of them", large / small, most=12)

    known = dict.fromkeys((f"y{k}" for k in range(1000)), "s")
    text = ";".join(f"{name} [ms]" for name in known) + "\n" + ("1,5;" * 999 + "2,5\n") * 100
    taken = seconds(read_sheet, Path("a.csv"), text, known, list(known), [])
    show(f"a sheet of 100 rows and 1,000 observables, with decimal commas: {taken:.2g} s")
    text = (
        '<experiment><commonProperties><property name="pressure" units="atm"><value>2</value>'
        '</property><property name="initial composition"><component><speciesLink preferredKey="H2"'
        '/><amount units="mole fraction">1</amount></component></property></commonProperties>'
        '<dataGroup><property id="x" name="temperature" units="K"/>'
        '<property id="y" name="ignition delay" units="us"/>'
        + "<dataPoint><x>1200.000</x><y>70.000</y></dataPoint>\n" * 20_000
        + '</dataGroup><ignitionType target="OH" type="max"/></experiment>'
    )
    show(f"{len(text) / 2**20:.1f} MB of ReSpecTh: {seconds(read_respecth, Path('a'), text):.2g} s")


def isolation():
    """The cheapest vectorised model, against the release that called it in the job's process."""
    times = {"release": [], "now": []}
    words = "run", ROOT / "inputs/algebraic.toml", "--set", "figures=false", "--out"
    for n in range(3):  # the first compiles
        for side, launch in (("release", command_of("1db8fac")), ("now", command())):
            begin = time.perf_counter()
            succeeded(finish(start([*launch, *words, f"{side}{n}"])))
            whole = {"the whole study": time.perf_counter() - begin}
            times[side].append(summary(f"{side}{n}")["run"]["seconds"] | whole)
    for part in times["now"][0]:
        before, now = (np.median([run[part] for run in runs[1:]]) for runs in times.values())
        target(f"{part}, {now:.2g} s: against the release", now / before, most=1.2)


BENCHMARKS = [sizes, isolation]
