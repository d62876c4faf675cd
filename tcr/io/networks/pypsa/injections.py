"""What a PyPSA network draws and makes at each snapshot."""

from __future__ import annotations

from dataclasses import dataclass, fields

import numpy as np
import pandas as pd

from tcr.io.networks.pypsa.components import UNIT_KINDS, Components
from tcr.io.networks.pypsa.coupling import generator_couplings
from tcr.io.networks.pypsa.storage import energy_columns, power_range
from tcr.model.network import STORAGE


@dataclass(frozen=True, eq=False)
class Dispatch:
    """Snapshots by unit ids, in MW and Mvar injected. `units` has each one's `bus`, `control` and couplings.

    The safe range lies within the other, around `p_mw`, and also keeps what couples a unit's snapshots.
    """

    units: pd.DataFrame
    p_mw: pd.DataFrame
    q_mvar: pd.DataFrame
    p_min_mw: pd.DataFrame
    p_max_mw: pd.DataFrame
    safe_min_mw: pd.DataFrame
    safe_max_mw: pd.DataFrame


def unit_dispatch(components: Components) -> Dispatch:
    stores = [kind for kind in UNIT_KINDS[1:] if len(components.active(kind))]
    parts = [_generators(components), *(_storage(components, kind) for kind in stores), _ports(components)]
    parts = [part for part in parts if len(part.units)] or parts[:1]
    series = (pd.concat([getattr(part, field.name) for part in parts], axis=1) for field in fields(Dispatch)[1:])
    return Dispatch(pd.concat(part.units for part in parts), *series)


def _generators(components: Components) -> Dispatch:
    table, power_mw = components.active("Generator"), components.dispatch("Generator")
    # A network made for power flows gives its generators no size.
    unsized = (components.size("Generator", "p_nom")[table.index] == 0) & ~table["p_nom_extendable"].astype(bool)
    held = np.broadcast_to(unsized, power_mw.shape)
    low_mw, high_mw = (end_mw.mask(held, power_mw) for end_mw in components.available("Generator"))
    couplings = generator_couplings(components, power_mw, low_mw, high_mw)
    units = table[["bus", "control"]].assign(
        committable=table["committable"].astype(bool),
        coupled_by=couplings.coupled_by,
        ramp_mw_per_h=couplings.ramp_mw_per_h * table["sign"].abs(),
    )
    return _signed(components, "Generator", units, power_mw, (low_mw, high_mw), (couplings.low_mw, couplings.high_mw))


def _storage(components: Components, kind: str) -> Dispatch:
    """One whose energy is not modelled is held at its output, since a move would change its charge in later hours."""
    energy = energy_columns(components, kind)
    units = components.active(kind).reindex(columns=["bus", "control"]).astype(object).join(energy)
    units = units.assign(committable=False, coupled_by=STORAGE, ramp_mw_per_h=np.inf)
    power_mw = components.dispatch(kind)
    is_held = np.broadcast_to(energy["max_mwh"].isna(), power_mw.shape)
    low_mw, high_mw = (end_mw.mask(is_held, power_mw) for end_mw in power_range(components, kind))
    return _signed(components, kind, units, power_mw, (low_mw, high_mw), (low_mw, high_mw))


def _signed(
    components: Components,
    kind: str,
    units: pd.DataFrame,
    power_mw: pd.DataFrame,
    *ranges_mw: tuple[pd.DataFrame, pd.DataFrame],
) -> Dispatch:
    """What the units inject once their `sign` is applied, under their ids."""
    sign = components.active(kind)["sign"].astype(float)
    frames = [power_mw * sign, components.series(kind, "q_set").fillna(0.0) * sign]
    for low_mw, high_mw in ranges_mw:
        frames += [np.minimum(low_mw * sign, high_mw * sign), np.maximum(low_mw * sign, high_mw * sign)]
    ids = components.ids(kind)[units.index].to_numpy()
    return Dispatch(units.set_axis(ids), *(frame.set_axis(ids, axis=1) + 0.0 for frame in frames))


def further_ports(components: Components) -> pd.DataFrame:
    """The active links by their ports from 2 on: the bus, or empty text."""
    ports = components.active("Link").filter(regex=r"^bus([2-9]|\d\d+)$").fillna("")
    return ports.rename(columns=lambda name: name.removeprefix("bus"))


def _ports(components: Components) -> Dispatch:
    """A link between more than two buses is a fixed unit at each, since no one of its flows can change alone."""
    links, flow_mw = components.active("Link"), components.dispatch("Link", "p0")
    ports = further_ports(components).assign(**{"0": links["bus0"], "1": links["bus1"]})
    ports = ports[(further_ports(components) != "").any(axis=1)]
    buses, injected = {}, {}
    for port in sorted(ports.columns, key=int):
        share = -1.0 if port == "0" else components.series("Link", "efficiency" + port * (port != "1")).fillna(1.0)
        delivered_mw = flow_mw * share
        for link in ports.index[ports[port] != ""]:
            buses[f"{link} bus{port}"] = ports.loc[link, port]
            injected[f"{link} bus{port}"] = delivered_mw[link]
    power_mw = pd.DataFrame(injected, components.snapshots, dtype=float) + 0.0
    units = pd.DataFrame({"bus": pd.Series(buses, dtype=object), "control": "PQ", "exchange": True})
    units = units.assign(committable=False, coupled_by="", ramp_mw_per_h=np.inf)
    return Dispatch(units, power_mw, 0.0 * power_mw, power_mw, power_mw, power_mw, power_mw)


def link_series(components: Components) -> dict[str, pd.DataFrame]:
    """Snapshots by the active links between two buses, for each column of `Network.links` that may vary."""
    low_mw, high_mw = components.available("Link")
    series = {
        "p_mw": components.dispatch("Link", "p0"),
        "min_mw": low_mw,
        "max_mw": high_mw,
        "efficiency": components.series("Link", "efficiency"),
    }
    is_plain = (further_ports(components) == "").all(axis=1)
    return {column: values.loc[:, is_plain] for column, values in series.items()}


def bus_loads(components: Components) -> tuple[pd.DataFrame, pd.DataFrame]:
    """MW and Mvar drawn, as snapshots by the buses that have a load."""
    table = components.active("Load")
    drawn_mw, drawn_mvar = (
        by_bus(components.series("Load", name).fillna(0.0) * -table["sign"].astype(float), table["bus"])
        for name in ("p_set", "q_set")
    )
    return drawn_mw, drawn_mvar


def by_bus(values: pd.DataFrame, buses: pd.Series) -> pd.DataFrame:
    return values.T.groupby(buses[values.columns].astype(str).to_numpy()).sum().T.astype(float)
