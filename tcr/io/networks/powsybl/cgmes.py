"""What a CGMES case says of flows and limits beyond what pypowsybl imports: each is applied, or refused by name."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from tcr.io.networks.faults import Faults
from tcr.io.networks.powsybl.cim import CimObject, Profiles
from tcr.io.networks.powsybl.ratings import LIMIT_COLUMNS, PERMANENT

CURE = "Give one zip or folder with the EQ, SSH and TP profiles of one case, and the boundary set that they use."

_SWITCHES = (
    *("Switch", "Breaker", "Disconnector", "LoadBreakSwitch", "ProtectedSwitch", "GroundDisconnector", "Jumper"),
    *("Fuse", "DisconnectingCircuitBreaker", "Recloser", "Sectionaliser"),
)
_LOADS = ("EnergyConsumer", "ConformLoad", "NonConformLoad", "StationSupply")
_CARRIES_POWER = (
    *_SWITCHES,
    *_LOADS,
    *("ACLineSegment", "SeriesCompensator", "EquivalentBranch", "PowerTransformer", "Cut", "Clamp"),
    *("SynchronousMachine", "AsynchronousMachine", "EnergySource", "ExternalNetworkInjection"),
    *("LinearShuntCompensator", "NonlinearShuntCompensator", "StaticVarCompensator", "CsConverter", "VsConverter"),
)
_LIMIT_TYPES = {"CurrentLimit": "CURRENT", "ApparentPowerLimit": "APPARENT_POWER", "ActivePowerLimit": "ACTIVE_POWER"}
_INVERTER = "PowerElectronicsConnection"


def prepare(profiles: Profiles, faults: Faults) -> None:
    """Restate what the library would not read in terms that it does."""
    _refuse_several_states(profiles, faults)
    _inverters_as_injections(profiles, faults)
    out = {name for name, each in profiles.objects.items() if _is_out(profiles, each)}
    terminals = ("Terminal", "DCTerminal", "ACDCConverterDCTerminal")
    links = ("Terminal.ConductingEquipment", "DCTerminal.DCConductingEquipment")
    for name, terminal in list(profiles.of_kind(*terminals)):
        if terminal.get(*links) in out:
            profiles.state(name, "ACDCTerminal.connected", "false")
    for name, _ in list(profiles.of_kind(*_SWITCHES)):
        if name in out:
            profiles.state(name, "Switch.open", "true")
    names = pd.Index(sorted(out), dtype=object)
    faults.note(names, [True] * len(names), "Equipment that is not inService is disconnected")


def check_import(profiles: Profiles, model: Any, faults: Faults) -> None:
    """Refuse a case of which the library dropped a part, as it does with only a line in its log."""
    known = {*model.get_identifiables().index, *model.get_aliases()["alias"]}
    terminals: dict[str, list[CimObject]] = {}
    for _, terminal in profiles.of_kind("Terminal"):
        terminals.setdefault(terminal.get("Terminal.ConductingEquipment"), []).append(terminal)
    lost = [
        f"{name} ({each.kind})"
        for name, each in profiles.of_kind(*_CARRIES_POWER)
        if name not in known and _is_live(profiles, each, terminals.get(name, []))
    ]
    what = "it is connected, but pypowsybl could not import it"
    cure = "Check its terminals, nodes and base voltage, and that the boundary set is the one that the case uses."
    faults.refuse("equipment", pd.Index(lost, dtype=object), [True] * len(lost), what, cure)

    stated_mw = pd.Series({name: _number(each.get("EnergyConsumer.p")) for name, each in profiles.of_kind(*_LOADS)})
    read_mw = model.get_loads(attributes=["p0"])["p0"].reindex(stated_mw.index)
    differs = abs(read_mw - stated_mw.astype(float)) > 1e-3
    faults.refuse("load", stated_mw.index, differs, "pypowsybl did not take its MW from the SSH profile", CURE)


def dropped_limits(profiles: Profiles, faults: Faults) -> pd.DataFrame:
    """The limits on switches, as rows of `LIMIT_COLUMNS`. One on a transformer that names no winding is refused."""
    rows, sideless = [], []
    for _, limit in profiles.of_kind(*_LIMIT_TYPES):
        group = profiles.linked(limit, "OperationalLimit.OperationalLimitSet")
        terminal = profiles.linked(group, "OperationalLimitSet.Terminal")
        owner = terminal.get("Terminal.ConductingEquipment") or group.get("OperationalLimitSet.Equipment")
        kind = profiles.objects.get(owner, CimObject()).kind
        seconds = _duration_s(profiles.linked(limit, "OperationalLimit.OperationalLimitType"))
        value = _number(limit.get(f"{limit.kind}.value", f"{limit.kind}.normalValue"))
        if np.isnan(seconds) or not value > 0:
            continue
        if kind in _SWITCHES:
            name = limit.get("OperationalLimit.OperationalLimitSet")
            rows.append((owner, "NONE", _LIMIT_TYPES[limit.kind], seconds, name, value))
        elif kind == "PowerTransformer" and not terminal.kind:
            sideless.append(owner)
    names = pd.Index(sideless, dtype=object).unique()
    cure = "Attach its OperationalLimitSet to the terminal of the winding that is meant."
    faults.refuse("transformer", names, [True] * len(names), "a limit on it names no terminal", cure)
    return pd.DataFrame(rows, columns=LIMIT_COLUMNS)


def slopes_kv_per_mvar(profiles: Profiles) -> pd.Series:
    """Those of the static var compensators, which version 1.18 of the library drops."""
    compensators = profiles.of_kind("StaticVarCompensator")
    slopes = {name: _number(each.get("StaticVarCompensator.slope")) for name, each in compensators}
    return pd.Series(slopes, dtype=float).dropna()


def places(profiles: Profiles) -> pd.DataFrame:
    """`longitude` and `latitude` by substation, from the GL profile."""
    found = {}
    for _, point in profiles.of_kind("PositionPoint"):
        owner = profiles.linked(point, "PositionPoint.Location").get("Location.PowerSystemResources")
        found[owner] = [_number(point.get(f"PositionPoint.{axis}Position")) for axis in "xy"]
    return pd.DataFrame(list(found.values()), pd.Index(list(found), dtype=object), ["longitude", "latitude"], float)


def _refuse_several_states(profiles: Profiles, faults: Faults) -> None:
    """The library would mix two SSH profiles of one area, and take each value from whichever it read last."""
    for name, equipment in profiles.of_kind(*_CARRIES_POWER):
        files = sorted({file for file, _ in equipment.elements if file in profiles.ssh_files})
        if len(files) > 1:
            what = f"two SSH profiles give the state of {name}: {files[0]} and {files[1]}"
            faults.add("", what, "Keep one for each scenario time. A study's network may have several such times.")
            faults.stop_if_any()


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return np.nan


def _is_out(profiles: Profiles, equipment: CimObject) -> bool:
    """A machine is also out with its generating unit."""
    parts = (equipment, profiles.linked(equipment, "RotatingMachine.GeneratingUnit"))
    return any(part.get("Equipment.inService", "Equipment.normallyInService") in ("false", "0") for part in parts)


def _is_live(profiles: Profiles, equipment: CimObject, terminals: list[CimObject]) -> bool:
    """Whether it may carry power. A branch or a switch with both ends on one node does not."""
    if any(terminal.get("ACDCTerminal.connected") == "false" for terminal in terminals):
        return False
    if equipment.get("Switch.open", "Switch.normalOpen") == "true":
        return equipment.kind == "Cut"
    nodes = set()
    for terminal in terminals:
        electrical = profiles.linked(terminal, "Terminal.ConnectivityNode").get("ConnectivityNode.TopologicalNode")
        nodes.add(electrical or terminal.get("Terminal.TopologicalNode", "Terminal.ConnectivityNode"))
    return equipment.kind not in ("Cut", "Clamp") and (len(terminals) == 1 or len(nodes) > 1)


def _duration_s(kind: CimObject) -> float:
    """How long a limit of this type may last, or NaN for one that is no admissible loading, such as a relay's."""
    words = (kind.get("OperationalLimitType.limitType", "OperationalLimitType.kind"), kind.get("IdentifiedObject.name"))
    named = {word.rpartition(".")[2].lower() for word in words}
    if "patl" in named:
        return PERMANENT
    return _number(kind.get("OperationalLimitType.acceptableDuration")) if "tatl" in named else np.nan


