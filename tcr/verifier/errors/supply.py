"""The voltage that a reference bus holds under the linear model, in the hours for which the study gives none."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Annotated

import numpy as np

from tcr.arrays import Bools, Floats
from tcr.verifier.errors.source import ErrorTerm, ExposedRows

READS = ("supply_pu",)


def terms(rows: ExposedRows) -> Iterator[ErrorTerm]:
    all_errors_pu = rows.known.samples.supply_pu
    if all_errors_pu is None or rows.has_ac_sensitivities:
        return
    largest_pu = rows.known.largest("supply_pu", all_errors_pu)
    buses = np.flatnonzero(largest_pu)
    if not len(buses):
        return
    errors_pu: Annotated[Floats, "n_supply n_sample"] = all_errors_pu[buses]
    is_unknown: Annotated[Bools, "n_hour n_supply"] = np.isnan(rows.flows.operation.supply_pu[:, buses])

    by_supply_pu = rows.grid.by_supply_pu(rows.situation.weights(rows.limits), buses)
    sensitivity = rows.signed(by_supply_pu) * is_unknown[rows.hour]
    yield ErrorTerm.linear(sensitivity, errors_pu, largest_pu[buses])
