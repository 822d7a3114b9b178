"""The reactor's right-hand side and analytic Jacobian, for WIDTH reactors at once."""

from typing import NamedTuple

from hpcoed.models.kinetics.compiled.powers import drives
from hpcoed.models.kinetics.compiled.rates import (
    BY_COLLIDER,
    BY_PRESSURE,
    BY_TEMPERATURE,
    COLLIDER,
    ROWS_OF_RATE,
    Gas,
    K,
    rate_constants,
)
from hpcoed.models.kinetics.compiled.tables import (
    BODY,
    GAS_CONSTANT,
    LAW,
    MOST_MOLECULES,
    PRODUCTS,
    RATE,
    REACTANTS,
    REVERSIBLE,
    Tables,
)
from hpcoed.models.kinetics.compiled.wide import rows, splat
from hpcoed.numerics import Array
from hpcoed.numerics.jit import helper, inlined
from hpcoed.numerics.lanes import Lanes, Rows, log, quick_exp, skip, where

HELD, VOLUME, HEAT_CAPACITY, HEAT_RELEASE, WALL_SPEED, FLUSHING = range(6)
ROWS_OF_BULK = 6
ROWS_OF_SPECIES = 6


class Mixture(NamedTuple):
    """What differs between lanes beside the state, and what `derivative` leaves for `jacobian`."""

    constant_pressure: bool
    isothermal: bool
    stirred: bool
    driven: bool
    rates: Array
    bulk: Array  # HELD is the pressure or the volume; FLUSHING is 1 / residence time
    inlet: Array  # the state of what flows in
    species: Array
    fits: Array  # seven NASA coefficients for each species
    partials: Array  # of the reactions' rates, which `jacobian` sums


class _Species(NamedTuple):
    concentration: Rows
    share: Rows  # an equilibrium constant is the products' shares over the reactants'
    inv_share: Rows
    activity: Rows  # the concentration over the share
    share_slope: Rows  # d ln share / d ln T = u / RT
    capacity: Rows  # over R


@inlined
def _species(mixture: Mixture, n: int) -> _Species:
    at = rows(mixture.species)
    return _Species(
        at,
        skip(at, n),
        skip(at, 2 * n),
        skip(at, 3 * n),
        skip(at, 4 * n),
        skip(at, 5 * n),
    )


@helper
def choose_fits(tables: Tables, mixture: Mixture, y: Rows) -> None:
    """Take each lane's range of the NASA polynomials, to hold for a whole step."""
    fits = tables.thermo
    chosen = rows(mixture.fits)
    t = y[len(tables.thermo) + 1]
    for k in range(len(fits)):
        hot = t > fits[k, 0]
        for i in range(7):
            chosen[7 * k + i] = where(hot, fits[k, 8 + i], fits[k, 1 + i])


@inlined
def _thermodynamics(tables: Tables, mixture: Mixture, y: Rows, gas: Gas, inv_volume: Lanes) -> None:
    count, t = len(tables.thermo), gas.temperature
    species = _species(mixture, count)
    work = 0.0 if mixture.constant_pressure else 1.0
    t2, t3, t4 = t * t, t * t * t, (t * t) * (t * t)
    h1, h2, h3, h4 = 0.5 * t, (1 / 3) * t2, 0.25 * t3, 0.2 * t4
    g0, g2, g3, g4 = gas.ln_t - 1.0, (1 / 6) * t2, (1 / 12) * t3, 0.05 * t4
    standard, heat_capacity = tables.ln_reference - gas.ln_t, splat(0.0)
    for k in range(count):
        a = skip(rows(mixture.fits), 7 * k)
        formation = a[5] * gas.inv_t
        species.share[k] = (standard + a[6] - formation + a[0] * g0 + a[1] * h1) + (
            a[2] * g2 + a[3] * g3 + a[4] * g4
        )
        species.share_slope[k] = (
            formation - 1.0 + a[0] + a[1] * h1 + a[2] * h2 + a[3] * h3 + a[4] * h4
        )
        species.capacity[k] = capacity = a[0] - work + a[1] * t + a[2] * t2 + a[3] * t3 + a[4] * t4
        heat_capacity += y[k] * capacity
    for k in range(count):  # a short loop of its own lets the long chains of exp overlap
        species.share[k] = share = quick_exp(species.share[k])
        species.concentration[k] = concentration = y[k] * inv_volume
        species.activity[k] = concentration / share
    rows(mixture.bulk)[HEAT_CAPACITY] = heat_capacity


@inlined
def _product(reactions: Array, r: int, side: int, values: Rows) -> Lanes:
    result = values[reactions[r, side]]
    for slot in range(1, MOST_MOLECULES):
        if reactions[r, side + slot] < 0:
            break
        result *= values[reactions[r, side + slot]]
    return result


@inlined
def _add(reactions: Array, r: int, side: int, amount: Lanes, values: Rows) -> None:
    for slot in range(MOST_MOLECULES):
        if reactions[r, side + slot] < 0:
            break
        values[reactions[r, side + slot]] += amount


