"""The model's errors under AC physics, through each hour's intact flow.

On the intact grid that is all that wrong parameters, shunts, held voltages and regulators do. After an outage it is
what the DC model does not see of them: a line has its own errors, and its LODF of each lost line's.
"""

from __future__ import annotations

from typing import Annotated
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse as sp

from tcr.arrays import Floats, Ints
from tcr.limits.errors.source import SAFETY, OperatingPoint
from tcr.limits.layout import INTACT
from tcr.limits.rows import RowTerms
from tcr.model.belief import Belief
from tcr.model.network import Network
from tcr.model.regulators import Regulators, with_declared
from tcr.physics.sampled import Largest, SampledFlow, causes_of

# An hour's own errors, such as the regulators' moves, have no long tails, so this many samples show how far they go.
FEW_SAMPLES = 64


class AcErrors:
    def __init__(self, belief: Belief) -> None:
        assert belief.samples is not None
        self._samples = belief.samples
        self._causes = causes_of(belief.samples)
        self._regulators: WeakKeyDictionary[Network, Regulators | None] = WeakKeyDictionary()

    @staticmethod
    def applies(belief: Belief) -> bool:
        return belief.samples is not None

    def bound(self, point: OperatingPoint) -> Floats:
        if not self._has_errors(point):
            return np.zeros((1, 1))
        model, layout = point.model, point.span.grid.layout
        largest = self._largest(point)
        size = np.zeros((1, model.n_state))
        size[0, model.entries["flow_mw"]] = largest.power_mva
        if (voltages := model.entries.get("voltage_pu")) is not None:
            size[0, voltages] = model.slope("voltage_pu", point.largest_state[voltages]) * largest.voltage_pu

        # A current that is near its limit rises by that limit's share of a fall in voltage.
        limit = abs(layout.by_side(point.span.limit[point.hours])).max(axis=1)
        is_rated = np.zeros(layout.n_one_side, bool)
        for own in layout.stages.values():
            is_rated[own] = layout.rated_line >= 0
        by_voltage = np.where(is_rated & np.isfinite(limit), limit, 0.0) * largest.voltage_pu.max()
        return SAFETY * (point.bound_by_limit(size) + by_voltage)

    def add(self, errors: Floats, point: OperatingPoint, rows: RowTerms, place: Ints) -> None:
        if not self._has_errors(point):
            return
        limit = point.span.grid.case.limit
        line = rows.index.rated_line
        is_loading = (line >= 0) & (limit != "mw")
        is_intact = rows.index.contingency == INTACT
        weights = {quantity: _weights(point, quantity, rows, place) for quantity in point.model.entries}
        for hour in np.unique(place).tolist():
            sampled = self._sampled_flow(point, hour)
            in_hour = place == hour
            if len(own := np.flatnonzero(in_hour & is_intact & is_loading)):
                errors[own] += sampled.loading_errors(limit, line[own])
            if len(own := np.flatnonzero(in_hour & is_intact & ~is_loading)):
                for quantity, by_element in weights.items():
                    errors[own] += sampled.summed(quantity, by_element[own])
            if len(own := np.flatnonzero(in_hour & ~is_intact & is_loading)):
                lodf = _lodf(rows[own], point.model.n_line)
                errors[own] += sampled.loading_errors_after(limit, line[own], lodf, _flow_mw(point, rows[own], hour))
            if len(own := np.flatnonzero(in_hour & ~is_intact & ~is_loading)):
                errors[own] += sampled.flow_errors_after(weights["flow_mw"][own])

    def _has_errors(self, point: OperatingPoint) -> bool:
        return point.part.ac is not None and (bool(self._causes) or self._has_hourly_errors(point))

    def _has_hourly_errors(self, point: OperatingPoint) -> bool:
        if self._regulators_of(point) is not None:
            return True
        return point.span.grid.case.settings.reactive_limits and bool(np.any(point.ac_flow.beyond_limit))

    def _regulators_of(self, point: OperatingPoint) -> Regulators | None:
        assert point.part.ac is not None
        network = point.part.ac.flows.network
        if network not in self._regulators:
            self._regulators[network] = with_declared(self._samples.regulators, network, self._samples.count)
        return self._regulators[network]

    def _sampled_flow(self, point: OperatingPoint, place: int) -> SampledFlow:
        if (self, place) not in point.memo:
            is_supply_given = ~np.isnan(point.span.schedule.supply_pu[point.hours[place]])
            regulators, n_sample = self._regulators_of(point), self._samples.count
            slopes = point.ac_slopes(place)
            point.memo[self, place] = SampledFlow(slopes, self._causes, regulators, n_sample, is_supply_given)
        return point.memo[self, place]

    def _largest(self, point: OperatingPoint) -> Largest:
        """The fixed errors as they act in the topology's first hour, and the own errors of each of these."""
        n_sample, memo = self._samples.count, point.part.topology.memo
        if self not in memo:
            none_given = np.zeros(point.model.n_bus, bool)
            memo[self] = SampledFlow(point.ac_slopes(0), self._causes, None, n_sample, none_given).largest
        power_mva, voltage_pu = fixed = memo[self]
        for place in range(len(point.hours)) if self._has_hourly_errors(point) else ():
            sampled = self._sampled_flow(point, place)
            moved = sampled.largest_of(sampled.hourly_causes(), min(FEW_SAMPLES, n_sample))
            power_mva = np.maximum(power_mva, fixed.power_mva + moved.power_mva)
            voltage_pu = np.maximum(voltage_pu, fixed.voltage_pu + moved.voltage_pu)
        return Largest(power_mva, voltage_pu)


def _weights(
    point: OperatingPoint, quantity: str, rows: RowTerms, place: Ints
) -> Annotated[sp.csr_array, "n_row n_element"]:
    """What one MW or pu more of a quantity at each line or bus adds to each row."""
    own = point.model.entries[quantity]
    weights = sp.csr_array((len(place), own.stop - own.start))
    for which, elements, weight in point.terms_on(quantity, rows, place):
        weights = weights + sp.csr_array((weight, (which, elements)), shape=weights.shape)
    return weights


def _lodf(rows: RowTerms, n_line: int) -> Annotated[sp.csr_array, "n_row n_line"]:
    """The share of each lost line's flow that these rows' rated lines take on, beside their own."""
    row, term = np.nonzero((rows.entry < n_line) & (rows.weight != 0))
    unsigned = rows.weight[row, term] * rows.index.side[row]
    every_row = np.arange(len(rows.entry))
    cells = np.concatenate([row, every_row]), np.concatenate([rows.entry[row, term], rows.index.rated_line])
    less_own = np.concatenate([unsigned, np.full(len(every_row), -1.0)])
    lodf = sp.csr_array((less_own, cells), shape=(len(every_row), n_line))
    lodf.eliminate_zeros()
    return lodf


def _flow_mw(point: OperatingPoint, rows: RowTerms, place: int) -> Annotated[Floats, "n_row"]:
    """The signed MW of rows after an outage and any curative moves, by the linear model."""
    index = rows.index
    state = point.state[[place]]
    terms_mw = state[0, rows.entry] * rows.weight
    for contingency in point.curative.keys() & set(index.contingency[index.after_moves].tolist()):
        own = (index.contingency == contingency) & index.after_moves
        moved = point.part.rows.with_curative(state, point.curative[contingency][[place]])
        terms_mw[own] = moved[0, rows.entry[own]] * rows.weight[own]
    return index.side * terms_mw.sum(axis=1)
