"""The baseline: Cantera stepped from Python, lean, and stopping as soon as every peak is past."""

import cantera
import numpy as np


def _peak(time, signal):
    best = (signal[0], time[0])
    for i in np.flatnonzero(
        (signal[1:-1] >= signal[:-2])
        & (signal[1:-1] >= signal[2:])
        & (signal[1:-1] > 0.9 * signal.max())
    ):
        (t0, t1, t2), (s0, s1, s2) = time[i : i + 3], signal[i : i + 3]
        left = (s1 - s0) / (t1 - t0)
        bend = ((s2 - s1) / (t2 - t1) - left) / (t2 - t0)
        at = (t0 + t1) / 2 - left / (2 * bend)
        best = max(best, (s0 + (at - t0) * (left + bend * (at - t1)), at))
    return best


def solve_all(text, mixture, points, tolerance):
    """The flagship's ten observables, with its two parameters."""
    gas = cantera.Solution(yaml=text, transport_model=None)
    sides = [(set(r.reactants), set(r.products)) for r in gas.reactions()]
    first = sides.index(({"H", "O2"}, {"O", "OH"}))
    third = sides.index(({"H2", "OH"}, {"H", "H2O"}))
    watched, rows = [gas.species_index(name) for name in ("O", "H", "HO2", "H2O2")], []
    for ln_a, energy, temperature, phi in zip(*points.values(), strict=True):
        gas.set_multiplier(np.exp(ln_a), first)
        reaction = gas.reaction(third)
        rate = reaction.rate
        reaction.rate = cantera.ArrheniusRate(
            rate.pre_exponential_factor, rate.temperature_exponent, energy
        )
        gas.modify_reaction(third, reaction)
        gas.TP = temperature, cantera.one_atm
        gas.set_equivalence_ratio(phi, *mixture)
        network = cantera.ReactorNet([cantera.IdealGasConstPressureReactor(gas, clone=False)])
        network.rtol, network.atol = tolerance, min(1e-15, 1e-9 * tolerance)
        times, releases, fractions, top = [], [], [], 0
        while not times or temperature + 500 > gas.T or releases[-1] > 0.01 * top:
            times.append(network.step())
            releases.append(gas.heat_release_rate)
            fractions.append(gas.X)
            top = max(top, releases[-1])
        signals = [np.array(releases), *np.array(fractions)[:, watched].T]
        values, when = zip(*(_peak(np.array(times), signal) for signal in signals), strict=True)
        rows.append([*when, *values])
    return np.array(rows)
