"""Takes an error of the model through the intact AC flow's own sensitivities, hour by hour."""

from __future__ import annotations

from collections.abc import Callable
from typing import Annotated

import numpy as np
import scipy.sparse as sp

from tcr.arrays import Floats, Ints
from tcr.physics.slopes import AcSlopes
from tcr.verifier.errors.source import ErrorTerm, ExposedRows, largest_size
from tcr.verifier.grids.ac import AcGrid
from tcr.verifier.grouping import groups
from tcr.verifier.situation import scaled_rows

# From an hour's sensitivities and its place, a quantity and some lines or buses: their errors by samples.
AcErrors = Callable[[AcSlopes, int, str, Ints], Annotated[Floats, "n_element n_sample"]]


def on_ac_flow(rows: ExposedRows, errors_of: AcErrors) -> ErrorTerm:
    power_flow, solved = rows.situation.power_flow, rows.state.ac
    assert isinstance(power_flow, AcGrid)
    assert solved is not None
    by_quantity = _weights_by_quantity(rows)
    errors = np.zeros((len(rows), rows.known.samples.count), np.float32)
    for hour, own in groups(rows.hour):
        slopes = AcSlopes(power_flow.flow, solved, hour)
        for quantity, all_weights in by_quantity.items():
            weights = all_weights[own]
            elements = np.unique(weights.indices[weights.data != 0])
            if len(elements):
                errors[own] += weights[:, elements] @ errors_of(slopes, hour, quantity, elements)
    return ErrorTerm(largest_size(errors), errors.__getitem__)


def _weights_by_quantity(rows: ExposedRows) -> dict[str, Annotated[sp.csr_array, "n_row n_element"]]:
    """A rating on current or MVA follows that quantity alone, and not the line's MW."""
    rated_quantity = rows.task.case.limit
    weights = {"flow_mw": rows.by_flow_mw}
    if rated_quantity != "mw":
        is_loading = rows.task.limits.is_loading[rows.limit]
        weights = {"flow_mw": scaled_rows(rows.by_flow_mw, ~is_loading), rated_quantity: rows.by_loading}
    if rows.grid.has_voltages:
        weights["voltage_pu"] = rows.by_voltage_pu
    return {quantity: each.astype(np.float32) for quantity, each in weights.items()}
