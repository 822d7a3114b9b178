"""ReSpecTh ignition-delay files."""

import functools
import re
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from hpcoed.errors import InputError
from hpcoed.study import bounds, units
from hpcoed.study.readers.cases import DIMENSIONS, Case, checked_case

_DEFINITIONS = {"baseline max intercept from d/dt": "d/dt max extrapolated"}
_CHUNK = 2**16  # characters
_MOST_ELEMENTS = 10**6

Entry = tuple[Element, str]  # a property, and its value at one point


def _name(element: Element, attribute: str = "name") -> str:
    return element.get(attribute, "").strip().lower().replace(" ", "-")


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
    if kind == "relative concentration" and ignition.get("amount", "").strip() == "0.5":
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


def _case(where: str, shared: _Shared, number: int, entries: list[Entry]) -> Case:
    values: dict[str, float] = {}
    composition: list[tuple[str, float]] = []
    for entry in entries:
        name = _name(entry[0])
        if name in DIMENSIONS:
            values[name] = _value(entry, DIMENSIONS[name])
        elif name == "composition":
            composition.append((_species(entry[0]), _value(entry, "number")))
        for component in entry[0].findall("component"):
            for amount in component.findall("amount"):
                fraction = _value((amount, amount.text or ""), "number")
                composition.append((_species(component), fraction))
    uncertainties = {}
    for entry in entries:
        name = _name(entry[0], "reference")
        if _name(entry[0]) in ("uncertainty", "evaluated-standard-deviation") and name in values:
            if entry[0].get("kind") == "relative":
                uncertainties[name] = values[name] * _value(entry, "number")
            else:
                uncertainties[name] = _value(entry, DIMENSIONS[name], difference=True)
    volumes = shared.volumes(number)
    return checked_case(
        where, values, uncertainties, composition, False, shared.ignition(), volumes
    )


def _parse(path: Path, text: str) -> Element:
    if "<!ENTITY" in text:
        raise InputError(f"{path}: it declares entities, which ReSpecTh has not. Write them out.")
    # The text is decoded already, so its declared encoding no longer applies.
    text = re.sub(r"^\s*<\?xml[^>]*>", "", text)
    parser: Any = ElementTree.XMLPullParser(["start", "end"])
    depth = count = 0
    try:
        for first in range(0, len(text), _CHUNK):
            parser.feed(text[first : first + _CHUNK])
            for event, element in parser.read_events():
                element.tag = element.tag.rpartition("}")[2]
                depth, count = depth + (1 if event == "start" else -1), count + (event == "start")
                if depth > bounds.DEPTH or count > _MOST_ELEMENTS:
                    cause = f"it is nested over {bounds.DEPTH} deep, or has over a million elements"
                    raise InputError(f"{path}: {cause}. Check that it is a ReSpecTh file.")
        parser.close()
    except (ElementTree.ParseError, ValueError) as error:
        raise InputError(f"{path}: not valid XML ({error}). Correct it there.") from None
    return element  # the root is the last to end


def read_respecth(path: Path, text: str) -> list[Case]:
    root = _parse(path, text)
    points = [
        point
        for group in root.findall("dataGroup")
        if "ignition-delay" in map(_name, group.findall("property"))
        for point in _points(group)
    ]
    if not points:
        raise InputError(f"{path}: it has no ignition delays. Name a ReSpecTh file that does.")
    common = [(p, p.findtext("value", "")) for p in root.findall("commonProperties/property")]
    cases, shared = [], _Shared(root)
    for number, point in enumerate(points, 1):
        where = f"{path}, point {number}"
        try:
            cases.append(_case(where, shared, number, common + point))
        except ValueError as error:
            raise InputError(f"{where}: {error}") from None
    return cases
