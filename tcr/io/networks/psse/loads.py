"""What each bus draws: loads, induction machines and shunts."""

from __future__ import annotations

import numpy as np
import pandas as pd

from tcr.io.networks.devices import EXTREME_PU, add_dependent_loads
from tcr.io.networks.faults import Faults
from tcr.io.networks.psse.case import Case
from tcr.io.networks.psse.induction import drawn_by_machines
from tcr.io.networks.psse.topology import Topology, unique_ids


def connected(
    table: pd.DataFrame, kind: str, id_field: str, tag: str, topology: Topology, faults: Faults
) -> pd.DataFrame:
    """Records of one terminal, under names such as `B7-L1`, with their `bus`, `node` and whether they are `live`."""
    names = [f"B{bus}-{tag}{own}" for bus, own in zip(table["ibus"], table[id_field], strict=True)]
    table = table.set_axis(unique_ids(names, faults))
    return table.assign(**topology.connect(kind, table["ibus"], table[id_field], table["stat"] != 0))


def read_loads(case: Case, topology: Topology, faults: Faults) -> pd.DataFrame:
    """The load records in service, each with its `bus`, `node`, `load_mw` and `load_mvar`."""
    loads = connected(case["load"], "L", "loadid", "L", topology, faults)
    faults.note(loads.index, ~loads["live"], "Loads out of service are left out")
    loads = loads[loads["live"]]
    generating = (loads["dgenm"] != 0) & (loads[["dgenp", "dgenq"]] != 0).any(axis=1)
    faults.note(loads.index, generating, "Distributed generation is taken off its load, so give loads net of it, at")

    voltage_pu = topology.solved_pu(loads["ibus"])
    constant_power = loads["pl"] + 1j * loads["ql"]
    current_mva = (loads["ip"] + 1j * loads["iq"]).to_numpy(complex)
    # YQ is a susceptance, and so negative for an inductive load.
    admittance_mva = (loads["yp"] - 1j * loads["yq"]).to_numpy(complex)
    varying_mva = current_mva * voltage_pu + admittance_mva * voltage_pu**2
    at_extremes_mva = np.outer(current_mva, EXTREME_PU) + np.outer(admittance_mva, EXTREME_PU**2)
    extra_mva = at_extremes_mva - varying_mva.to_numpy(complex)[:, None]
    add_dependent_loads(faults, loads.index, extra_mva.real, extra_mva.imag)
    generated = (loads["dgenp"] + 1j * loads["dgenq"]) * generating
    drawn_mva = constant_power + varying_mva - generated
    return _drawing(loads, "load", drawn_mva).assign(table="load")


def read_machines(case: Case, topology: Topology, faults: Faults) -> pd.DataFrame:
    """The induction machines in service, as loads."""
    if case["indmach"].empty:
        return pd.DataFrame()
    machines = connected(case["indmach"], "I", "imid", "IM", topology, faults).query("live")
    return _drawing(machines, "load", drawn_by_machines(machines, case, topology, faults)).assign(table="indmach")


def read_shunts(case: Case, topology: Topology, faults: Faults) -> list[pd.DataFrame]:
    """The shunts in service, each with its `bus`, `node`, `shunt_mw` and `shunt_mvar`."""
    # Up to version 30 a bus's record holds its fixed shunt.
    buses = case["bus"]
    own = buses[(buses["gl"] != 0) | (buses["bl"] != 0)].assign(shntid="1", stat=1)
    switched = case["swshunt"].assign(gl=0.0, bl=case["swshunt"]["binit"])
    fixed = ("bus", own) if case.version <= 30 else ("fixshunt", case["fixshunt"])
    tables = []
    for (name, table), kind, tag in ((fixed, "F", "SH"), (("swshunt", switched), "S", "SwSH")):
        shunts = connected(table, kind, "shntid", tag, topology, faults)
        faults.note(shunts.index, ~shunts["live"], "Shunts out of service are left out")
        shunts = shunts[shunts["live"]]
        if "modsw" in shunts:
            faults.note(shunts.index, shunts["modsw"] != 0, "Shunts that regulate stay at their saved Mvar, BINIT")
        tables.append(_drawing(shunts, "shunt", shunts["gl"] + 1j * shunts["bl"]).assign(table=name))
    return tables


def _drawing(table: pd.DataFrame, kind: str, mva: pd.Series) -> pd.DataFrame:
    values = mva.to_numpy(complex)
    return table[["bus", "node", "place"]].assign(**{f"{kind}_mw": values.real, f"{kind}_mvar": values.imag})
