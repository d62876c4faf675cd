"""A true rating that falls short of the calibrated one. After an outage the shortfall grows with the limit."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from tcr.arrays import Floats, Ints
from tcr.verifier.errors.source import ErrorTerm, ExposedRows

# Its samples come with each hour's ratings.
READS = ()


def terms(rows: ExposedRows) -> Iterator[ErrorTerm]:
    task, bounds = rows.task, rows.known.bounds
    shortfalls, largest_mw = bounds.ratings.hourly.shortfalls, bounds.ratings.hourly.largest_shortfall_mw
    if shortfalls is None or largest_mw is None:
        return
    hour = rows.flows.hours[rows.hour] - bounds.hours.start
    line = task.limits.rated_line[rows.limit]
    ratio = np.where(line >= 0, bounds.ratings.ratio[rows.stage, hour, line], 0.0)
    largest = ratio * largest_mw[hour, line]

    def samples(chosen: Ints) -> Floats:
        errors = np.zeros((len(chosen), rows.known.samples.count), np.float32)
        is_uncertain = largest[chosen] != 0
        if is_uncertain.any():
            own = chosen[is_uncertain]
            cells, cell_of_row = np.unique(hour[own] * task.n_line + line[own], return_inverse=True)
            shortfall_mw = shortfalls(*np.divmod(cells, task.n_line))
            errors[is_uncertain] = ratio[own, None] * shortfall_mw[cell_of_row]
        return errors

    yield ErrorTerm(largest, samples)
