"""The findings of a wrong topology: spans in which a line was not in its logged state, or a substation was split."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from tcr.arrays import Ints
from tcr.discovery.estimator.fit import Fit
from tcr.discovery.estimator.scans import Scans
from tcr.discovery.estimator.topology import switching_price
from tcr.discovery.history import kind_and_end
from tcr.discovery.results import TIME
from tcr.model.tables.measurements import FLOW_KINDS
from tcr.names import listed_ids

_STATES = {True: "closed", False: "open"}


class Rewired(NamedTuple):
    """A test's row for each span. `seen` and `splits` hold those that last, as `GridFit` has them."""

    tests: pd.DataFrame
    seen: pd.DataFrame | None
    splits: pd.DataFrame | None
    warnings: list[str]


def topology_findings(fit: Fit) -> Rewired:
    """A span's p-value is the bound that its price sets: the chance of so large a gain at any line and time."""
    scans = fit.scans
    status, splits = _status_spans(scans), _split_spans(scans)
    is_new = status["end"].isna() & ~status["closed"] & (status["start"] == scans.times[0])
    is_new &= ~status["id"].isin(_metered_lines(scans))
    new, lasting = status[is_new], status[status["end"].isna() & ~is_new]
    status.loc[is_new, "end"] = scans.times[-1] + pd.Timedelta(hours=scans.step_h)
    lasting_splits = splits[splits["end"].isna()]

    status_rows = status.assign(kind="status", nominal=1.0 - status["closed"], estimate=1.0 * status["closed"])
    status_rows["note"] = [
        f"{_STATES[row.closed]} {_when(row.start, row.end)}, though the model has it {_STATES[not row.closed]}"
        for row in status.itertuples()
    ]
    split_rows = splits.assign(kind="split", nominal=1.0, estimate=2.0)
    split_rows["note"] = [
        f"lines {', '.join(row.lines)} on a busbar of their own {_when(row.start, row.end)}"
        for row in splits.itertuples()
    ]
    tests = pd.concat([rows for rows in (status_rows, split_rows) if len(rows)] or [status_rows])
    tests = tests.assign(p_value=float(np.exp(-switching_price(scans) / 2)), error=0.0)

    seen = pd.DataFrame({"line": lasting["id"], "time": scans.times[-1], "in_service": lasting["closed"]})
    moved = lasting_splits.explode("lines").rename(columns={"id": "bus", "lines": "line"})[["bus", "line"]]
    return Rewired(
        tests,
        seen.reset_index(drop=True) if len(seen) else None,
        moved.reset_index(drop=True) if len(moved) else None,
        [*_status_warnings(status[~is_new], new), *_split_warnings(splits)],
    )


def _status_spans(scans: Scans) -> pd.DataFrame:
    is_wrong = scans.past.closed.astype(np.int8) - scans.logged.closed
    rows = [
        (scans.network.lines.index[line], bool(is_wrong[first, line] > 0), start, end)
        for line in np.flatnonzero(is_wrong.any(axis=0))
        for first, start, end in _runs(scans, is_wrong[:, line])
    ]
    spans = pd.DataFrame(rows, columns=["id", "closed", "start", "end"], dtype=object)
    return spans.astype({"closed": bool, "start": TIME, "end": TIME})


def _split_spans(scans: Scans) -> pd.DataFrame:
    network, past, logged = scans.network, scans.past, scans.logged
    moved_from = np.full((len(scans), 1), -1)
    for ends, logged_ends in ((past.from_bus, logged.from_bus), (past.to_bus, logged.to_bus)):
        if (is_moved := ends >= len(network.buses)).any():
            moved_from = np.where(is_moved, logged_ends, moved_from)

    rows = []
    for bus in np.unique(moved_from[moved_from >= 0]):
        is_moved = moved_from == bus
        number = (1 + np.unique(is_moved, axis=0, return_inverse=True)[1].ravel()) * is_moved.any(axis=1)
        for first, start, end in _runs(scans, number):
            rows.append((network.buses.index[bus], list(network.lines.index[is_moved[first]]), start, end))
    spans = pd.DataFrame(rows, columns=["id", "lines", "start", "end"], dtype=object)
    return spans.astype({"start": TIME, "end": TIME})


def _runs(scans: Scans, values: Ints) -> Iterator[tuple[int, pd.Timestamp, pd.Timestamp]]:
    """The first scan, the start and the end of each run of one value other than zero. One that lasts has no end."""
    edges = np.r_[0, 1 + np.flatnonzero(np.diff(values)), len(values)]
    for first, stop in pairwise(edges):
        if values[first]:
            end = scans.times[stop - 1] + pd.Timedelta(hours=scans.step_h)
            yield int(first), scans.times[first], end if stop < len(scans) else pd.NaT


def _metered_lines(scans: Scans) -> pd.Index:
    """Those with any reading at all, be it only zero."""
    readings = scans.history.readings
    positions = [each.positions for key, each in readings.items() if kind_and_end(key)[0] in FLOW_KINDS]
    return scans.network.lines.index[np.concatenate([np.zeros(0, int), *positions])]


def _when(start: pd.Timestamp, end: pd.Timestamp) -> str:
    until = "the last reading" if pd.isna(end) else f"{end:%Y-%m-%d %H:%M} UTC"
    return f"from {start:%Y-%m-%d %H:%M} UTC to {until}"


def _status_warnings(status: pd.DataFrame, new: pd.DataFrame) -> Iterator[str]:
    for closed, lines in status[status["end"].isna()].groupby("closed")["id"]:
        yield (
            f"The last readings show these lines {_STATES[bool(closed)]}, though the model has them "
            f"{_STATES[not closed]}: {listed_ids(lines)}. "
            "Repairs take them to stay so until the switching table says otherwise."
        )
    if len(past := status["id"][status["end"].notna()].unique()):
        yield (
            f"The switching table is wrong about these lines at some past times: {listed_ids(past)}. "
            "See the status findings."
        )
    if len(new):
        yield (
            f"These lines have no readings, and were open throughout the history: {listed_ids(new['id'])}. Repairs "
            "take them to be newly commissioned, and closed. If they are still open, say so in the switching table."
        )


def _split_warnings(splits: pd.DataFrame) -> Iterator[str]:
    for row in splits[splits["end"].isna()].itertuples():
        yield (
            f"The last readings show bus {row.id} split, with lines {listed_ids(pd.Index(row.lines))} on a busbar of "
            "their own. Repairs take it to stay so. Put its coupler into the network and the switching table."
        )
    if len(past := splits["id"][splits["end"].notna()].unique()):
        yield f"These buses were split at some past times, off the log: {listed_ids(past)}. See the split findings."
