"""Loads and available outputs that miss their forecast.

In real time a unit gives the lesser of its setpoint and what is available. In each island the participating units
share that shortfall and the load's error. A curtailed unit has less to lose, so this error depends on the dispatch.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Annotated

import numpy as np
import scipy.sparse as sp

from tcr.arrays import Floats, Ints
from tcr.limits.errors.source import OperatingPoint, of_state
from tcr.limits.rows import RowTerms
from tcr.limits.span import SpanLimits
from tcr.limits.topology import Topology
from tcr.model import participation
from tcr.model.belief import Belief, ForecastSamples

# Buses and units whose sensitivities are solved for at once, which bounds the memory that takes.
SOLVED_AT_ONCE = 256


@dataclass(frozen=True, eq=False)
class Deficits:
    """The MW that one hour lacks: each sampled bus's extra load, and then each sampled unit's shortfall."""

    samples: ForecastSamples
    mw: Annotated[Floats, "n_forecast n_sample"]
    sensitivities: Annotated[Floats, "n_state n_forecast"]


class ForecastErrors:
    def __init__(self, belief: Belief) -> None:
        assert belief.forecasts is not None
        self._draw = belief.forecasts

    @staticmethod
    def applies(belief: Belief) -> bool:
        return belief.forecasts is not None

    def bound(self, point: OperatingPoint) -> Floats:
        """The error if every forecast missed by its most at once, each in the direction that hurts."""
        sizes = []
        for place in range(len(point.hours)):
            deficits = self._deficits(point, place)
            largest_mw = np.maximum(deficits.mw.max(axis=1), -deficits.mw.min(axis=1))
            sizes.append(abs(deficits.sensitivities) @ largest_mw)
        return point.bound_by_limit(np.array(sizes))

    def add(self, errors: Floats, point: OperatingPoint, rows: RowTerms, place: Ints) -> None:
        for hour in np.unique(place).tolist():
            own = slice(*np.searchsorted(place, [hour, hour + 1]))
            deficits = self._deficits(point, hour)
            errors[own] += of_state(rows[own], deficits.sensitivities) @ deficits.mw

    def contributions(
        self, point: OperatingPoint, rows: RowTerms, place: int, price: Floats, risk: float
    ) -> tuple[Annotated[Floats, "n_bus"], Annotated[Floats, "n_unit"]]:
        """What each forecast adds to these rows' worst samples, weighted by the rows' prices."""
        deficits, network = self._deficits(point, place), point.part.topology.network
        sensitivities = of_state(rows, deficits.sensitivities)
        errors = sensitivities @ deficits.mw
        is_worst = errors >= np.quantile(errors, 1 - risk, axis=1, keepdims=True)
        mean_mw = (is_worst / is_worst.sum(axis=1, keepdims=True)) @ deficits.mw.T
        added = np.maximum(price @ (sensitivities * mean_mw), 0.0)

        samples = deficits.samples
        by_bus = np.zeros(len(network.buses))
        by_unit = np.zeros(len(network.units))
        by_bus[samples.buses], by_unit[samples.units] = np.split(added, [len(samples.buses)])
        return by_bus, by_unit

    def _samples(self, span: SpanLimits, hour: int) -> ForecastSamples:
        """One hour's samples, drawn once for the span."""
        if (self, hour) not in span.memo:
            schedule, n_unit = span.schedule, len(span.grid.network.units)
            available_mw = schedule.upper[hour, :n_unit]
            span.memo[self, hour] = self._draw(schedule.times[hour], schedule.load_mw[hour], available_mw)
        return span.memo[self, hour]

    def _deficits(self, point: OperatingPoint, place: int) -> Deficits:
        if (self, place) in point.memo:
            return point.memo[self, place]
        span, topology, hour = point.span, point.part.topology, int(point.hours[place])
        samples = self._samples(span, hour)
        setpoint_mw = span.schedule.candidate[hour, samples.units] + point.moves[place, samples.units]
        shortfall_mw = np.maximum(setpoint_mw.astype(np.float32)[:, None] - samples.available_mw, 0)
        deficit_mw = np.concatenate([samples.extra_load_mw, shortfall_mw], dtype=np.float32)

        weights = participation.weights(point.part.networks[hour].units) * ~span.rows.blocked[hour]
        key = self, samples.buses.tobytes(), samples.units.tobytes(), weights.tobytes()
        if key not in topology.memo:
            topology.memo[key] = _sensitivities(topology, samples.buses, samples.units, weights)
        point.memo[self, place] = Deficits(samples, deficit_mw, topology.memo[key])
        return point.memo[self, place]


def _sensitivities(
    topology: Topology, buses: Ints, units: Ints, weights: Annotated[Floats, "n_unit"]
) -> Annotated[Floats, "n_state n_forecast"]:
    """The state's change when one MW is lacking at each of `buses` and then of `units`, and is made up."""
    network, n_forecast = topology.network, len(buses) + len(units)
    of_loads, of_units = np.split(np.arange(n_forecast), [len(buses)])
    load_mw = sp.csr_array((np.ones(len(buses)), (of_loads, buses)), (n_forecast, len(network.buses)))
    lost_mw = sp.csr_array((np.ones(len(units)), (of_units, units)), (n_forecast, len(network.units)))
    island = network.island[np.r_[buses, network.unit_index[units]]]
    unit_island = network.island[network.unit_index]

    # With no unit to take a share, or where a substation supplies the island, its reference bus makes it all up.
    weights = weights * np.isin(unit_island, topology.islands)
    island_weight = np.bincount(unit_island, weights)[unit_island]
    share = np.divide(weights, island_weight, out=np.zeros(len(weights)), where=island_weight > 0)

    blocks = []
    for first in range(0, max(n_forecast, 1), SOLVED_AT_ONCE):
        some = slice(first, first + SOLVED_AT_ONCE)
        extra_load_mw = load_mw[some].toarray()
        made_up_mw = (island[some, None] == unit_island) * share
        unit_mw = made_up_mw - lost_mw[some].toarray()
        injection_mw = unit_mw @ topology.at_buses - extra_load_mw
        change = topology.model.injected(injection_mw, -extra_load_mw * network.mvar_per_mw, unit_mw)
        blocks.append(change.T.astype(np.float32))
    return np.concatenate(blocks, axis=1)
