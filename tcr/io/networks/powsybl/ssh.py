"""Entering a model's edits into the CGMES profiles that it was read from. All else in them stays as it is."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

from tcr.io.networks.powsybl.cim import CimObject, Profiles
from tcr.io.networks.powsybl.edits import Edit

# The classes that hold an injection's p and q, each of which counts what is drawn.
_INJECTIONS = ("RotatingMachine", "EnergyConsumer", "ExternalNetworkInjection", "EquivalentInjection")
_POWERS = {
    name: (*(f"{kind}.{name}" for kind in (*_INJECTIONS, "PowerElectronicsConnection")), f"EnergySource.{word}Power")
    for name, word in (("p", "active"), ("q", "reactive"))
}
_DRAWN = {"target_p": ("p", -1), "target_q": ("q", -1), "local_target_q": ("q", -1), "p0": ("p", 1), "q0": ("q", 1)}
_BRANCHES = ("ACLineSegment", "SeriesCompensator", "EquivalentBranch", "PowerTransformerEnd")


def enter_edits(profiles: Profiles, edits: Iterable[Edit]) -> None:
    """An edit that has no place in the profiles is passed over: the check of the written file then names it."""
    for edit in edits:
        if edit.element in profiles.objects:
            _enter(profiles, edit, profiles.objects[edit.element])


def _enter(profiles: Profiles, edit: Edit, target: CimObject) -> None:
    name, column = edit.element, edit.column.rstrip("123")
    if column == "open":
        profiles.state(name, "Switch.open", _flag(edit.new))
    elif column == "connected":
        _connect(profiles, edit)
    elif column == "section_count":
        profiles.state(name, "ShuntCompensator.sections", str(edit.new))
    elif column == "tap":
        link = "PhaseTapChanger.TransformerEnd" if "phase" in edit.table else "RatioTapChanger.TransformerEnd"
        ends = set(_ends(profiles, edit))
        for changer in [changer for changer, each in profiles.objects.items() if each.get(link) in ends][:1]:
            profiles.state(changer, "TapChanger.step", str(edit.new))
    elif column in ("r", "x"):
        for part in list(_ends(profiles, edit)) or [name]:
            for key in {f"{kind}.{column}" for kind in _BRANCHES} & profiles.objects[part].values.keys():
                profiles.define(part, key, _scaled(profiles.objects[part].get(key), edit))
    elif column in ("target_v", "regulation_value", "local_target_v"):
        control = target.get("RegulatingCondEq.RegulatingControl")
        if control in profiles.objects:
            profiles.state(control, "RegulatingControl.targetValue", _number(edit.new))
    elif column in _DRAWN and edit.table != "hvdc_lines":
        power, sign = _DRAWN[column]
        if edit.table == "boundary_lines":
            name = _boundary_injection(profiles, name)
        for key in profiles.objects[name].values.keys() & _POWERS[power]:
            profiles.state(name, key, _number(float(profiles.objects[name].get(key)) + sign * (edit.new - edit.old)))


def enter_link_flows(profiles: Profiles, stations: dict[str, float]) -> None:
    """`stations` has the MW that each converter draws from its AC bus."""
    for name, drawn_mw in stations.items():
        target = profiles.objects.get(name, CimObject())
        for key in target.values.keys() & {"ACDCConverter.p", "ACDCConverter.targetPpcc"}:
            if key == "ACDCConverter.p" or float(target.get(key)):
                profiles.state(name, key, _number(drawn_mw))


def _connect(profiles: Profiles, edit: Edit) -> None:
    for name, terminal in list(profiles.of_kind("Terminal")):
        is_own = terminal.get("Terminal.ConductingEquipment") == edit.element
        if is_own and edit.leg in ("", terminal.get("ACDCTerminal.sequenceNumber")):
            profiles.state(name, "ACDCTerminal.connected", _flag(edit.new))
    if edit.new and profiles.objects[edit.element].get("Equipment.inService"):
        profiles.state(edit.element, "Equipment.inService", "true")


def _ends(profiles: Profiles, edit: Edit) -> Iterator[str]:
    """A transformer's ends, or that of the edit's winding."""
    for name, end in profiles.of_kind("PowerTransformerEnd"):
        is_own = end.get("PowerTransformerEnd.PowerTransformer") == edit.element
        if is_own and edit.leg in ("", end.get("TransformerEnd.endNumber")):
            yield name


def _boundary_injection(profiles: Profiles, line: str) -> str:
    """The equivalent injection that shares a node with a boundary line, or else the line itself."""
    at_node: dict[str, list[str]] = {}
    for _, terminal in profiles.of_kind("Terminal"):
        node = terminal.get("Terminal.ConnectivityNode", "Terminal.TopologicalNode")
        at_node.setdefault(node, []).append(terminal.get("Terminal.ConductingEquipment"))
    neighbours = (name for names in at_node.values() if line in names for name in names)
    return next((name for name in neighbours if profiles.objects[name].kind == "EquivalentInjection"), line)


def _flag(value: object) -> str:
    return "true" if value else "false"


def _number(value: float) -> str:
    return repr(float(value))


def _scaled(text: str, edit: Edit) -> str:
    return _number(float(text) * edit.new / edit.old)
