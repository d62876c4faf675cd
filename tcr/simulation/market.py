"""Gives a simulation bids in steps and some batteries, and judges setpoints by them."""

from __future__ import annotations

from dataclasses import replace
from typing import Annotated

import numpy as np
import pandas as pd

from tcr.arrays import Floats
from tcr.model import storage
from tcr.model.network import STORAGE, Network
from tcr.model.study import Study
from tcr.simulation.hours import certify
from tcr.simulation.operation import Operation
from tcr.simulation.scenario import Scenario, Simulation

# The share of its range that a unit offers at each step, and how far each step's price lies from the market's.
STEP_SHARES, STEP_SPREADS = np.array([0.1, 0.2, 0.7]), np.array([1.0, 2.0, 4.0])
MARKET_PRICE = 30.0
# Each battery's power as a share of the load, the hours that it lasts, and its efficiency each way.
N_BATTERY, BATTERY_SHARE, BATTERY_HOURS, EFFICIENCY = 3, 0.02, 2.0, 0.93


def with_market(simulation: Simulation, scenario: Scenario) -> Simulation:
    """The batteries are idle in the candidate, and the steps span each unit's range. So every hour stays repairable."""
    study, random = simulation.study, scenario.random("market")
    network = _with_batteries(study.network, random)
    hours = Operation.of(study)
    idle = np.zeros((len(hours.times), N_BATTERY))
    size_mw = network.units["p_max_mw"].to_numpy(float)[-N_BATTERY:]
    hours = replace(
        hours,
        p_mw=np.hstack([hours.p_mw, idle]),
        q_mvar=np.hstack([hours.q_mvar, idle]),
        p_max_mw=np.hstack([hours.p_max_mw, idle + size_mw]),
    )
    tables = {"candidates": hours.candidates(network), "bids": _bids(network.units, random)}
    study = replace(study, network=network, **tables)
    truth = replace(simulation.truth, network=replace(simulation.truth.network, units=network.units))
    oracle = certify(truth.told_to(study), truth.belief(), hours)
    return replace(simulation, study=study, truth=truth, oracle=oracle.setpoints, oracle_actions=oracle.actions)


def storage_table(network: Network) -> pd.DataFrame:
    return network.units[list(storage.COLUMNS)].dropna().rename_axis("unit").reset_index()


def bid_costs(study: Study, moved_mw: Annotated[Floats, "n_hour n_unit"]) -> tuple[Annotated[Floats, "n_hour"], Floats]:
    """What the moves cost by the study's bids, which hold in every hour, and how far each goes beyond its steps."""
    assert study.bids is not None
    cost, left_mw = np.zeros(len(moved_mw)), abs(moved_mw)
    for step in study.bids.sort_values("cost").itertuples():
        unit = study.network.units.index.get_loc(step.unit)
        goes_that_way = (moved_mw[:, unit] > 0) == (step.direction == "up")
        taken_mw = np.minimum(left_mw[:, unit], step.quantity_mw) * goes_that_way
        cost += taken_mw * step.cost
        left_mw[:, unit] -= taken_mw
    return cost, left_mw


def energy_excess_mwh(
    network: Network, p_mw: Annotated[Floats, "n_hour n_unit"]
) -> Annotated[Floats, "n_hour n_store"]:
    """How far each store's energy lies outside its range after each hour."""
    stores = storage.Stores.of(network.units)
    energy_mwh = stores.initial_mwh - np.cumsum(stores.drawn_mw(p_mw[:, stores.unit]), axis=0)
    return np.maximum(energy_mwh - stores.max_mwh, stores.min_mwh - energy_mwh)


def _with_batteries(network: Network, random: np.random.Generator) -> Network:
    size_mw = round(BATTERY_SHARE * network.buses["load_mw"].sum(), 1)
    columns = {
        "bus": random.choice(network.buses.index.to_numpy(object), N_BATTERY, replace=False),
        **dict.fromkeys(["p_mw", "q_mvar", "q_min_mvar", "q_max_mvar", "min_mwh"], 0.0),
        **dict.fromkeys(["cost_up", "cost_down", "cost_q"], 1.0),
        **dict.fromkeys(["efficiency_in", "efficiency_out"], EFFICIENCY),
        "p_min_mw": -size_mw,
        "p_max_mw": size_mw,
        "ramp_mw_per_h": np.inf,
        "max_mwh": BATTERY_HOURS * size_mw,
        "initial_mwh": BATTERY_HOURS * size_mw / 2,
        "coupled_by": STORAGE,
    }
    ids = pd.Index([f"battery {number + 1}" for number in range(N_BATTERY)], name=network.units.index.name)
    batteries = replace(network, units=pd.DataFrame(columns, ids)).units
    return replace(network, units=pd.concat([network.units, batteries]))


def _bids(units: pd.DataFrame, random: np.random.Generator) -> pd.DataFrame:
    """A unit asks more than the market's price for going up, and pays back less for going down. So no two cross."""
    range_mw = (units["p_max_mw"] - units["p_min_mw"]).to_numpy(float)
    is_battery = units["max_mwh"].notna().to_numpy()
    parts = []
    for direction, sign in (("up", 1), ("down", -1)):
        spread = random.uniform(3, 12, len(units)) * np.where(is_battery, 0.1, 1.0)
        steps = {
            "unit": units.index.repeat(len(STEP_SHARES)),
            "direction": direction,
            "quantity_mw": np.ceil(np.outer(range_mw, STEP_SHARES)).ravel(),
            "cost": (sign * MARKET_PRICE + np.outer(spread, STEP_SPREADS)).round(2).ravel(),
        }
        parts.append(pd.DataFrame(steps))
    return pd.concat(parts, ignore_index=True).assign(time=pd.Series(dtype="datetime64[ns, UTC]"))
