"""The voltage that a reference bus holds, in the hours for which the study gives none."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Annotated

import numpy as np

from tcr.arrays import Bools, Floats, Ints
from tcr.physics.slopes import AcSlopes
from tcr.verifier.errors.ac import on_ac_flow
from tcr.verifier.errors.source import ErrorTerm, ExposedRows

READS = ("supply_pu",)


def terms(rows: ExposedRows) -> Iterator[ErrorTerm]:
    all_errors_pu = rows.known.samples.supply_pu
    if all_errors_pu is None:
        return
    largest_pu = rows.known.largest("supply_pu", all_errors_pu)
    buses = np.flatnonzero(largest_pu)
    if not len(buses):
        return
    errors_pu: Annotated[Floats, "n_supply n_sample"] = all_errors_pu[buses]
    is_unknown: Annotated[Bools, "n_hour n_supply"] = np.isnan(rows.flows.operation.supply_pu[:, buses])

    def ac_errors(slopes: AcSlopes, hour: int, quantity: str, elements: Ints) -> Floats:
        sensitivity = slopes.by_supply(quantity, elements)[:, buses] * is_unknown[hour]
        return sensitivity.astype(np.float32) @ errors_pu

    if rows.has_ac_sensitivities:
        yield on_ac_flow(rows, ac_errors)
        return
    by_supply_pu = rows.grid.by_supply_pu(rows.situation.weights(rows.limits), buses)
    sensitivity = rows.signed(by_supply_pu) * is_unknown[rows.hour]
    yield ErrorTerm.linear(sensitivity, errors_pu, largest_pu[buses])
