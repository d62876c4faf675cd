"""What an IIDM network holds and pypowsybl's tables do not show, taken from the XML that the library writes of it."""

from __future__ import annotations

import csv
from dataclasses import dataclass, field
from typing import Any
from xml.etree import ElementTree

SIDES = {"": "NONE", "1": "ONE", "2": "TWO", "3": "THREE"}
_SELECTED = "selectedOperationalLimitsGroupIds"
_BRANCHES = ("line", "twoWindingsTransformer", "threeWindingsTransformer", "boundaryLine")


@dataclass
class Document:
    """`selected_sets` are (element, side, set of limits), and `wires` the (level, node, node) that no switch parts.

    `trips` are the (scheme, element, side, amperes) above which an overload management system switches something.
    `outages` are the elements marked as in an outage, and `load_models` has the coefficients of each load that follows
    the voltage. `remote_mvar` are the generators that regulate the Mvar of a branch, and `control_zones` those of
    secondary voltage control in which a unit takes part.
    """

    selected_sets: set[tuple[str, str, str]] = field(default_factory=set)
    wires: list[tuple[str, int, int]] = field(default_factory=list)
    trips: list[tuple[str, str, str, float]] = field(default_factory=list)
    outages: list[str] = field(default_factory=list)
    load_models: dict[str, dict[str, float]] = field(default_factory=dict)
    remote_mvar: list[str] = field(default_factory=list)
    control_zones: list[str] = field(default_factory=list)


def read_document(model: Any) -> Document:
    found = Document()
    for element in ElementTree.fromstring(model.save_to_string("XIIDM")).iter():
        kind, name = _kind(element), element.get("id", "")
        if kind in _BRANCHES:
            for number, side in SIDES.items():
                if written := element.get(_SELECTED + number):
                    found.selected_sets.update((name, side, group) for group in next(csv.reader([written])))
        elif kind == "voltageLevel":
            wires = element.iterfind("{*}nodeBreakerTopology/{*}internalConnection")
            found.wires += [(name, int(wire.attrib["node1"]), int(wire.attrib["node2"])) for wire in wires]
        elif kind == "overloadManagementSystem" and element.get("enabled") == "true":
            watched = (name, element.attrib["monitoredElementId"], element.get("side", "NONE"))
            limits_a = [float(action.attrib["currentLimit"]) for action in element if "currentLimit" in action.attrib]
            found.trips += [(*watched, limit_a) for limit_a in limits_a]
        elif kind == "load":
            for part in element:
                if _kind(part) in ("zipModel", "exponentialModel"):
                    found.load_models[name] = {key: float(value) for key, value in part.attrib.items()}
        elif kind == "controlZone" and any(part.get("participate") == "true" for part in element):
            found.control_zones.append(element.get("name", ""))
        elif kind == "extension":
            for part in element:
                if _kind(part) == "operatingStatus" and "OUTAGE" in "".join(part.itertext()):
                    found.outages.append(name)
                elif _kind(part) == "generatorRemoteReactivePowerControl" and part.get("enabled") == "true":
                    found.remote_mvar.append(name)
    return found


def _kind(element: ElementTree.Element) -> str:
    return element.tag.rpartition("}")[2]
