"""Load above its forecast, and output short of its setpoint. The island's participating units make up for both.

The causes are the buses' loads and then the units' outputs.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Annotated

import numpy as np

from tcr.arrays import Floats, Ints
from tcr.model import participation
from tcr.verifier.errors.source import ErrorTerm, ExposedRows, HourSamples, largest_size
from tcr.verifier.grids.grid import Grid, Sensitivities
from tcr.verifier.grouping import groups, sum_by
from tcr.verifier.security import VariantFlows

# Its samples are drawn for each hour.
READS = ()


def terms(rows: ExposedRows) -> Iterator[ErrorTerm]:
    known, flows = rows.known, rows.flows
    if not known.forecasts:
        return
    by_cause = by_missing_mw(rows.grid, rows.sensitivities)
    largest_mw = np.zeros((len(flows.hours), by_cause.shape[1]))
    for hour in np.unique(rows.hour).tolist():
        causes, size_mw = _largest_missing_mw(known, flows, hour)
        largest_mw[hour, causes] = size_mw
    largest: Annotated[Floats, "n_hour n_distinct_limit"] = largest_mw @ abs(by_cause).T

    def samples(chosen: Ints) -> Floats:
        errors = np.zeros((len(chosen), known.samples.count), np.float32)
        for hour, own in groups(rows.hour[chosen]):
            causes, samples_mw = missing_mw(known, flows, hour)
            sensitivity = rows.signed(by_cause, chosen[own])[:, causes]
            errors[own] = sensitivity.astype(np.float32) @ samples_mw
        return errors

    yield ErrorTerm(largest[rows.hour, rows.limit_of_row], samples)


def by_missing_mw(grid: Grid, sensitivities: Sensitivities) -> Annotated[Floats, "n_sum n_cause"]:
    """The change when one MW goes missing."""
    network = grid.intact
    is_supplied = grid.is_supplied(network)
    unit_island = network.island[network.unit_index]
    weight = participation.weights(network.units) * ~is_supplied[unit_island]
    island_weight = sum_by(unit_island, weight)[unit_island]
    share = np.divide(weight, island_weight, out=np.zeros(len(weight)), where=island_weight > 0)

    by_unit = sensitivities.by_mw[:, network.unit_index] + sensitivities.by_lost_unit
    by_pickup = sum_by(unit_island, by_unit * share, len(is_supplied))
    by_load = sensitivities.by_mw + sensitivities.by_mvar * network.mvar_per_mw
    return np.hstack([by_pickup[:, network.island] - by_load, by_pickup[:, unit_island] - by_unit])


def missing_mw(
    known: HourSamples, flows: VariantFlows, hour: int
) -> tuple[Annotated[Ints, "n_uncertain"], Annotated[Floats, "n_uncertain n_sample"]]:
    """The causes that are uncertain in one of the network's hours, and their samples."""
    drawn = known.forecasts[flows.hours[hour]]
    setpoint_mw = flows.operation.unit_mw[hour, drawn.units]
    short_mw = np.maximum(setpoint_mw[:, None] - drawn.available_mw, 0.0)
    causes = np.concatenate([drawn.buses, known.task.n_bus + drawn.units])
    return causes, np.vstack([drawn.extra_load_mw, short_mw], dtype=np.float32)


def _largest_missing_mw(known: HourSamples, flows: VariantFlows, hour: int) -> tuple[Ints, Floats]:
    """The same causes with their largest sizes, without forming the samples."""
    key = flows.hours[hour]
    drawn = known.forecasts[key]
    extra_load_mw = known.once(("extra load", key), lambda: largest_size(drawn.extra_load_mw))
    least_available_mw = known.once(("least available", key), lambda: drawn.available_mw.min(axis=1))
    short_mw = np.maximum(flows.operation.unit_mw[hour, drawn.units] - least_available_mw, 0.0)
    causes = np.concatenate([drawn.buses, known.task.n_bus + drawn.units])
    return causes, np.concatenate([extra_load_mw, short_mw])
