"""The reference bus may take the losses that the model shares. In every sample a row has the worse of the two."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from tcr.arrays import Floats, Ints
from tcr.model import participation
from tcr.verifier.errors.source import ErrorTerm, ExposedRows

# It is the same in every sample.
READS = ()


def terms(rows: ExposedRows) -> Iterator[ErrorTerm]:
    flows, grid = rows.flows, rows.grid
    if flows.ac is None or not participation.losses_in_doubt(rows.task.case):
        return
    shared, single = flows.state, flows.ac.with_single_slack
    assert shared.beyond_mw is not None
    assert single.beyond_mw is not None
    # Where the reference bus could not deliver the losses, it does not take them.
    change_mw = np.nan_to_num(single.value - shared.value)
    beyond_change_mw = np.nan_to_num(single.beyond_mw - shared.beyond_mw)

    own_mw = rows.by_flow_mw.tocoo()
    by_loading = rows.by_loading.tocoo()
    of_own_lines = own_mw.data * grid.share_left[own_mw.col] * change_mw[rows.hour[own_mw.row], own_mw.col]
    of_loading = by_loading.data * beyond_change_mw[rows.hour[by_loading.row], by_loading.col]
    rise = np.bincount(own_mw.row, of_own_lines, len(rows)) + np.bincount(by_loading.row, of_loading, len(rows))
    if len(lost := grid.outage.lines):
        rise += (rows.signed(rows.sensitivities.by_lost_line) * change_mw[:, lost][rows.hour]).sum(axis=1)
    worse = np.maximum(rise, 0.0)

    def samples(chosen: Ints) -> Floats:
        return np.repeat(worse[chosen, None].astype(np.float32), rows.known.samples.count, axis=1)

    yield ErrorTerm(worse, samples)
