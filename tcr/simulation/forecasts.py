"""RTS-GMLC's day-ahead dispatch meets its own real-time series. The errors are the test system's, not ours."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import pandas as pd

from tcr.arrays import Floats
from tcr.model.network import Network
from tcr.model.study import Study
from tcr.simulation import rts
from tcr.simulation.faults import wrong_reactances
from tcr.simulation.hours import with_test_hours
from tcr.simulation.meters import Meters, flow_meters, read_meters
from tcr.simulation.operation import Operation, merit_order
from tcr.simulation.scenario import Scenario, Simulation

HISTORY_DAYS, SEASON_DAYS = 60, 14
# The year holds this many seasons after the first history.
SEASONS = 21
# Seeds from here on take the odd seasons, which the method was not developed on. Lower seeds take the even ones.
FRESH_SEEDS = 1000
REAL_TIME_STEPS_AN_HOUR = 12
REAL_TIME_PROFILES = ("PV/REAL_TIME_pv", "RTPV/REAL_TIME_rtpv", "WIND/REAL_TIME_wind")
# Units that burn fuel follow the imbalance, each in proportion to its size.
PARTICIPATING = "_CC_|_CT_|_STEAM_"


@dataclass(frozen=True, eq=False)
class Year:
    """RTS-GMLC's year as forecast and dispatched a day ahead, and as it came. `real.p_mw` is a fresh merit order.

    `variable` holds the ids of the wind and solar units. The others are always available as forecast.
    """

    network: Network
    ahead: Operation
    real: Operation
    variable: pd.Index

    def series(self, operation: Operation) -> list[Meters]:
        """The loads and the availability of some hours of `ahead` or `real`."""
        buses, units = self.network.buses.index, self.network.units.index
        loaded = (self.ahead.load_mw != 0).any(axis=0)
        return [
            Meters("load_mw", buses[loaded], operation.load_mw[:, loaded]),
            Meters("available_mw", self.variable, operation.p_max_mw[:, units.get_indexer(self.variable)]),
        ]

    def table(self, operation: Operation) -> pd.DataFrame:
        """`series` as `time`, `kind`, `id` and `value`: the form of both forecasts and measurements."""
        return read_meters(operation.times, self.series(operation), Scenario(field=True))


def simulate_forecasts(scenario: Scenario) -> Simulation:
    """Hours of one fortnight, which the seed picks, after 60 days of forecasts and of what came.

    Lines are metered over the scenario's `history_hours`. The model is sound unless the scenario asks for faults.
    Every hour may be tested, stressed or not, since a forecast's error can break a limit that the candidate keeps.
    """
    year, first = rts_year(), 24 * first_day(scenario.seed)
    past = np.s_[first - 24 * HISTORY_DAYS : first]
    metered = year.real.take(np.s_[max(first - scenario.history_hours, 0) : first])
    truth = wrong_reactances(year.network, metered, scenario, scenario.faults or 0)
    of_lines = read_meters(metered.times, flow_meters(year.network, truth, metered), scenario)
    measurements = pd.concat([of_lines, year.table(year.real.take(past))], ignore_index=True)
    study = Study(
        year.network,
        pd.DataFrame(),
        measurements=measurements.astype({"kind": "category", "id": "category"}),
        forecasts=year.table(year.ahead.take(past)),
        name=f"forecast-{scenario.variant}",
        physics=truth.physics,
    )
    stated = {"limit": truth.limit, "losses": "participation" if truth.physics == "ac" else "either"}
    study = replace(study, settings=study.settings.model_copy(update=stated))

    hours = first + np.sort(scenario.random("hours").permutation(24 * SEASON_DAYS)[: scenario.test_hours])
    truth = replace(truth, actuals=year.table(year.real.take(hours)))
    return with_test_hours(study, truth, year.ahead.take(hours), len(hours), rts.CREDIT)


def first_day(seed: int) -> int:
    """The day of the year, from 0, on which a seed's season begins. Seeds in a row lie far apart in the year."""
    fresh = seed >= FRESH_SEEDS
    seasons = range(int(fresh), SEASONS, 2)
    return HISTORY_DAYS + SEASON_DAYS * seasons[3 * (seed - fresh * FRESH_SEEDS) % len(seasons)]


@cache
def rts_year() -> Year:
    network, ahead = rts.rts_network(), rts.rts_operation("UTC")
    units = network.units
    participation = units["p_max_mw"].where(units.index.str.contains(PARTICIPATING), 0.0)
    network = replace(network, units=units.assign(participation=participation))

    profiles = pd.concat(map(_hourly, REAL_TIME_PROFILES), axis=1)
    variable = units.index[units.index.isin(profiles.columns)]
    available_mw = profiles.reindex(columns=units.index).to_numpy(float).round(2)
    available_mw = np.where(np.isnan(available_mw), ahead.p_max_mw, available_mw)
    load_mw = _bus_loads(network, _hourly("Load/REAL_TIME_regional_Load"))
    cost = np.broadcast_to(units["cost_up"].to_numpy(float), available_mw.shape)
    p_mw = merit_order(cost, np.zeros(len(units)), available_mw, load_mw.sum(axis=1))
    real = replace(ahead, p_mw=p_mw, p_max_mw=available_mw, load_mw=load_mw, load_mvar=load_mw * network.mvar_per_mw)
    return Year(network, ahead, real, variable)


def _hourly(name: str) -> pd.DataFrame:
    """The hourly means of a five-minute profile."""
    profile = pd.read_csv(rts.rts_path(f"timeseries_data_files/{name}.csv"), engine="pyarrow")
    profile = profile.drop(columns=["Year", "Month", "Day", "Period"])
    return profile.groupby(np.arange(len(profile)) // REAL_TIME_STEPS_AN_HOUR).mean()


def _bus_loads(network: Network, regional_mw: pd.DataFrame) -> Floats:
    """Each region's load, shared among its buses as in the network. A bus's id begins with its region's number."""
    own_mw = network.buses["load_mw"]
    region = own_mw.index.str[0]
    share = own_mw / own_mw.groupby(region).transform("sum")
    return (regional_mw[region].to_numpy(float) * share.to_numpy()).round(2)