@inlined
def _drives(tables: Tables, r: int, species: _Species) -> tuple[Lanes, Lanes, Lanes]:
    """The forward and reverse rates for a unit constant, and the reactants' shares."""
    reactions = tables.reactions
    if reactions[r, LAW] >= 0:
        state = species.concentration, species.share, reactions[r, REVERSIBLE]
        ahead, back = drives(tables.powers, reactions[r, LAW], *state, -1)
        return ahead, back, splat(0.0)
    forward = _product(reactions, r, REACTANTS, species.concentration)
    if not reactions[r, REVERSIBLE]:
        return forward, splat(0.0), splat(0.0)
    shares = _product(reactions, r, REACTANTS, species.share)
    return forward, shares * _product(reactions, r, PRODUCTS, species.activity), shares


@helper
def derivative(tables: Tables, mixture: Mixture, y: Rows, slope: Rows) -> None:
    """dy/dt into `slope`."""
    reactions, count = tables.reactions, len(tables.thermo)
    bulk = rows(mixture.bulk)
    rates = rows(mixture.rates)
    species = _species(mixture, count)
    moles, t = y[count], y[count + 1]
    volume = moles * GAS_CONSTANT * t / bulk[HELD] if mixture.constant_pressure else bulk[HELD]
    inv_volume = 1.0 / volume
    density = moles * inv_volume
    ln_p = log(density * GAS_CONSTANT * t) if tables.has_plog else splat(0.0)
    gas = Gas(t, log(t), 1.0 / t, density, ln_p)
    _thermodynamics(tables, mixture, y, gas, inv_volume)
    rate_constants(tables.pressure, mixture.rates, gas, species.concentration)

    for k in range(count):
        slope[k] = 0.0
    for r in range(len(reactions)):
        forward, backward, _ = _drives(tables, r, species)
        progress = rates[ROWS_OF_RATE * reactions[r, RATE] + K] * (forward - backward)
        _add(reactions, r, REACTANTS, 0.0 - progress, slope)
        _add(reactions, r, PRODUCTS, progress, slope)
        law = reactions[r, LAW]
        if law >= 0:
            for i in range(tables.powers.start[law], tables.powers.start[law + 1]):
                slope[tables.powers.species[i]] += tables.powers.made[i] * progress

    made, energy = splat(0.0), splat(0.0)
    for k in range(count):
        slope[k] *= volume
        made += slope[k]
        energy -= species.share_slope[k] * slope[k]
    enthalpy = energy - made
    heat = enthalpy if mixture.constant_pressure else energy
    if mixture.driven:
        heat -= density * bulk[WALL_SPEED]
    slope[count], slope[count + 1] = made, heat * t / bulk[HEAT_CAPACITY]
    if mixture.isothermal:
        slope[count + 1] = 0.0
    if mixture.stirred:
        for k in range(count + 1):
            slope[k] += (rows(mixture.inlet)[k] - y[k]) * bulk[FLUSHING]
    # As in Cantera, heat release is counted in enthalpy at constant volume too.
    bulk[VOLUME], bulk[HEAT_RELEASE] = volume, enthalpy * GAS_CONSTANT * t * inv_volume