def _inverters_as_injections(profiles: Profiles, faults: Faults) -> None:
    """Wind farms, solar plants and batteries of CGMES 3, each with the summed range of its units."""
    inverters = dict(profiles.of_kind(_INVERTER))
    ranges_mw: dict[str, list[list[float]]] = {name: [] for name in inverters}
    for name, inverter in inverters.items():
        if linked := inverter.get(f"{_INVERTER}.PowerElectronicsUnit"):
            profiles.objects.get(linked, CimObject()).values[f"PowerElectronicsUnit.{_INVERTER}"] = name
    for unit in profiles.objects.values():
        if (name := unit.get(f"PowerElectronicsUnit.{_INVERTER}")) in inverters:
            ranges_mw[name].append([_number(unit.get(f"PowerElectronicsUnit.{end}P")) for end in ("min", "max")])
    for name, inverter in inverters.items():
        output_mw = -np.nan_to_num(_number(inverter.get(f"{_INVERTER}.p")))
        range_mw = np.sum(ranges_mw[name] or [[np.nan, np.nan]], axis=0)
        renamed = {f"{_INVERTER}.{key}": f"ExternalNetworkInjection.{key}" for key in ("p", "q", "minQ", "maxQ")}
        profiles.retype(name, "ExternalNetworkInjection", renamed)
        for key, bound_mw in zip(("minP", "maxP"), np.nan_to_num(range_mw, nan=output_mw), strict=True):
            profiles.define(name, f"ExternalNetworkInjection.{key}", repr(float(bound_mw)))
    names = pd.Index(list(inverters), dtype=object)
    faults.note(names, [True] * len(names), "Power electronics connections are units with no energy limit")
