"""A network's own series, as the study's loads and candidates."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from tcr.errors import InputError, Problem
from tcr.io.study.aliases import rewrite_ids
from tcr.io.study.gather import gather
from tcr.io.study.loads import check_loads
from tcr.io.study.panel import to_long
from tcr.io.study.paths import may_have_series
from tcr.io.study.rows import Rows, Table, stamp
from tcr.io.study.schemas import schema_of
from tcr.io.study.steps import distinct_times, step_h
from tcr.io.study.study_file import Description
from tcr.io.tabular.clock_change import instants, offsets_at
from tcr.io.tabular.stamps import DAY_S
from tcr.model.changes import spans, with_changes
from tcr.model.network import NO_SERIES, Network

Series = Mapping[str, pd.DataFrame]
"""What `tcr.io.networks.read.own_series` gives: any of "loads", "candidates", "bounds" and "changes"."""

_FILE = "the network's own series"


def series_of(network: Path) -> Series | None:
    if not may_have_series(network):
        return None
    from tcr.io.networks.read import own_series

    return own_series(network)


def own_rows(series: Series | None, name: str, study: Description) -> Rows:
    """The series that serve as the table `name`."""
    if not series or name not in series:
        what = "the network has no times: neither snapshots nor a case date" if not series else f"it holds no {name}"
        cure = f"Name a table under [inputs] {name}" + (", or solve the network." if series else ".")
        raise InputError(Problem(_FILE, "", what, cure))
    return _gathered(series[name], name, study)


def own_loads(series: Series | None, network: Network, study: Description, times: pd.DatetimeIndex | None) -> Table:
    """The series of the loads where they cover `times`, and else the network's one set of loads in each of them."""
    warnings: tuple[str, ...] = ()
    if series and "loads" in series and len(series["loads"]):
        try:
            return check_loads(_renamed(own_rows(series, "loads", study), network), network, study.model, times)
        except InputError as error:
            if network.files is not None:
                raise
            warnings = (f"loads: the first snapshot's hold in every hour, since {error.problems[0].what} in {_FILE}",)
    times = pd.DatetimeIndex([], tz="UTC") if times is None else times
    loads = network.own_loads(with_shunts=study.model == "dc" and study.physics == "linear")
    arrays = {name: np.tile(values, (len(times), 1)) for name, values in zip(("p_mw", "q_mvar"), loads, strict=True)}
    return Table(to_long(times, "bus", network.buses.index, arrays), ("loads: the network's own",), warnings)


def own_bounds(series: Series | None, network: Network, study: Description) -> pd.DataFrame | None:
    """`time`, `unit`, `p_min_mw` and `p_max_mw`, for the units whose range changes from one snapshot to the next."""
    if not series or "bounds" not in series:
        return None
    rows = _renamed(_gathered(series["bounds"].assign(p_mw=0.0), "candidates", study), network)
    return rows.finish().frame.drop(columns="p_mw")


def with_own_changes(network: Network, series: Series | None, study: Description) -> Network:
    """The network with the ratings, angles and link flows of each snapshot, in the hours that the snapshot covers."""
    if not series or "changes" not in series:
        return network
    cells = series["changes"]
    keys = cells[["table", "column", "id"]]
    # As a table of loads, their times are placed exactly as those of the other series.
    numbered = pd.DataFrame({"time": cells["time"], "bus": keys.groupby(list(keys)).ngroup(), "p_mw": 0.0})
    start = _gathered(numbered, "loads", study).finish().frame["time"]
    end = start + pd.Timedelta(hours=step_h(start))
    changes = [
        spans(table, column, own["id"], own["value"], start[own.index], end[own.index])
        for (table, column), own in cells.groupby(["table", "column"])
    ]
    notes = tuple(note for note in network.notes if NO_SERIES not in note)
    covered = f"Ratings, angles and links follow the snapshots from {stamp(start.min())} to {stamp(end.max())}."
    beyond = "At other times a limit is its tightest, and an angle or a flow that of the first snapshot."
    return replace(with_changes(network, *changes), notes=(*notes, f"{covered} {beyond}"))


def _renamed(rows: Rows, network: Network) -> Rows:
    if network.aliases is not None:
        rewrite_ids(rows, network.aliases)
    return rows


def _gathered(frame: pd.DataFrame, name: str, study: Description) -> Rows:
    # A snapshot is the start of its period, whatever the study says of its files.
    options = study.reading.options(name).model_copy(update={"stamps": "start"})
    frame, warnings = _on_one_clock(frame, options.timezone or study.timezone)
    rows = gather(frame, schema_of(name), study.timezone, options)
    rows.file, rows.notes, rows.from_network = _FILE, [_FILE], True
    rows.warnings += warnings
    rows.origins = [replace(origin, file=_FILE) for origin in rows.origins]
    return rows


def _on_one_clock(frame: pd.DataFrame, timezone: str) -> tuple[pd.DataFrame, list[str]]:
    """Snapshots have no zone. If they run evenly through a clock change, they keep the clock of the first."""
    snapshots = distinct_times(frame["time"])
    if snapshots.tz is not None or frame.duplicated(frame.columns[:2].tolist()).any():
        return frame, []
    clock_s = snapshots.asi8 / 1e9
    early_s, late_s = instants(clock_s, timezone)
    if (early_s == late_s).all():
        return frame, []
    # A first snapshot in the skipped hour has the offset of the day before.
    first_s = clock_s[:1] - DAY_S if np.isnan(early_s[0]) else early_s[:1]
    offset = pd.Timedelta(seconds=offsets_at(first_s, timezone)[0])
    warning = (
        f"the snapshots run through a clock change of {timezone}, so all are read at the first one's "
        f'UTC{offset.total_seconds() / 3600:+g}. If they are in UTC, set timezone = "UTC" under [reading]'
    )
    return frame.assign(time=(frame["time"] - offset).dt.tz_localize("UTC")), [warning]
