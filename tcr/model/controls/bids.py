"""The priced steps of the units' MW: their bids, else their cost curves if the study asks, else two flat prices."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Annotated, NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from tcr.arrays import Floats, Ints
from tcr.errors import InputError, Problem
from tcr.model import cost_curve
from tcr.model.case import Case
from tcr.model.changes import over_time
from tcr.model.controls.segments import Segments
from tcr.model.schedule import Schedule, positions
from tcr.names import quoted

UP, DOWN = 1.0, -1.0
# Where a marginal cost slopes, steps end at these shares of the unit's room. Most moves are small.
STEP_SHARES = np.array([1, 2, 4, 8, 16, 24]) / 32
# A curve's last step goes this far at most, so that two unlimited units cannot trade without end.
LAST_STEP_MW = 1e6


class _Steps(NamedTuple):
    """Steps in one direction. Those of one unit stand together, cheapest first."""

    unit: Annotated[Ints, "n_step"]
    direction: float
    price: Annotated[Floats, "n_hour n_step"]
    width_mw: Annotated[Floats, "n_hour n_step"]


def has_stepped_prices(case: Case) -> bool:
    return case.settings.prices == "cost_curves" or (case.bids is not None and len(case.bids) > 0)


def unit_segments(case: Case, schedule: Schedule) -> Segments:
    units = case.network.units
    has_bids = np.zeros(len(units), bool) if case.bids is None else units.index.isin(case.bids["unit"])
    has_curve = _has_curve(case) & ~has_bids
    parts = [
        *_flat_steps(units, np.flatnonzero(~has_bids & ~has_curve)),
        *_curve_steps(case, schedule, np.flatnonzero(has_curve)),
        *_bid_steps(case, schedule.times),
    ]

    def by_hour(values: Floats, part: _Steps) -> Floats:
        return np.broadcast_to(values, (len(schedule.times), len(part.unit)))

    return Segments.of(
        control=np.concatenate([part.unit for part in parts]),
        direction=np.concatenate([np.full(len(part.unit), part.direction) for part in parts]),
        price=np.hstack([by_hour(part.price, part) for part in parts]),
        width=np.hstack([by_hour(part.width_mw, part) for part in parts]),
    )


def lacks_bids(case: Case, times: pd.DatetimeIndex) -> bool:
    """Whether the bids go by time alone, and leave out one of these intervals altogether."""
    if case.bids is None or not len(case.bids) or case.bids["time"].isna().any():
        return False
    _, period_of_hour = _periods(case.bids["time"], times)
    return not period_of_hour.all()


def trading_zones(case: Case) -> Annotated[Ints, "n_unit"]:
    """A number that units share if power could pass between them, by any line or by a link that may be moved."""
    network, n_bus = case.network, len(case.network.buses)
    links = network.links[network.links.index.isin([] if case.links is None else case.links["link"])]
    from_bus = np.concatenate([network.from_index, network.buses.index.get_indexer(links["from_bus"])])
    to_bus = np.concatenate([network.to_index, network.buses.index.get_indexer(links["to_bus"])])
    joins = sp.csr_array((np.ones(len(from_bus)), (from_bus, to_bus)), shape=(n_bus, n_bus))
    _, zone = connected_components(joins, directed=False)
    return zone[network.unit_index]


def _flat_steps(units: pd.DataFrame, chosen: Ints) -> Iterator[_Steps]:
    endless = np.full((1, len(chosen)), np.inf)
    yield _Steps(chosen, UP, units["cost_up"].to_numpy(float)[None, chosen], endless)
    yield _Steps(chosen, DOWN, units["cost_down"].to_numpy(float)[None, chosen], endless)


def _has_curve(case: Case) -> np.ndarray:
    has_curve = case.network.units["cost_curve"].to_numpy(object) != ""
    if case.settings.prices != "cost_curves":
        return np.zeros(len(has_curve), bool)
    if not has_curve.any():
        what = 'prices = "cost_curves", but no unit has a cost curve from the network file'
        cure = "Leave the setting out, or give a bids table. A units table's own prices replace a unit's curve."
        raise InputError(Problem("study", "key settings.prices", what, cure))
    return has_curve


def _curve_steps(case: Case, schedule: Schedule, chosen: Ints) -> Iterator[_Steps]:
    """A unit is paid its marginal cost for going up, and pays it back for going down."""
    units = case.network.units
    added_cost = over_time(case.network, "units", "marginal_cost", schedule.times).astype(float)
    curves = pd.Series(chosen).groupby(units["cost_curve"].to_numpy(object)[chosen], sort=False)
    for text, alike in curves:
        unit = alike.to_numpy()
        output_mw, marginal_cost = cost_curve.points_of(text)
        if (np.diff(marginal_cost) < 0).any():
            what = f"the marginal cost of unit {quoted(units.index[unit[0]])} falls as its output rises"
            cure = "Correct its cost curve, or give it bids or prices in a units table."
            raise InputError(Problem("study", "key settings.prices", what, cure))
        for direction, bound_mw in ((UP, schedule.upper), (DOWN, schedule.lower)):
            candidate_mw = schedule.candidate[:, unit, None]
            room_mw = np.maximum(direction * (bound_mw[:, unit, None] - candidate_mw), 0.0)
            ends_mw = _step_ends(direction * (output_mw - candidate_mw), room_mw, _slopes(output_mw, marginal_cost))
            width_mw = np.diff(ends_mw, axis=2, prepend=0.0)
            # The marginal cost is straight within a step, so its mean is its value in the middle.
            middle_mw = candidate_mw + direction * (ends_mw - width_mw / 2)
            price = direction * (np.interp(middle_mw, output_mw, marginal_cost) + added_cost[:, unit, None])
            width_mw[..., -1] = LAST_STEP_MW
            by_step = len(schedule.times), -1
            in_order = np.maximum.accumulate(price, axis=2)
            yield _Steps(unit.repeat(price.shape[2]), direction, in_order.reshape(by_step), width_mw.reshape(by_step))


def _slopes(output_mw: Floats, marginal_cost: Floats) -> bool:
    return bool(((np.diff(output_mw) > 0) & (np.diff(marginal_cost) > 0)).any())


def _step_ends(
    to_point_mw: Annotated[Floats, "n_hour n_unit n_point"], room_mw: Annotated[Floats, "n_hour n_unit 1"], slopes: bool
) -> Annotated[Floats, "n_hour n_unit n_step"]:
    """How far from the candidate each step ends: at the curve's inner points, and last where the room or curve does."""
    curve_mw = np.minimum(room_mw, np.maximum(to_point_mw.max(axis=2, keepdims=True), 0.0))
    ends_mw = [np.clip(to_point_mw[..., 1:-1], 0.0, curve_mw), curve_mw]
    if slopes:
        ends_mw.append(curve_mw * STEP_SHARES)
    return np.sort(np.concatenate(ends_mw, axis=2), axis=2)


