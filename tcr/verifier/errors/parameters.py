"""Wrong line parameters. To first order, each acts as a source in series with its line."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Annotated

import numpy as np

from tcr.arrays import Floats, Ints
from tcr.physics.slopes import AcSlopes
from tcr.verifier.errors.ac import on_ac_flow
from tcr.verifier.errors.source import ErrorTerm, ExposedRows

READS = ("parameters",)
# Version 1 sampled one column for each model.
_VERSION_1_COLUMN = {"dc": "x_pu", "lindistflow": "r_pu"}


def terms(rows: ExposedRows) -> Iterator[ErrorTerm]:
    task, by_column = rows.task, rows.known.samples.parameters
    if task.version == 1:
        sampled = _VERSION_1_COLUMN[task.case.model]
        by_column = {column: samples for column, samples in by_column.items() if column == sampled}
    if not by_column:
        return
    if rows.has_ac_sensitivities:
        yield _on_ac_flow(rows, by_column)
        return
    for column, relative_errors in by_column.items():
        source = rows.grid.series_source(column, rows.state)
        if source is not None:
            yield _on_linear_model(rows, column, np.nan_to_num(source), relative_errors)


def _on_linear_model(
    rows: ExposedRows,
    column: str,
    source: Annotated[Floats, "n_hour n_line"],
    relative_errors: Annotated[Floats, "n_line n_sample"],
) -> ErrorTerm:
    """A relative error e of line k moves a row by by_series[k] · source[k] · e."""
    by_series = rows.sensitivities.by_series
    largest_source = abs(source) * rows.known.largest(column, relative_errors)
    largest: Annotated[Floats, "n_hour n_distinct_limit"] = largest_source @ abs(by_series).T

    def samples(chosen: Ints) -> Floats:
        by_relative_error = rows.signed(by_series, chosen) * source[rows.hour[chosen]]
        return by_relative_error.astype(np.float32) @ relative_errors

    return ErrorTerm(largest[rows.hour, rows.limit_of_row], samples)


def _on_ac_flow(rows: ExposedRows, by_column: dict[str, Annotated[Floats, "n_line n_sample"]]) -> ErrorTerm:
    def errors_of(slopes: AcSlopes, hour: int, quantity: str, elements: Ints) -> Floats:
        errors = np.zeros((len(elements), rows.known.samples.count), np.float32)
        for column, relative_errors in by_column.items():
            sensitivity = slopes.by_parameter(quantity, elements, column)
            errors += sensitivity.astype(np.float32) @ relative_errors
        return errors

    return on_ac_flow(rows, errors_of)
