"""Seeded bids and storage for any sample, and a dense reference program that shares no code with the product."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.optimize import Bounds, LinearConstraint, milp

from tests.repair.grids import long, ptdf, wide

N_STEP = 3


def with_bids(sample, rng, *, crossing=False):
    """All units but the last bid by the hour, around a price of 30. The first also has a bid for every hour."""
    units = sample.case.network.units.index[:-1]
    times = pd.DatetimeIndex(sample.candidates["time"].unique())
    shape = len(times), len(units), N_STEP
    own_price = 30 + crossing * rng.uniform(-12, 12, shape[:2])[..., None]
    parts = []
    for direction, sign in (("up", 1), ("down", -1)):
        cost = sign * own_price + rng.uniform(1, 8, shape).cumsum(axis=2)
        quantity_mw = rng.uniform(3, 25, shape) * (rng.random(shape) > 0.1)
        steps = long("unit", units.repeat(N_STEP), times, quantity_mw=quantity_mw, cost=cost)
        parts.append(steps.assign(direction=direction))
    bids = pd.concat(parts, ignore_index=True).sample(frac=1, random_state=0)
    is_first = bids["unit"] == units[0]
    bids.loc[is_first & (bids["time"] == times[0]), "time"] = pd.NaT
    return sample.changed(bids=bids[~is_first | (bids["time"] != times[-1])])


def with_storage(sample, rng, *, efficiency=0.9):
    """Two of the units become stores, whose candidates swing a little. The loads at their buses make up for that."""
    network, times = sample.case.network, pd.DatetimeIndex(sample.candidates["time"].unique())
    stores = rng.choice(len(network.units), 2, replace=False)
    is_store = np.isin(np.arange(len(network.units)), stores)
    size_mw = 0.1 * network.units["p_max_mw"].to_numpy()
    p_mw, load_mw = wide(sample.candidates, "p_mw").copy(), wide(sample.loads, "p_mw", "bus").copy()
    swing_mw = size_mw[stores] * rng.uniform(-0.2, 0.2, (len(times), 2))
    load_mw[:, network.unit_index[stores]] += swing_mw - p_mw[:, stores]
    p_mw[:, stores] = swing_mw
    columns = {
        "p_min_mw": -size_mw,
        "p_max_mw": size_mw,
        "cost_up": 1.0,
        "cost_down": 0.5,
        "curative_mw": 0.0,
        "min_mwh": 0.1 * size_mw,
        "max_mwh": 1.5 * size_mw,
        "initial_mwh": rng.uniform(0.5, 1.2) * size_mw,
        "efficiency_in": efficiency,
        "efficiency_out": efficiency**2,
    }
    sample = sample.with_units(**{name: network.units[name].mask(is_store, new) for name, new in columns.items()})
    candidates, loads = sample.candidates.assign(p_mw=p_mw.ravel()), sample.loads.assign(p_mw=load_mw.ravel())
    return replace(sample, candidates=candidates, loads=loads)


def least_cost(sample, *, may_waste=False):
    """The least cost of one day, with every limit, outage, ramp and store, or None if no dispatch keeps them all.

    The variables are the steps taken and then, for each store and hour: its charge, its discharge, and whether it
    discharges. With `may_waste` the last need not be whole, and this is one LP.
    """
    case, units = sample.case, sample.case.network.units
    candidate_mw, load_mw = wide(sample.candidates, "p_mw"), wide(sample.loads, "p_mw", "bus")
    n_hour, each_hour = len(candidate_mw), np.eye(len(candidate_mw))
    cell, sign, width_mw, price = np.transpose(list(_steps(sample)))
    stores = units[units["max_mwh"].notna()]
    n_cell = n_hour * len(stores)
    moved = np.zeros((candidate_mw.size, len(cell) + 3 * n_cell))
    moved[cell.astype(int), np.arange(len(cell))] = sign
    rows = []

    def hold(of_outputs, lower, upper, others=0.0):
        start = of_outputs @ candidate_mw.ravel()
        rows.append(LinearConstraint(of_outputs @ moved + others, np.ravel(lower) - start, np.ravel(upper) - start))

    def tiled(values):
        return np.tile(np.asarray(values, float), n_hour)

    at_bus = case.network.buses.index.to_numpy()[:, None] == units["bus"].to_numpy()
    for outage in (None, *case.contingencies):
        factors, lines = ptdf(case.network, outage), case.network.lines
        rating_mw = (lines["rating_mw"] * (1 if outage is None else lines["emergency_ratio"])).to_numpy()
        of_load_mw = load_mw @ factors.T
        hold(np.kron(each_hour, factors @ at_bus), of_load_mw - rating_mw, of_load_mw + rating_mw)
    hold(np.kron(each_hour, np.ones(len(units))), load_mw.sum(axis=1), load_mw.sum(axis=1))
    hold(np.eye(candidate_mw.size), tiled(units["p_min_mw"]), tiled(units["p_max_mw"]))
    ramp_mw = tiled(units["ramp_mw_per_h"] * case.step_h)[len(units) :]
    hold(np.kron(np.diff(each_hour, axis=0), np.eye(len(units))), -ramp_mw, ramp_mw)

    if n_cell:
        charge, discharge, discharges = np.split(np.eye(moved.shape[1])[len(cell) :], 3)
        of_stores = np.kron(each_hour, np.eye(len(units))[units["max_mwh"].notna()])
        hold(of_stores, np.zeros(n_cell), np.zeros(n_cell), charge - discharge)
        size_mw = tiled(stores["p_max_mw"])[:, None]
        rows.append(LinearConstraint(discharge - size_mw * discharges, ub=0))
        rows.append(LinearConstraint(charge + size_mw * discharges, ub=size_mw[:, 0]))

        into, out_of = tiled(stores["efficiency_in"]), tiled(stores["efficiency_out"])
        so_far = np.kron(np.tri(n_hour), np.eye(len(stores))) * case.step_h
        planned_mw = of_stores @ candidate_mw.ravel()
        planned_mwh = so_far @ np.where(planned_mw > 0, -planned_mw / out_of, -planned_mw * into)
        least_mwh, most_mwh = (tiled(stores[name] - stores["initial_mwh"]) for name in ("min_mwh", "max_mwh"))
        last = slice(n_cell - len(stores), None)
        least_mwh[last] = np.clip(planned_mwh[last], least_mwh[last], most_mwh[last])
        rows.append(
            LinearConstraint(so_far @ (into[:, None] * charge - discharge / out_of[:, None]), least_mwh, most_mwh)
        )

    is_whole = np.arange(moved.shape[1]) >= moved.shape[1] - n_cell
    bounds = Bounds(0, np.r_[width_mw, np.full(2 * n_cell, np.inf), np.ones(n_cell)])
    cost = np.r_[price, np.zeros(3 * n_cell)] * case.step_h
    found = milp(
        cost, integrality=is_whole & (not may_waste), bounds=bounds, constraints=rows, options={"mip_rel_gap": 0}
    )
    return found.fun if found.status == 0 else None


def _steps(sample):
    units, bids = sample.case.network.units, sample.case.bids
    for hour, time in enumerate(sample.candidates["time"].unique()):
        for place, unit in enumerate(units.index):
            cell = hour * len(units) + place
            for direction, sign in (("up", 1), ("down", -1)):
                if bids is None or unit not in set(bids["unit"]):
                    yield cell, sign, np.inf, units[f"cost_{direction}"][unit]
                    continue
                own = bids[(bids["unit"] == unit) & (bids["direction"] == direction)]
                own = own[own["time"] == time] if (own["time"] == time).any() else own[own["time"].isna()]
                yield from ((cell, sign, step.quantity_mw, step.cost) for step in own.itertuples())


def on_one_day(sample):
    """The seeded samples begin four hours before midnight."""
    tables = (table.assign(time=table["time"] - pd.Timedelta(hours=20)) for table in (sample.candidates, sample.loads))
    return replace(sample, **dict(zip(("candidates", "loads"), tables, strict=True)))
