"""Loads and available outputs that miss their forecast.

In real time a unit gives the lesser of its setpoint and what is available. In each island the participating units
share that shortfall and the load's error. A curtailed unit has less to lose, so this error depends on the dispatch.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from tcr.arrays import Bools, Floats, Ints
from tcr.limits.errors.source import Dispatch, add_state_errors
from tcr.limits.grid import Topology
from tcr.limits.span import SpanLimits
from tcr.limits.topology import Rows
from tcr.model import participation
from tcr.model.belief import Belief, ForecastSamples

# Buses and units whose slopes are solved for at once, which bounds the memory that takes.
SOLVED_AT_ONCE = 256


@dataclass(frozen=True, eq=False)
class Missing:
    """One hour's MW that go missing: each sampled bus's extra load, and then each sampled unit's shortfall.

    `mw` is those by samples, and `slopes` is the state's entries by those: the change for one MW.
    """

    samples: ForecastSamples
    mw: Floats
    slopes: Floats

    def errors(self, rows: Rows) -> Floats:
        """Rows by samples."""
        return self.row_slopes(rows) @ self.mw

    def row_slopes(self, rows: Rows) -> Floats:
        slopes = np.zeros((len(rows.source), len(self.mw)), np.float32)
        add_state_errors(slopes, rows, self.slopes)
        return slopes


class ForecastErrors:
    def __init__(self, belief: Belief) -> None:
        assert belief.forecasts is not None
        self._draw = belief.forecasts

    @staticmethod
    def applies(belief: Belief) -> bool:
        return belief.forecasts is not None

    def reach(self, dispatch: Dispatch) -> Floats:
        """The error if every forecast missed by its most at once, each in the direction that hurts."""
        hours = [self._missing(dispatch, place) for place in range(len(dispatch.hours))]
        largest_mw = [np.maximum(hour.mw.max(axis=1), -hour.mw.min(axis=1)) for hour in hours]
        sizes = [abs(hour.slopes) @ mw for hour, mw in zip(hours, largest_mw, strict=True)]
        return dispatch.by_limit(np.array(sizes))

    def add(self, errors: Floats, dispatch: Dispatch, rows: Rows, place: Ints) -> None:
        for hour in np.unique(place).tolist():
            own = slice(*np.searchsorted(place, [hour, hour + 1]))
            errors[own] += self._missing(dispatch, hour).errors(rows[own])

    def blame(self, dispatch: Dispatch, rows: Rows, place: int, price: Floats, risk: float) -> tuple[Floats, Floats]:
        """By bus and by unit: what each forecast adds to these rows' worst samples, weighted by the rows' prices."""
        missing, network = self._missing(dispatch, place), dispatch.part.topology.network
        errors = missing.errors(rows)
        worst = errors >= np.quantile(errors, 1 - risk, axis=1, keepdims=True)
        mean_mw = (worst / worst.sum(axis=1, keepdims=True)) @ missing.mw.T
        added = np.maximum(price @ (missing.row_slopes(rows) * mean_mw), 0.0)
        loads = len(missing.samples.buses)
        by_bus = np.zeros(len(network.buses))
        by_unit = np.zeros(len(network.units))
        by_bus[missing.samples.buses] = added[:loads]
        by_unit[missing.samples.units] = added[loads:]
        return by_bus, by_unit

    def samples(self, span: SpanLimits, hour: int) -> ForecastSamples:
        """One hour's samples, drawn once for the span."""
        if (self, hour) not in span.memo:
            schedule, units = span.schedule, len(span.grid.network.units)
            span.memo[self, hour] = self._draw(
                schedule.times[hour], schedule.load_mw[hour], schedule.upper[hour, :units]
            )
        return span.memo[self, hour]

    def _missing(self, dispatch: Dispatch, place: int) -> Missing:
        if (self, place) not in dispatch.memo:
            hour, topology = int(dispatch.hours[place]), dispatch.part.topology
            samples = self.samples(dispatch.span, hour)
            setpoint_mw = dispatch.span.schedule.candidate[hour, samples.units] + dispatch.moves[place, samples.units]
            shortfall_mw = np.maximum(setpoint_mw.astype(np.float32)[:, None] - samples.available_mw, 0)
            missing_mw = np.concatenate([samples.extra_load_mw, shortfall_mw], dtype=np.float32)
            schedule = dispatch.span.schedule[hour : hour + 1]
            blocked = participation.blocked(topology.network.units, schedule.lower, schedule.upper)[0]
            key = self, samples.buses.tobytes(), samples.units.tobytes(), blocked.tobytes()
            if key not in topology.memo:
                topology.memo[key] = _slopes(topology, samples.buses, samples.units, blocked)
            dispatch.memo[self, place] = Missing(samples, missing_mw, topology.memo[key])
        return dispatch.memo[self, place]


def _slopes(topology: Topology, buses: Ints, units: Ints, blocked: Bools) -> Floats:
    """The state's entries, by `buses` and then `units`: the change when one MW goes missing there and is made up."""
    network, count = topology.network, len(buses) + len(units)
    is_load = np.arange(count) < len(buses)
    load_mw = sp.csr_array((np.ones(len(buses)), (np.flatnonzero(is_load), buses)), (count, len(network.buses)))
    lost_mw = sp.csr_array((np.ones(len(units)), (np.flatnonzero(~is_load), units)), (count, len(network.units)))
    island = network.island[np.r_[buses, network.unit_index[units]]]
    unit_island, shares = network.island[network.unit_index], _shares(topology, blocked)

    slopes = []
    for first in range(0, max(count, 1), SOLVED_AT_ONCE):
        some = slice(first, first + SOLVED_AT_ONCE)
        extra_load_mw = load_mw[some].toarray()
        made_up_mw = (island[some, None] == unit_island) * shares
        unit_mw = made_up_mw - lost_mw[some].toarray()
        injection_mw = unit_mw @ topology.at_buses - extra_load_mw
        change = topology.model.injected(injection_mw, -extra_load_mw * network.mvar_per_mw, unit_mw)
        slopes.append(change.T.astype(np.float32))
    return np.concatenate(slopes, axis=1)


def _shares(topology: Topology, blocked: Bools) -> Floats:
    """Each unit's share of its island's imbalance. With none, or on a supplied feeder, the reference has it."""
    island = topology.network.island[topology.network.unit_index]
    weight = participation.weights(topology.network.units) * ~blocked * np.isin(island, topology.islands)
    total = np.bincount(island, weight)[island]
    return np.divide(weight, total, out=np.zeros(len(weight)), where=total > 0)
