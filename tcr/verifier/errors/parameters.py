"""Wrong line parameters under the linear model. To first order, each acts as a source in series with its line."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Annotated

import numpy as np

from tcr.arrays import Floats, Ints
from tcr.verifier.errors.source import ErrorTerm, ExposedRows

READS = ("parameters", "shift_deg")
# Version 1 sampled one column for each model.
_VERSION_1_COLUMN = {"dc": "x_pu", "lindistflow": "r_pu"}


def terms(rows: ExposedRows) -> Iterator[ErrorTerm]:
    task, by_column = rows.task, rows.known.samples.parameters
    if task.version == 1:
        sampled = _VERSION_1_COLUMN[task.case.model]
        by_column = {column: samples for column, samples in by_column.items() if column == sampled}
    if rows.has_ac_sensitivities:
        return
    for column, relative_errors in by_column.items():
        source = rows.grid.series_source(column, rows.state)
        if source is not None:
            yield _on_linear_model(rows, column, np.nan_to_num(source), relative_errors)
    if (errors_deg := rows.known.samples.shift_deg) is not None:
        source = np.tile(rows.grid.series_source_per_deg, (len(rows.flows.hours), 1))
        yield _on_linear_model(rows, "shift_deg", source, errors_deg)


def _on_linear_model(
    rows: ExposedRows,
    column: str,
    source: Annotated[Floats, "n_hour n_line"],
    errors: Annotated[Floats, "n_line n_sample"],
) -> ErrorTerm:
    """An error e of line k moves a row by by_series[k] · source[k] · e."""
    by_series = rows.sensitivities.by_series
    largest_source = abs(source) * rows.known.largest(column, errors)
    largest: Annotated[Floats, "n_hour n_distinct_limit"] = largest_source @ abs(by_series).T

    def samples(chosen: Ints) -> Floats:
        by_error = rows.signed(by_series, chosen) * source[rows.hour[chosen]]
        return by_error.astype(np.float32) @ errors

    return ErrorTerm(largest[rows.hour, rows.limit_of_row], samples)
