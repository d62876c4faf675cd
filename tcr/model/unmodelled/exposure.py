"""What the unmodelled devices of a case may do to an hour: as samples on the grid, and as limits on the moves."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Annotated

import numpy as np
import pandas as pd

from tcr.arrays import Bools, Floats, Ints
from tcr.model.belief import Belief, ErrorSamples, ForecastSamples
from tcr.model.network import Network
from tcr.model.unmodelled.devices import ON_THE_GRID, ON_THE_MOVES, unaccepted

if TYPE_CHECKING:
    from tcr.model.case import Case
    from tcr.model.controls import Controls

# In a study without error samples: enough to meet the worst setting of the five or so devices that move one flow most.
N_SAMPLE = 512

Forecasts = Callable[[pd.Timestamp, Floats, Floats], ForecastSamples]


@dataclass(frozen=True, eq=False)
class Exposure:
    """What can keep an hour from being certified.

    Attributes:
        is_unbounded: nothing says how far some device may go, so no hour is certified.
        belief: the study's, with each device at one end of its range in each sample. None if none acts on the grid.
        on_moves: the rows of `Network.unmodelled` that limit the moves.
    """

    is_unbounded: bool
    belief: Belief | None
    on_moves: pd.DataFrame

    @classmethod
    def of(cls, case: Case, belief: Belief) -> Exposure | None:
        """None if nothing can."""
        if (rows := unaccepted(case)) is None:
            return None
        rows = rows.assign(position=_positions(case.network, rows))
        is_bounded = (rows["position"] >= 0) & np.isfinite(rows[["low", "high"]]).all(axis=1)
        is_unbounded = not is_bounded.all()
        on_grid = rows[rows["quantity"].isin(ON_THE_GRID)]
        exposed = None if is_unbounded or on_grid.empty else _with_devices(belief, case.network, on_grid)
        return cls(is_unbounded, exposed, rows[rows["quantity"].isin(ON_THE_MOVES)])

    def is_added_to(
        self, controls: Controls, moves: Annotated[Floats, "n_hour n_control"], tolerance_mw: float
    ) -> Annotated[Bools, "n_hour"]:
        """The hours whose moves add to what an unmodelled limit bounds."""
        is_added_to = np.zeros(len(moves), bool)
        known = pd.MultiIndex.from_arrays([controls.kind, controls.ids])
        for _, rows in self.on_moves.groupby(["kind", "id"]):
            control = known.get_indexer(pd.MultiIndex.from_frame(rows[["quantity", "element"]]))
            moves_mw = moves[:, control] * (control >= 0)
            low, high = rows[["low", "high"]].to_numpy(float).T
            added = np.maximum(low * moves_mw, high * moves_mw).sum(axis=1)
            is_added_to |= added > tolerance_mw * abs(high).max()
        return is_added_to


def _positions(network: Network, rows: pd.DataFrame) -> Annotated[Ints, "n_row"]:
    """Each row's line or link, or else its bus. It is -1 where the study's network lacks that."""
    position = np.full(len(rows), -1)
    for name in rows["table"].unique():
        is_own = (rows["table"] == name).to_numpy()
        ids = rows["element"][is_own]
        if name in ("lines", "links"):
            position[is_own] = getattr(network, name).index.get_indexer(ids)
        elif name == "buses":
            position[is_own] = network.buses.index.get_indexer([network.bus_aliases.get(bus, bus) for bus in ids])
        elif name and (table := getattr(network, name)) is not None:
            position[is_own] = network.buses.index.get_indexer(table["bus"].reindex(ids))
    return position


def _with_devices(belief: Belief, network: Network, rows: pd.DataFrame) -> Belief:
    samples = belief.samples or ErrorSamples(N_SAMPLE)
    rows = _as_errors(network, rows)
    device = rows.groupby(["kind", "id"], sort=False).ngroup().to_numpy()
    is_high = _ends(device.max() + 1, samples.count)
    # Feedback widens every sampled error, but a device's range is known.
    low, high = (rows[["low", "high"]].to_numpy(np.float32) / np.float32(belief.widening)).T

    def summed(quantity: str) -> tuple[Ints, Annotated[Floats, "n_position n_sample"]]:
        own = np.flatnonzero(rows["quantity"] == quantity)
        positions, place = np.unique(rows["position"].to_numpy()[own], return_inverse=True)
        errors = np.zeros((len(positions), samples.count), np.float32)
        np.add.at(errors, place, np.where(is_high[device[own]], high[own, None], low[own, None]))
        return positions, errors

    def added(before: Floats | None, quantity: str, table: pd.DataFrame) -> Floats | None:
        positions, errors = summed(quantity)
        if not len(positions):
            return before
        total = np.zeros((len(table), samples.count), np.float32) if before is None else before.copy()
        total[positions] += errors
        return total

    samples = replace(
        samples,
        shift_deg=added(samples.shift_deg, "shift_deg", network.lines),
        supply_pu=added(samples.supply_pu, "v_set_pu", network.buses),
        shunt_mvar=added(samples.shunt_mvar, "shunt_mvar", network.buses),
    )
    buses, extra_mw = summed("load_mw")
    forecasts = _with_loads(belief.forecasts, network, buses, extra_mw) if len(buses) else belief.forecasts
    return replace(belief, samples=samples, forecasts=forecasts)


def _as_errors(network: Network, rows: pd.DataFrame) -> pd.DataFrame:
    """A shifter's range is counted from wherever it stands in any hour. A bus has one voltage, whatever holds it."""
    is_shifter = rows["quantity"] == "shift_deg"
    angles_deg = network.lines["shift_deg"]
    if (changes := network.changes) is not None:
        angles_deg = pd.concat([angles_deg, changes[changes["column"] == "shift_deg"].set_index("id")["value"]])
    by_line = angles_deg.groupby(level=0)
    rows = rows.assign(
        low=rows["low"] - rows["element"].map(by_line.max()).where(is_shifter, 0.0),
        high=rows["high"] - rows["element"].map(by_line.min()).where(is_shifter, 0.0),
    )
    rows = rows.sort_values("high", ascending=False, kind="stable")
    return rows[~((rows["quantity"] == "v_set_pu") & rows.duplicated(["quantity", "position"]))]


