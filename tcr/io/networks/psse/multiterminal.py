"""Multi-terminal DC lines. Their orders fix what each converter draws, so each converter is a fixed unit."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.optimize import root

from tcr.arrays import Floats
from tcr.io.networks.faults import Faults
from tcr.io.networks.psse.bridges import Bridges
from tcr.io.networks.psse.case import Case
from tcr.io.networks.psse.hvdc import CURRENT_ORDER, Devices
from tcr.io.networks.psse.topology import Topology
from tcr.io.networks.psse.units import device_units

# Stands in for a resistance of zero.
_SOLID_OHM = 1e-4


def add_multi_terminal(case: Case, topology: Topology, devices: Devices, faults: Faults) -> None:
    for line in case["ntermdc"].itertuples():
        name = f"MultiTerminalDc-{line.name.strip()}"
        if line.mdc == 0:
            faults.notes.append(f"This multi-terminal DC line is blocked, and left out: {name}.")
            continue
        converters, dc_buses, dc_links = (
            case[table][case[table]["name"].str.strip() == line.name.strip()]
            for table in ("ntermdcconv", "ntermdcbus", "ntermdclink")
        )
        converters = converters.set_axis(pd.Index([f"{name}-{bus}" for bus in converters["ib"]], dtype=object))
        terminal = topology.connect("N", converters["ib"], converters["name"], converters["ib"] > 0)
        if not converters["ib"].isin(topology.records.index).all():
            continue
        holds_voltage = converters["ib"].isin([line.vconv, line.vconvn]).to_numpy()
        solution = _solve(converters, dc_buses, dc_links, holds_voltage, by_current=line.mdc == CURRENT_ORDER)
        if solution is None or not terminal["live"].all():
            what = "this multi-terminal DC line has no solution, or a converter of it is disconnected"
            faults.add(name, what, "Correct its records, or block it with MDC = 0 and put loads in its place.")
            continue

        valve_kv = topology.solved_pu(converters["ib"]) * converters["ebas"] * converters["tr"] / converters["tap"]
        data = converters[["n", "angmx", "angmn", "rc", "xc"]].assign(valve_kv=valve_kv).to_numpy(float)
        drawn_mva = np.array(
            [
                Bridges(*own).drawn_mva(abs(dc_kv), abs(current_ka), rectifier=dc_kv * current_ka > 0)
                for own, dc_kv, current_ka in zip(data, *solution, strict=True)
            ]
        )
        faults.note(converters.index, terminal["live"], "The converters of a multi-terminal DC line are fixed units")
        devices.units.append(device_units(terminal, -drawn_mva.real, -drawn_mva.imag))


def _solve(
    converters: pd.DataFrame,
    dc_buses: pd.DataFrame,
    dc_links: pd.DataFrame,
    holds_voltage: np.ndarray,
    *,
    by_current: bool,
) -> tuple[Floats, Floats] | None:
    """Each converter's DC voltage, and the current that it feeds into its DC bus. None if there is no solution."""
    numbers = pd.Index(dc_buses["idc"])
    own = dc_buses[dc_buses["ib"] > 0].drop_duplicates("ib").set_index("ib").reindex(converters["ib"])
    if not holds_voltage.any() or own["idc"].isna().any():
        return None

    def incidence(start: pd.Series, end: pd.Series) -> Floats:
        """Rows by DC buses. The bus 0 is the ground, and has no column."""
        return np.equal.outer(start.to_numpy(), numbers.to_numpy()) * 1.0 - np.equal.outer(
            end.to_numpy(), numbers.to_numpy()
        )

    across = incidence(own["idc"], own["idc2"])
    along = incidence(dc_links["idc"], dc_links["jdc"])
    conductance = along.T @ (along / dc_links["rdc"].clip(lower=_SOLID_OHM).to_numpy()[:, None])
    # Only a bus on a converter's ground side is earthed.
    earthed = numbers.isin(own["idc2"]) & (dc_buses["ib"] == 0).to_numpy()
    conductance += np.diag(earthed / dc_buses["rgrnd"].clip(lower=_SOLID_OHM).to_numpy())

    order = converters["setvl"].to_numpy()
    pole = np.where(converters["cnvcod"] < 0, -1.0, 1.0)
    rated_kv = abs(order[holds_voltage]).max()

    def mismatch(unknowns: Floats) -> Floats:
        bus_kv, current_ka = np.split(unknowns, [len(numbers)])
        dc_kv = across @ bus_kv
        ordered = pole * current_ka - order / 1000 if by_current else (dc_kv * current_ka - order) / rated_kv
        held = dc_kv - pole * abs(order)
        return np.r_[conductance @ bus_kv - across.T @ current_ka, np.where(holds_voltage, held, ordered)]

    start_kv = np.linalg.lstsq(np.r_[across, along], np.r_[pole * rated_kv, np.zeros(len(along))])[0]
    solved = root(mismatch, np.r_[start_kv, np.zeros(len(order))], method="lm").x
    if not abs(mismatch(solved)).max() < 1e-5:
        return None
    bus_kv, current_ka = np.split(solved, [len(numbers)])
    return across @ bus_kv, current_ka
