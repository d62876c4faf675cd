"""OpenRAO's CRAC file, as pypowsybl reads it against the network file that it was written for."""

from __future__ import annotations

import io
import json
import zipfile
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import pandas as pd

from tcr.errors import InputError, Problem
from tcr.io.networks.archives import unpack
from tcr.io.networks.faults import Faults
from tcr.io.networks.formats import library
from tcr.io.networks.hourly.cases import find_cases
from tcr.io.networks.powsybl.files import library_warnings, load
from tcr.io.tabular.text import read_bytes

_TABLES = (
    *("instants", "contingencies", "contingency_elements", "flow_cnecs", "angle_cnecs", "voltage_cnecs", "thresholds"),
    *("pst_range_actions", "hvdc_range_actions", "injection_range_actions", "counter_trade_range_actions"),
    *("network_actions", "network_element_ids_and_keys", "ranges"),
)
# What the library must have kept all of, by its key in the file.
_COUNTED = {"contingencies": "contingencies", "flowCnecs": "flow_cnecs"}
_SIDES = {"1": "ONE", "2": "TWO", "left": "ONE", "right": "TWO"}
_RANGE_ACTIONS = ("pstRangeActions", "hvdcRangeActions", "injectionRangeActions")
_NETWORK_CURE = "A CRAC needs the XIIDM, UCTE, CGMES or PSS/E 32, 33 or 35 file that it was written for."


@dataclass(frozen=True)
class CracFile:
    """The library's tables, each by id and under the name of its getter.

    Attributes:
        document: the JSON text's own content, for what the library's tables do not show.
        tap_angles_deg: each phase shifter's angle, as MATPOWER's SHIFT, by its id and tap.
    """

    file: str
    document: dict[str, Any]
    tables: dict[str, pd.DataFrame]
    tap_angles_deg: pd.Series

    def __getitem__(self, name: str) -> pd.DataFrame:
        return self.tables[name]

    def preventive_actions(self) -> set[str]:
        """The range actions that are free to use in the intact grid. The library shows only network actions' rules."""
        instants = self["instants"]
        preventive = instants.index[instants["kind"] == "PREVENTIVE"]
        actions = [action for key in _RANGE_ACTIONS for action in self.document.get(key) or ()]
        return {
            action["id"]
            for action in actions
            for rule in action.get("onInstantUsageRules") or action.get("freeToUseUsageRules") or ()
            if rule["instant"] in preventive and rule.get("usageMethod", "available") == "available"
        }


def load_crac(path: Path, network_paths: Path | tuple[Path, ...]) -> CracFile:
    """Of hourly networks, the first serves."""
    cases = find_cases([network_paths] if isinstance(network_paths, Path) else network_paths, "UTC")
    if not cases:
        raise InputError(Problem(str(path), "", "the study's network is in no format of pypowsybl's", _NETWORK_CURE))
    unpacked = {source: unpack(source) for source in cases[0].paths}
    files = tuple((member.name.name, unpacked[member.path][member.name]) for member in cases[0].members)
    return _loaded(str(path), read_bytes(path), cases[0].name, files)


@lru_cache(maxsize=1)  # several of a study's tables ask for it in turn
def _loaded(file: str, content: bytes, network_file: str, network_files: tuple[tuple[str, bytes], ...]) -> CracFile:
    document = _document(content, file)
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w") as packed:
        for name, member in network_files:
            packed.writestr(name, member)
    with TemporaryDirectory() as nowhere:
        parameters = {"iidm.import.cgmes.boundary-location": nowhere}
        model = load(archive, Faults(network_file), "the CRAC's network", _NETWORK_CURE, parameters)
    pypowsybl = library("pypowsybl", file)
    try:
        with library_warnings() as logged:
            crac = pypowsybl.rao.Crac.from_buffer_source(model, io.BytesIO(content))
        tables = {name: _by_id(getattr(crac, f"get_{name}")()) for name in _TABLES}
    except pypowsybl.PyPowsyblError as error:
        reasons = [message.removeprefix("[ERROR] ") for message in logged if message.startswith("[ERROR]")]
        reason = " ".join("; ".join(reasons or [str(error)]).split())[:400]
        what = f"pypowsybl cannot read it as a CRAC of this network ({reason})"
        raise InputError(
            Problem(file, "", what, "Correct it. If it is of a newer version, upgrade pypowsybl.")
        ) from None

    faults = Faults(file)
    for key, table in _COUNTED.items():
        stated = pd.Index([entry["id"] for entry in document.get(key) or ()], dtype=object)
        faults.refuse(key, stated, ~stated.isin(tables[table].index), "pypowsybl left it out", "Correct its elements.")
    faults.stop_if_any()
    tables["thresholds"] = _stated_thresholds(document, tables["thresholds"])
    return CracFile(file, document, tables, -model.get_phase_tap_changer_steps()["alpha"])


def _stated_thresholds(document: dict[str, Any], imported: pd.DataFrame) -> pd.DataFrame:
    """The flow thresholds as written. From 1.18 the library gives them in other units, and less their margin."""
    rows = []
    for cnec in document.get("flowCnecs") or ():
        for threshold in cnec["thresholds"]:
            side = _SIDES.get(str(threshold.get("side")).lower())
            # An old file has a rule in place of a side, which the library has worked out.
            sides = [side] if side else imported.loc[[cnec["id"]], "side"].unique()
            bounds = threshold.get("min"), threshold.get("max")
            rows += [(cnec["id"], *bounds, threshold["unit"].upper(), each) for each in sides]
    table = pd.DataFrame(rows, columns=["id", "min", "max", "unit", "side"])
    return table.astype({"min": float, "max": float}).set_index("id")


def _by_id(table: pd.DataFrame) -> pd.DataFrame:
    """The library gives some tables two keys, and an empty text for a cost that is not stated."""
    table = table.reset_index().set_index("id")
    costs = table.filter(like="cost")
    return table.assign(**{name: pd.to_numeric(costs[name], "coerce") for name in costs})


def _document(content: bytes, file: str) -> dict[str, Any]:
    """The importers of OpenRAO's other formats drop what they do not understand, and pypowsybl does not say what."""
    cure = "Give OpenRAO's own JSON form. Convert CSE, CIM, NC and flow-based files with OpenRAO, and read its report."
    try:
        document = json.loads(content)
    except (ValueError, RecursionError) as error:
        raise InputError(Problem(file, "", f"it is not valid JSON ({str(error)[:100]})", cure)) from None
    if not isinstance(document, dict) or document.get("type") != "CRAC":
        raise InputError(Problem(file, "", 'it lacks "type": "CRAC"', cure))
    return document
