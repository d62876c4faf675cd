"""What no parameter explains: each line's own misfit, its share of each lost line's, and each bus's."""

from __future__ import annotations

from collections.abc import Iterator

import scipy.sparse as sp

from tcr.arrays import Floats, Ints
from tcr.verifier.errors.source import ErrorTerm, ExposedRows

READS = ("misfit.flow_mw", "misfit.loading", "misfit.voltage_pu")


def terms(rows: ExposedRows) -> Iterator[ErrorTerm]:
    misfit, grid = rows.known.samples.misfit, rows.grid

    def term(name: str, sensitivity: Floats | sp.csr_array, elements: Ints | slice = slice(None)) -> ErrorTerm:
        largest = rows.known.largest(name, misfit[name])
        return ErrorTerm.linear(sensitivity, misfit[name][elements], largest[elements])

    if "flow_mw" in misfit:
        yield term("flow_mw", rows.by_flow_mw @ sp.diags_array(grid.share_left))
        if len(lost := grid.outage.lines):
            yield term("flow_mw", rows.signed(rows.sensitivities.by_lost_line), lost)
    if "loading" in misfit and rows.task.case.limit != "mw":
        yield term("loading", rows.by_loading)
    if "voltage_pu" in misfit and grid.has_voltages:
        yield term("voltage_pu", rows.by_voltage_pu)
