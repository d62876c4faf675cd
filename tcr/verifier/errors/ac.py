"""The model's errors under AC physics, through each hour's intact flow.

On the intact grid that is all that wrong parameters, shunts, held voltages and regulators do. After an outage it is
what the DC model does not see of them: a line has its own errors, and its LODF of each lost line's.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Annotated

import numpy as np
import scipy.sparse as sp

from tcr.arrays import Floats, Ints
from tcr.model.regulators import with_declared
from tcr.physics.sampled import SampledFlow, causes_of
from tcr.physics.slopes import AcSlopes
from tcr.verifier.axes import INTACT
from tcr.verifier.errors.source import ErrorTerm, ExposedRows
from tcr.verifier.grouping import groups
from tcr.verifier.situation import scaled_rows

# Only an AC flow has the voltages that regulators answer to.
READS = ("regulators",)


def terms(rows: ExposedRows) -> Iterator[ErrorTerm]:
    flows, known, task = rows.flows, rows.known, rows.task
    if flows.ac is None or task.version == 1 or (task.case.early_balance and rows.stage != INTACT):
        return
    samples, network = known.samples, flows.intact.grid.intact
    causes = known.once("causes", lambda: causes_of(samples))
    regulators = known.once(("regulators", network), lambda: with_declared(samples.regulators, network, samples.count))
    ac = flows.ac
    if not causes and regulators is None and not np.any(ac.solved.beyond_limit):
        return

    def sampled_flow(hour: int) -> SampledFlow:
        is_supply_given = ~np.isnan(flows.operation.supply_pu[hour])
        return SampledFlow(AcSlopes(ac.flow, ac.solved, hour), causes, regulators, samples.count, is_supply_given)

    by_hour = {}
    for hour in np.unique(rows.hour).tolist():
        by_hour[hour] = known.once(("sampled flow", flows, hour), partial(sampled_flow, hour))
    errors = _AcErrors(rows, by_hour)
    yield ErrorTerm(errors.largest(), errors.samples)


class _AcErrors:
    """A rating on current or MVA follows that quantity alone. Any other row is a sum of MW and voltages."""

    def __init__(self, rows: ExposedRows, by_hour: dict[int, SampledFlow]) -> None:
        task, limits = rows.task, rows.task.limits
        self._rows, self._by_hour, self._limit = rows, by_hour, task.case.limit
        self._is_intact = rows.stage == INTACT
        self._is_loading = limits.is_loading[rows.limit] & (self._limit != "mw")
        self._line = limits.rated_line[rows.limit]
        self._scale = rows.situation.scale[rows.limit]
        self._flow_mw = self._scale * rows.state.value[rows.hour, self._line]

        self._lodf: Annotated[sp.csr_array, "n_row n_line"] = sp.csr_array((len(rows), task.n_line))
        if len(lost := rows.grid.outage.lines):
            lost_lines = sp.eye_array(task.n_line, format="csr")[lost]
            self._lodf = sp.csr_array(rows.sensitivities.by_lost_line[rows.limit_of_row]) @ lost_lines
        own_weights = rows.by_flow_mw @ sp.diags_array(rows.grid.share_left)
        self._by_mw: Annotated[sp.csr_array, "n_row n_line"] = own_weights + scaled_rows(self._lodf, rows.side)

    def largest(self) -> Annotated[Floats, "n_row"]:
        rows = self._rows
        largest = np.zeros(len(rows))
        for hour, own in groups(rows.hour):
            sampled = self._by_hour[hour]
            largest[own] = abs(self._by_mw[own]) @ sampled.largest.power_mva
            if rows.grid.has_voltages:
                largest[own] += abs(rows.by_voltage_pu[own]) @ sampled.largest.voltage_pu
            rated = own[self._is_loading[own]]
            mva = abs(self._flow_mw[rated]) + abs(self._by_mw[rated]) @ sampled.largest_mvar
            largest[rated] = sampled.largest_loading_error(self._line[rated], mva, largest[rated])
        return largest

    def samples(self, chosen: Ints) -> Annotated[Floats, "n_chosen n_sample"]:
        errors = np.zeros((len(chosen), self._rows.known.samples.count), np.float32)
        for hour, own in groups(self._rows.hour[chosen]):
            is_loading = self._is_loading[chosen[own]]
            if len(rated := own[is_loading]):
                errors[rated] = self._of_loadings(self._by_hour[hour], chosen[rated])
            if len(summed := own[~is_loading]):
                errors[summed] = self._of_sums(self._by_hour[hour], chosen[summed])
        return errors

    def _of_loadings(self, sampled: SampledFlow, rows: Ints) -> Floats:
        lines = self._line[rows]
        if self._rows.task.case.early_balance:
            # An earlier release took the loading's own slope.
            return sampled.errors(self._limit, lines)
        if self._is_intact:
            return sampled.loading_errors(self._limit, lines)
        return sampled.loading_errors_after(self._limit, lines, self._lodf[rows], self._flow_mw[rows])

    def _of_sums(self, sampled: SampledFlow, rows: Ints) -> Floats:
        if not self._is_intact:
            return sampled.flow_errors_after(self._by_mw[rows])
        errors = sampled.summed("flow_mw", self._by_mw[rows])
        if self._rows.grid.has_voltages:
            errors += sampled.summed("voltage_pu", self._rows.by_voltage_pu[rows])
        return errors