def _ends(n_device: int, n_sample: int) -> Annotated[Bools, "n_device n_sample"]:
    """Whether each is at its high end. Voltages rise and fall together, so in every other sample all are alike."""
    is_high = np.random.default_rng(0).random((n_device, n_sample)) < 0.5
    is_high[:, ::2] = is_high[:1, ::2]
    return is_high


def _with_loads(
    forecasts: Forecasts | None, network: Network, buses: Ints, extra_mw: Annotated[Floats, "n_load n_sample"]
) -> Forecasts:
    """The forecasts' samples with `extra_mw` at these buses, which grows where a load exceeds the file's."""
    own_mw = network.buses["load_mw"].to_numpy(float)[buses]
    nothing = np.zeros(0, int), np.zeros((0, extra_mw.shape[1]), np.float32)

    def draw(time: pd.Timestamp, load_mw: Floats, available_mw: Floats) -> ForecastSamples:
        drawn = ForecastSamples(*nothing, *nothing) if forecasts is None else forecasts(time, load_mw, available_mw)
        growth = np.divide(load_mw[buses], own_mw, out=np.ones(len(buses)), where=own_mw != 0)
        every_bus = np.union1d(drawn.buses, buses)
        total_mw = np.zeros((len(every_bus), extra_mw.shape[1]), np.float32)
        total_mw[np.searchsorted(every_bus, drawn.buses)] += drawn.extra_load_mw
        total_mw[np.searchsorted(every_bus, buses)] += np.maximum(abs(growth), 1.0)[:, None] * extra_mw
        return replace(drawn, buses=every_bus, extra_load_mw=total_mw)

    return draw
