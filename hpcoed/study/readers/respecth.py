"""ReSpecTh ignition-delay files."""

import re
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from hpcoed.errors import InputError
from hpcoed.study import units
from hpcoed.study.readers.cases import DIMENSIONS, Case, checked_case

_DEFINITIONS = {"baseline max intercept from d/dt": "d/dt max extrapolated"}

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
    properties = group.findall("property")
    return [
        [
            (p, text)
            for p in properties
            for cell in point
            if cell.tag == p.get("id") and (text := cell.text)
        ]
        for point in group.findall("dataPoint")
    ]


def _ignition(root: Element) -> tuple[str, str]:
    ignition = root.find("ignitionType")
    if ignition is None:
        raise ValueError("the file has no ignitionType. Add one.")
    kind = ignition.get("type", "")
    if kind == "relative concentration" and ignition.get("amount", "").strip() == "0.5":
        kind = "1/2 max"
    return ignition.get("target", ""), _DEFINITIONS.get(kind, kind)


def _volumes(root: Element, number: int) -> list[tuple[float, float]]:
    for group in root.findall("dataGroup"):
        linked = group.get("dataPointLink", "all").strip(" ;").split(";")
        if "volume" in map(_name, group.findall("property")) and {"all", str(number)} & {*linked}:
            rows = [{_name(entry[0]): entry for entry in point} for point in _points(group)]
            if any(not {"time", "volume"} <= row.keys() for row in rows):
                raise ValueError("a row of its volume history lacks a time or a volume. Add it.")
            return [(_value(row["time"], "time"), _value(row["volume"], "volume")) for row in rows]
    return []


def _case(where: str, root: Element, number: int, entries: list[Entry]) -> Case:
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
    volumes = _volumes(root, number)
    return checked_case(where, values, uncertainties, composition, False, _ignition(root), volumes)


def read_respecth(path: Path, text: str) -> list[Case]:
    try:
        # The text is decoded already, so its declared encoding no longer applies.
        root = ElementTree.fromstring(re.sub(r"^\s*<\?xml[^>]*>", "", text))
    except ElementTree.ParseError as error:
        raise InputError(f"{path}: not valid XML ({error}). Correct it there.") from None
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    points = [
        point
        for group in root.findall("dataGroup")
        if "ignition-delay" in map(_name, group.findall("property"))
        for point in _points(group)
    ]
    if not points:
        raise InputError(f"{path}: it has no ignition delays. Name a ReSpecTh file that does.")
    common = [(p, p.findtext("value", "")) for p in root.findall("commonProperties/property")]
    cases = []
    for number, point in enumerate(points, 1):
        where = f"{path}, point {number}"
        try:
            cases.append(_case(where, root, number, common + point))
        except ValueError as error:
            raise InputError(f"{where}: {error}") from None
    return cases
