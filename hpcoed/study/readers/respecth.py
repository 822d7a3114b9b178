"""ReSpecTh files: delays, profiles, outlet and stirred-reactor concentrations, and flames."""

import functools
import itertools
from dataclasses import replace
from pathlib import Path
from xml.etree.ElementTree import Element

from hpcoed.errors import InputError
from hpcoed.study import units
from hpcoed.study.readers.cases import (
    DIMENSIONS,
    Case,
    Shift,
    checked_state,
    require_positive,
    uncertainties_of,
    with_ignition,
)
from hpcoed.study.readers.xml_text import load_xml

_DEFINITIONS = {"baseline max intercept from d/dt": "d/dt max extrapolated"}
_DELAY, _SPEED, _FRACTION = "ignition-delay", "laminar-burning-velocity", "composition"
_DIMENSIONS = DIMENSIONS | {_SPEED: "speed", "time": "time", "residence-time": "time"}
_SYNONYMS = {"flame-speed": _SPEED, "laminar-flame-speed": _SPEED, "concentration": _FRACTION}
_STATED = ("uncertainty", "evaluated-standard-deviation")  # the later one takes precedence

Entry = tuple[Element, str]  # a property, and its value at one point


def _name(element: Element, attribute: str = "name") -> str:
    name = element.get(attribute, "").strip().lower().replace(" ", "-")
    return _SYNONYMS.get(name, name)


def _value(entry: Entry, dimension: str, difference: bool = False) -> float:
    unit = entry[0].get("units", "").replace("mole fraction", "").replace("unitless", "")
    if not unit and dimension != "number":
        raise ValueError(f"the {_name(entry[0])} has no units. Add them.")
    return units.quantity(f"{entry[1].strip()} {unit}", dimension, difference)


def _species(element: Element) -> str:
    link = element.find("speciesLink")
    if link is None or not link.get("preferredKey"):
        raise ValueError("a species has no speciesLink with a preferredKey. Add one.")
    return link.get("preferredKey", "")


def _points(group: Element) -> list[list[Entry]]:
    """Each in the order of the group's properties."""
    properties = {p.get("id"): (n, p) for n, p in enumerate(group.findall("property"))}
    points = []
    for point in group.findall("dataPoint"):
        cells = [(*properties[c.tag], c.text) for c in point if c.tag in properties and c.text]
        points.append([(p, text) for _, p, text in sorted(cells, key=lambda cell: cell[0])])
    return points


def _ignition(root: Element) -> tuple[str, str]:
    ignition = root.find("ignitionType")
    if ignition is None:
        raise ValueError("the file has no ignitionType. Add one.")
    kind = ignition.get("type", "")
    if (
        kind == "relative concentration"
        and units.quantity(ignition.get("amount", "0"), "number") == 0.5
    ):
        kind = "1/2 max"
    return ignition.get("target", ""), _DEFINITIONS.get(kind, kind)


def _history(group: Element) -> list[tuple[float, float]]:
    rows = [{_name(entry[0]): entry for entry in point} for point in _points(group)]
    if any(not {"time", "volume"} <= row.keys() for row in rows):
        raise ValueError("a row of its volume history lacks a time or a volume. Add it.")
    return [(_value(row["time"], "time"), _value(row["volume"], "volume")) for row in rows]


class _Shared:
    """What the file says once for many points, each part read when a point first needs it."""

    def __init__(self, root: Element) -> None:
        self.ignition = functools.cache(lambda: _ignition(root))
        self._history = functools.cache(_history)
        self._groups: dict[str, Element] = {}  # by the point that they are linked to
        for group in root.findall("dataGroup"):
            if "volume" in map(_name, group.findall("property")) and "all" not in self._groups:
                for point in group.get("dataPointLink", "all").strip(" ;").split(";"):
                    self._groups.setdefault(point, group)

    def volumes(self, number: int) -> list[tuple[float, float]]:
        group = self._groups.get(str(number), self._groups.get("all"))
        return [] if group is None else self._history(group)


def _state(
    entries: list[Entry], inlet: tuple[str, ...]
) -> tuple[dict[str, float], list[tuple[str, float]]]:
    """The point's quantities, and its first composition, whose properties are named `inlet`."""
    values, composition = dict[str, float](), list[tuple[str, float]]()
    for entry in entries:
        name, components = _name(entry[0]), entry[0].findall("component")
        if name in _DIMENSIONS:
            values[name] = _value(entry, _DIMENSIONS[name])
        elif name in inlet and not components:
            composition.append((_species(entry[0]), _value(entry, "number")))
        for component in components:
            for amount in component.findall("amount"):
                composition.append(
                    (_species(component), _value((amount, amount.text or ""), "number"))
                )
    return values, composition


