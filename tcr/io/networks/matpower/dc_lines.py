"""A case's `dcline` table, as MATPOWER's `toggle_dcline` reads it."""

from __future__ import annotations

import numpy as np
import pandas as pd

from tcr.io.networks.faults import Faults
from tcr.io.networks.links import injections_mw, open_link_notes


def read_dc_lines(
    dcline: pd.DataFrame, isolated: pd.Index, faults: Faults
) -> tuple[pd.DataFrame | None, pd.DataFrame, dict[str, float]]:
    """The links `dcline <row>`, the fixed units at the ends of those that carry power, and the voltages they hold."""
    if dcline.empty:
        return None, pd.DataFrame(), {}
    live = (dcline["BR_STATUS"] == 1) & ~dcline["F_BUS"].isin(isolated) & ~dcline["T_BUS"].isin(isolated)
    faults.notes += open_link_notes("dcline " + dcline.index[~live])
    dcline = dcline[live].set_axis("dcline " + dcline.index[live])
    links = _links(dcline)
    injected_mw = injections_mw(links)
    differs = links["in_units"] & ~np.isclose(injected_mw["to"], dcline["PT"], atol=1e-3)
    faults.note(
        links.index, differs, "As in MATPOWER, what arrives is PF - LOSS0 - LOSS1 x PF and not the file's PT, on"
    )

    ends = []
    held_pu: dict[str, float] = {}
    for end, letter in (("from", "F"), ("to", "T")):
        bus, q_mvar, v_set_pu = dcline[f"{letter}_BUS"], dcline[f"Q{letter}"], dcline[f"V{letter}"]
        unit = pd.DataFrame({"bus": bus, "q_mvar": q_mvar, "cost": np.nan, "cost_q": np.nan})
        unit["p_mw"] = unit["p_min_mw"] = unit["p_max_mw"] = injected_mw[end]
        unit["q_min_mvar"] = np.fmin(dcline[f"QMIN{letter}"], q_mvar)
        unit["q_max_mvar"] = np.fmax(dcline[f"QMAX{letter}"], q_mvar)
        ends.append(unit.set_axis(unit.index + f" {end}")[links["in_units"].to_numpy()])
        held_pu |= dict(zip(bus[v_set_pu > 0], v_set_pu[v_set_pu > 0], strict=True))
    units = pd.concat(ends)
    faults.note(units.index, [True] * len(units), "DC line ends are fixed units, which a units table must also list")
    return links, units, held_pu


def _links(dcline: pd.DataFrame) -> pd.DataFrame:
    # PT is a result. Only a table too short to hold the losses leaves them to be told from it.
    loss_mw = dcline["LOSS0"].fillna(dcline["PF"] - dcline["PT"])
    names = {"F_BUS": "from_bus", "T_BUS": "to_bus", "PF": "p_mw", "PMIN": "min_mw", "PMAX": "max_mw"}
    return dcline.rename(columns=names).assign(
        efficiency=1 - dcline["LOSS1"].fillna(0.0),
        loss_mw=loss_mw,
        in_units=(dcline[["PF", "PT", "QF", "QT"]] != 0).any(axis=1),
    )