def _bid_steps(case: Case, times: pd.DatetimeIndex) -> Iterator[_Steps]:
    """Where a unit offers nothing, it has one step of no width. That prices a move that its bounds force."""
    bids, units = case.bids, case.network.units
    if bids is None or not len(bids):
        return
    unit, bidder = np.unique(positions(bids["unit"], units.index), return_inverse=True)
    period, period_of_hour = _periods(bids["time"], times)
    price, width_mw = {}, {}
    for direction, word in ((UP, "up"), (DOWN, "down")):
        own = (bids["direction"] == word).to_numpy()
        price[direction], width_mw[direction] = _offers(bids[own], bidder[own], period[own], period_of_hour, len(unit))

    for direction, column in ((UP, "cost_up"), (DOWN, "cost_down")):
        # It must not pay to move both ways at once.
        unoffered_price = np.fmax(units[column].to_numpy(float)[unit], -price[-direction][..., 0])
        filled = price[direction].copy()
        filled[..., 0] = np.where(np.isnan(filled[..., 0]), unoffered_price, filled[..., 0])
        filled = np.fmax.accumulate(filled, axis=2)
        is_used = width_mw[direction].max(axis=0) > 0
        is_used[:, 0] = True
        yield _Steps(unit[np.nonzero(is_used)[0]], direction, filled[:, is_used], width_mw[direction][:, is_used])


def _periods(stamps: pd.Series, times: pd.DatetimeIndex) -> tuple[Annotated[Ints, "n_row"], Annotated[Ints, "n_hour"]]:
    """Numbers the bids' own intervals from 1, and gives each row's and each hour's. 0 stands for none.

    They last as long as the shortest gap between two of them, and at most an hour.
    """
    is_timed = stamps.notna().to_numpy()
    stamps_ns = pd.DatetimeIndex(stamps[is_timed]).as_unit("ns").asi8
    starts_ns, position = np.unique(stamps_ns, return_inverse=True)
    period = np.zeros(len(stamps), int)
    period[is_timed] = position + 1
    length_ns = np.diff(starts_ns).min(initial=3600 * 10**9)
    times_ns = times.as_unit("ns").asi8
    n_begun = np.searchsorted(starts_ns, times_ns, "right")
    n_ended = np.searchsorted(starts_ns + length_ns, times_ns, "right")
    return period, np.where(n_begun > n_ended, n_begun, 0)


def _offers(
    rows: pd.DataFrame, bidder: Ints, period: Ints, period_of_hour: Ints, n_bidder: int
) -> tuple[Annotated[Floats, "n_hour n_bidder n_step"], Annotated[Floats, "n_hour n_bidder n_step"]]:
    """The price and width of the steps in one direction, cheapest first, with NaN and 0 where there are no more.

    A unit's rows for an interval replace those that it has for all intervals.
    """
    needed = np.union1d([0], period_of_hour)
    is_needed = np.isin(period, needed)
    offers = rows[is_needed].assign(place=np.searchsorted(needed, period[is_needed]), bidder=bidder[is_needed])
    has_rows = np.zeros((len(needed), n_bidder), bool)
    has_rows[offers["place"], offers["bidder"]] = True

    offers = offers[offers["quantity_mw"] > 0].sort_values("cost", kind="stable")
    step = offers.groupby(["place", "bidder"]).cumcount().to_numpy()
    shape = len(needed), n_bidder, step.max(initial=0) + 1
    price, width_mw = np.full(shape, np.nan), np.zeros(shape)
    price[offers["place"], offers["bidder"], step] = offers["cost"]
    width_mw[offers["place"], offers["bidder"], step] = offers["quantity_mw"]

    place = np.searchsorted(needed, period_of_hour)[:, None]
    cell = np.where(has_rows[place[:, 0]], place, 0), np.arange(n_bidder)
    return price[cell], width_mw[cell]