def _stated(entries: list[Entry], values: dict[str, float], species: str = "") -> dict[str, float]:
    """Of `plus` and `minus`, the larger."""
    found: dict[str, float] = {}
    for kind in _STATED:
        sizes: dict[str, float] = {}
        for entry in (entry for entry in entries if _name(entry[0]) == kind):
            name, link = _name(entry[0], "reference"), entry[0].find("speciesLink")
            if name not in values or (link is not None and _species(entry[0]) != species):
                continue
            if _name(entry[0], "kind") == "relative":
                size = values[name] * _value(entry, "number")
            else:
                size = _value(entry, _DIMENSIONS.get(name, "number"), difference=True)
            sizes[name] = max(abs(size), sizes.get(name, 0.0))
        found |= sizes
    return found


def _reactor(root: Element) -> tuple[str, str]:
    """For a file of concentrations: its reactor, and the quantity that says for how long."""
    kind, apparatus = (
        root.findtext(tag, "").lower() for tag in ("experimentType", "apparatus/kind")
    )
    if "stirred" in kind:
        return "stirred", "residence-time"
    if "outlet" not in kind and "time profile" not in kind:
        raise ValueError(
            f"a {kind.strip() or 'file of no experimentType':.60} is not simulated. "
            "Leave the file out."
        )
    return (
        "" if "shock" in apparatus else "isothermal",
        "residence-time" if "outlet" in kind else "time",
    )


def _cases(
    where: str, root: Element, shared: _Shared, number: int, entries: list[Entry], measured: str
) -> list[Case]:
    inlet = (
        ("initial-composition",) if measured == _FRACTION else ("initial-composition", _FRACTION)
    )
    values, composition = _state(entries, inlet)
    state = checked_state(values, composition, False, shared.volumes(number))
    if measured != _FRACTION:
        require_positive(values, measured)
        flame = replace(state, reactor="flame", definition="burning_velocity")
        state = flame if measured == _SPEED else with_ignition(state, *shared.ignition())
        stated = uncertainties_of(_stated(entries, values), measured)
        return [Case(where, state, values[measured], stated, number)]
    reactor, duration = _reactor(root)
    if duration != "time" or duration not in values:
        require_positive(values, duration)
    cases = []
    for entry in entries:
        if _name(entry[0]) == _FRACTION and entry[0].find("component") is None:
            species, value = _species(entry[0]), _value(entry, "number")
            stated = uncertainties_of(
                _stated(entries, values | {_FRACTION: value}, species), _FRACTION
            )
            conditions = replace(state, target=species, reactor=reactor, time=values[duration])
            cases.append(Case(where, conditions, value, stated, number))
    return cases


def _shift(element: Element, cases: list[Case]) -> Shift:
    """When the measured profile, joined by straight lines, does what the file says."""
    target = element.get("target", "").strip(" ;")
    kind = element.get("type", "").lower()
    seen = sorted((c.conditions.time, c.value) for c in cases if c.conditions.target == target)
    pairs = [(a, b) for a, b in itertools.pairwise(seen) if a[0] < b[0]]
    if not pairs:
        raise ValueError(f"its target '{target}' has no profile here. Name a species that has.")
    if kind.startswith("infle"):
        a, b = max(pairs, key=lambda ab: abs(ab[1][1] - ab[0][1]) / (ab[1][0] - ab[0][0]))
        return Shift(target, 0.0, (a[0] + b[0]) / 2)
    if not kind.startswith(("half", "relative")):
        raise ValueError(
            f"'{kind}' is not a type that is supported. Use half, relative or inflexion."
        )
    share = 0.5 if kind.startswith("half") else units.quantity(element.get("amount"), "number")
    first = dict(cases[0].conditions.composition).get(target, 0.0)
    level = share * (first if first and "increase" not in kind else max(value for _, value in seen))
    for a, b in pairs:
        if (a[1] < level) != (b[1] < level):
            return Shift(target, level, a[0] + (b[0] - a[0]) * (level - a[1]) / (b[1] - a[1]))
    raise ValueError(f"the measured {target} never crosses {level:.3g}. Correct it, or remove it.")


def read_respecth(path: Path, text: str) -> list[Case]:
    root = load_xml(path, text)
    groups = [
        (group, set(map(_name, group.findall("property")))) for group in root.findall("dataGroup")
    ]
    measured = next(
        (m for m in (_DELAY, _SPEED, _FRACTION) if any(m in names for _, names in groups)), ""
    )
    points = [point for group, names in groups if measured in names for point in _points(group)]
    common = [(p, p.findtext("value", "")) for p in root.findall("commonProperties/property")]
    cases, shared, where = list[Case](), _Shared(root), ""
    try:
        for number, point in enumerate(points, 1):
            where = f"{path}, point {number}"
            cases += _cases(where, root, shared, number, common + point, measured)
        if (element := root.find("timeshift")) is not None and measured == _FRACTION:
            where = f"{path}, timeshift"
            shift = _shift(element, cases)
            cases = [
                replace(case, conditions=replace(case.conditions, shift=shift)) for case in cases
            ]
    except ValueError as error:
        raise InputError(f"{where}: {error}") from None
    if not cases:
        raise InputError(
            f"{path}: it has no ignition delays, concentrations or burning velocities. "
            "Name a ReSpecTh file that does."
        )
    return cases
