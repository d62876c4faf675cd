"""The report's section on what to do in each interval."""

from __future__ import annotations

from collections.abc import Iterator

import pandas as pd

from tcr.names import counted
from tcr.reports.map.certified import scenes_of
from tcr.reports.map.draw import GridMap
from tcr.reports.reading import words
from tcr.reports.reading.content import Block, Hour, Hours, Paragraph
from tcr.reports.reading.hour import intervals, order_blocks, verdict_blocks
from tcr.reports.reading.selection import Selection
from tcr.store.model import StoredModel

# A month of hours, or a week of quarter hours. A page with more is slow to open.
MOST_INTERVALS = 750
# Of the limits that bind in one interval. Its moves are always all there.
MOST_LIMITS = 50


def times_shown(decisions: pd.DataFrame) -> pd.DatetimeIndex:
    """Every interval or, of a long run, the gravest and dearest. They are sorted by time."""
    gravity = decisions["status"].map(list(words.STATUS_WORDS).index).astype(int)
    gravest_first = decisions.assign(gravity=gravity).sort_values(["gravity", "cost"], ascending=False, kind="stable")
    return pd.DatetimeIndex(gravest_first["time"].head(MOST_INTERVALS)).sort_values()


def map_of(selection: Selection, model: StoredModel, times: pd.DatetimeIndex, findings: pd.DataFrame) -> GridMap:
    network = model.case.network
    discovered = findings[findings["discovered"].astype(bool)]
    of_lines = discovered[~discovered["kind"].isin(words.FINDINGS_OF_BUSES)]
    return GridMap(network, list(scenes_of(selection, model, times)), network.lines.index.isin(of_lines["id"]))


def order_section(
    selection: Selection, decisions: pd.DataFrame, times: pd.DatetimeIndex, grid_map: GridMap | None
) -> Iterator[Block]:
    run = selection.latest
    period = words.period(run.step_h)
    layers = grid_map.layers if grid_map else [None] * len(times)
    hours = []
    for interval, layer in zip(intervals(selection, times), layers, strict=True):
        blocks = (*verdict_blocks(interval, run), *order_blocks(interval, run, MOST_LIMITS))
        title = words.clock(interval.decision.time, run.timezone)
        hours.append(Hour(title, interval.decision.status, blocks, layer))

    changed = decisions["time"][decisions["status"] != "unchanged"]
    yield Paragraph(
        f"There is something to do in {len(changed):,} of {counted(len(decisions), period)}. An order holds for its "
        f"{period} alone, and whatever has none keeps its schedule. Times are in {run.timezone}."
    )
    if left_out := int((~changed.isin(times)).sum()):
        yield Paragraph(
            f"The {len(times):,} gravest and dearest are here. For the other {left_out:,}, "
            f"name the {period} to `tcr show`, or take all the setpoints and actions with `tcr export`."
        )
    yield Hours(tuple(hours), grid_map.drawing if grid_map else None)