@helper
def jacobian(tables: Tables, mixture: Mixture, y: Rows, slope: Rows, matrix: Rows) -> None:
    """−J into `matrix`, straight after `derivative` gave `slope` at `y`."""
    reactions, bodies, plan = tables.reactions, tables.pressure, tables.matrix
    count, bulk = len(tables.thermo), rows(mixture.bulk)
    species, moles, t = _species(mixture, count), y[count], y[count + 1]
    density = moles / bulk[VOLUME]
    partials, per_mole, per_kelvin = rows(mixture.partials), 1.0 / density, bulk[VOLUME] / t
    for k in range(count):
        species.inv_share[k] = 1.0 / species.share[k]

    term = 0
    for r in range(len(reactions)):
        rate = skip(rows(mixture.rates), ROWS_OF_RATE * reactions[r, RATE])
        forward, backward, shares = _drives(tables, r, species)
        net = rate[K] * (forward - backward)
        by_pressure = net * rate[BY_PRESSURE]
        # The net rate's derivatives by ln N and ln T at fixed volume; V × its own, by ln V.
        by_moles, by_volume = by_pressure, net - by_pressure
        by_temperature = net * rate[BY_TEMPERATURE] + by_pressure
        constant, gross, sign = rate[K], rate[K] * forward, -1.0
        law = reactions[r, LAW]
        if law >= 0:
            powers, state = tables.powers, (species.concentration, species.share)
            for i in range(powers.start[law], powers.start[law + 1]):
                k = powers.species[i]
                by_temperature += powers.made[i] * rate[K] * backward * species.share_slope[k]
                if powers.orders[i, 0] or powers.orders[i, 1]:
                    ahead, back = drives(powers, law, *state, reactions[r, REVERSIBLE], i)
                    partials[term] = rate[K] * (ahead - back)
                    by_volume -= partials[term] * species.concentration[k]
                    term += 1
        for side in (REACTANTS, PRODUCTS):
            for slot in range(MOST_MOLECULES):
                if reactions[r, side + slot] < 0:
                    break
                by_volume -= gross
                warming = species.share_slope[reactions[r, side + slot]]
                by_temperature += sign * rate[K] * backward * warming
                by_species = constant
                for other in range(MOST_MOLECULES):
                    if other != slot and reactions[r, side + other] >= 0:
                        by_species *= species.concentration[reactions[r, side + other]]
                partials[term] = by_species
                term += 1
            if not reactions[r, REVERSIBLE] or law >= 0:
                break
            inv_equilibrium = shares * _product(reactions, r, PRODUCTS, species.inv_share)
            constant, gross, sign = 0.0 - rate[K] * inv_equilibrium, 0.0 - rate[K] * backward, 1.0
        body = reactions[r, BODY]
        if body >= 0:
            by_collider = rate[BY_COLLIDER] * (forward - backward)
            by_moles += by_collider * bodies.default_efficiency[body] * density
            by_volume -= by_collider * rate[COLLIDER]
            for i in range(bodies.collider_start[body], bodies.collider_start[body + 1]):
                partials[term] = bodies.efficiencies[i] * by_collider
                term += 1
        if mixture.constant_pressure:
            by_moles, by_temperature = by_moles + by_volume, by_temperature + by_volume
        partials[term], partials[term + 1] = by_moles * per_mole, by_temperature * per_kelvin
        term += 2

    sums = tables.jacobian
    for entry in range(len(plan.column)):
        value = splat(0.0)
        for i in range(sums.start[entry], sums.start[entry + 1]):
            value += sums.weights[i] * partials[sums.partials[i]]
        matrix[entry] = value

    if mixture.stirred:
        for k in range(count + 1):
            matrix[plan.diagonal[k]] += bulk[FLUSHING]
    if mixture.isothermal:
        return
    heat_row = skip(matrix, plan.row_start[count + 1])
    inv_capacity = 1.0 / bulk[HEAT_CAPACITY]
    if mixture.driven:
        expansion = bulk[WALL_SPEED] / bulk[VOLUME] * inv_capacity
        heat_row[count] += expansion * t
        heat_row[count + 1] += expansion * moles
    flow_work = 1.0 if mixture.constant_pressure else 0.0
    for k in range(count):
        capacity = species.capacity[k] * inv_capacity
        heat_row[k] += slope[count + 1] * capacity
        a = skip(rows(mixture.fits), 7 * k)
        capacity_slope = (
            a[1] + t * (2.0 * a[2] + t * (3.0 * a[3] + 4.0 * t * a[4]))
        ) * inv_capacity
        heat_row[count + 1] += slope[k] * capacity + slope[count + 1] * y[k] * capacity_slope
        heating = (species.share_slope[k] + flow_work) * t * inv_capacity
        for entry in range(plan.row_start[k], plan.row_start[k + 1]):
            heat_row[plan.column[entry]] -= heating * matrix[entry]


@helper
def add_rate_slopes(
    tables: Tables, mixture: Mixture, y: Rows, u: Rows, scale: Lanes, total: Rows
) -> None:
    """Add scale · uᵀ ∂f/∂ ln A for each reaction to `total`, straight after `derivative` at y."""
    reactions, count = tables.reactions, len(tables.thermo)
    bulk, species = rows(mixture.bulk), _species(mixture, count)
    heating = (
        splat(0.0) if mixture.isothermal else u[count + 1] * y[count + 1] / bulk[HEAT_CAPACITY]
    )
    flow_work, worth = 1.0 if mixture.constant_pressure else 0.0, species.inv_share
    for k in range(count):
        own = u[k] + u[count] - heating * (species.share_slope[k] + flow_work)
        worth[k] = own * scale * bulk[VOLUME]
    for r in range(len(reactions)):
        value = splat(0.0)
        for slot in range(MOST_MOLECULES):
            if reactions[r, REACTANTS + slot] >= 0:
                value -= worth[reactions[r, REACTANTS + slot]]
            if reactions[r, PRODUCTS + slot] >= 0:
                value += worth[reactions[r, PRODUCTS + slot]]
        law = reactions[r, LAW]
        if law >= 0:
            for i in range(tables.powers.start[law], tables.powers.start[law + 1]):
                value += tables.powers.made[i] * worth[tables.powers.species[i]]
        forward, backward, _ = _drives(tables, r, species)
        constant = rows(mixture.rates)[ROWS_OF_RATE * reactions[r, RATE] + K]
        total[r] += value * constant * (forward - backward)


@helper
def heat_weights(tables: Tables, mixture: Mixture, y: Rows, u: Rows) -> None:
    """The u with uᵀ f = the heat release, straight after `derivative` at y."""
    count = len(tables.thermo)
    per_volume = 1.0 / rows(mixture.bulk)[VOLUME]
    for k in range(count):
        enthalpy = (_species(mixture, count).share_slope[k] + 1.0) * GAS_CONSTANT * y[count + 1]
        u[k] = 0.0 - enthalpy * per_volume
    u[count], u[count + 1] = 0.0, 0.0
