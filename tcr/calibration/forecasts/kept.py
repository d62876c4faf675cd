"""The forecasts that runs were given for their own hours, which become the history of later runs."""

from __future__ import annotations

from collections.abc import Iterable

import pandas as pd

from tcr.model.network import Network

KEY = ["time", "kind", "id"]


def forecasts_of(network: Network, candidates: pd.DataFrame, loads: pd.DataFrame | None) -> pd.DataFrame:
    """What a run took the hours of `candidates` to bring, as a forecasts table.

    Args:
        network: Gives the upper bound of a unit for which the candidates have none.
        candidates: Each unit's `p_max_mw` is the forecast of what is available.
        loads: Each bus's `p_mw` is the forecast of its load. None for the network's own loads.
    """
    unit = candidates["unit"].astype(str)
    available_mw = unit.map(network.units["p_max_mw"]).astype(float)
    if "p_max_mw" in candidates:
        available_mw = candidates["p_max_mw"].astype(float).fillna(available_mw)
    if loads is None:
        own_mw = network.buses["load_mw"].rename("p_mw").rename_axis("bus").reset_index()
        times = candidates[["time"]].drop_duplicates()
        loads = times.merge(own_mw[own_mw["p_mw"] != 0], how="cross")
    loads = loads[loads["time"].isin(candidates["time"].unique())]
    parts = (
        {"time": loads["time"], "kind": "load_mw", "id": loads["bus"].astype(str), "value": loads["p_mw"]},
        {"time": candidates["time"], "kind": "available_mw", "id": unit, "value": available_mw},
    )
    table = pd.concat(map(pd.DataFrame, parts), ignore_index=True)
    finite = table["value"].abs() < float("inf")
    return _compact(table[finite])


def merge_forecasts(given: pd.DataFrame | None, kept: Iterable[pd.DataFrame]) -> pd.DataFrame | None:
    """One forecasts table, with `kept` true in the rows that no user gave. None if there is no table at all.

    Args:
        given: The study's own table. It overrides a kept row of the same time, kind and id.
        kept: What `forecasts_of` made of earlier runs, oldest first. A later run overrides an earlier one.
    """
    parts = [table[[*KEY, "value"]].assign(kept=True) for table in kept if len(table)]
    if not parts:
        return given
    if given is not None and len(given):
        parts.append(given[[*KEY, "value"]].dropna().assign(kept=False))
    table = pd.concat([part.astype({"kind": str, "id": str}) for part in parts], ignore_index=True)
    return _compact(table.drop_duplicates(KEY, keep="last"))


def _compact(table: pd.DataFrame) -> pd.DataFrame:
    return table.astype({"kind": "category", "id": "category"}).sort_values(KEY, ignore_index=True)
