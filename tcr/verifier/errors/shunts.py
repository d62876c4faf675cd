"""Wrong shunts under the linear model, which takes their Mvar at 1 pu."""

from __future__ import annotations

from collections.abc import Iterator

from tcr.verifier.errors.source import ErrorTerm, ExposedRows

READS = ("shunt_mvar",)


def terms(rows: ExposedRows) -> Iterator[ErrorTerm]:
    errors_mvar = rows.known.samples.shunt_mvar
    if errors_mvar is None or rows.has_ac_sensitivities or not rows.grid.has_voltages:
        return
    largest_mvar = rows.known.largest("shunt_mvar", errors_mvar)
    yield ErrorTerm.linear(rows.signed(rows.sensitivities.by_mvar), errors_mvar, largest_mvar)
