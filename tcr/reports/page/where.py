"""The report's section on the grid itself: its map, lines out, parts cut off and voltages."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from tcr.model.network import Network
from tcr.model.timeline import Timeline
from tcr.names import counted, listed_ids
from tcr.reports.map.certified import timeline_of
from tcr.reports.map.draw import GridMap
from tcr.reports.page.page import as_image
from tcr.reports.reading import grid, words
from tcr.reports.reading.content import MOST_ROWS, Block, Chart, Field, Paragraph, label, table, titled
from tcr.reports.reading.selection import Selection
from tcr.reports.reading.totals import Totals
from tcr.store.manifest import Manifest
from tcr.store.model import StoredModel


def grid_blocks(selection: Selection, totals: Totals, model: StoredModel, grid_map: GridMap) -> Iterator[Block]:
    store, run, times = selection.store, selection.latest, totals.decisions["time"]
    period = words.period(run.step_h)
    covered = f"any {period}" if len(grid_map.layers) == len(times) else f"the {period}s shown under Orders"
    caption = f"Each line's highest loading and each bus's largest move in {covered}. {grid_map.drawing.caption}"
    yield Chart("map", "Map of the grid", caption, as_image(grid_map.drawing, grid_map.overview))
    yield from grid.switching_blocks(store, run, times, MOST_ROWS)
    yield from _switched_off(model.case.network, timeline_of(model), pd.DatetimeIndex(times), run)


def _switched_off(network: Network, timeline: Timeline, times: pd.DatetimeIndex, run: Manifest) -> Iterator[Block]:
    """The parts that switching leaves as islands of their own."""
    passed, parts = timeline.variants(network, times, run.step_h), []
    for number, variant in enumerate(passed.networks):
        island = variant.island
        size = np.bincount(island)
        largest = pd.Series(size[island]).groupby(network.island).idxmax()
        for part in np.setdiff1d(np.arange(len(size)), island[largest]):
            if size[part] == 1 and part not in island[variant.unit_index] and network.changes is not None:
                continue  # A busbar that does not exist in that hour's file.
            buses = listed_ids(network.buses.index[island == part])
            units = np.count_nonzero(island[variant.unit_index] == part)
            parts += [(buses, units, time) for time in times[passed.hour[passed.variant == number]]]
    if not parts:
        return
    rows = pd.DataFrame(parts, columns=["buses", "units", "time"]).groupby(["buses", "units"])["time"]
    yield from titled(
        "Parts that switching cuts off",
        table(
            rows.agg(hours="nunique", since="min").reset_index().sort_values("since"),
            label("Buses", lambda row: row.buses),
            label("With", lambda row: counted(row.units, "unit")),
            label("First", lambda row: words.clock(row.since, run.timezone)),
            Field(f"{words.period(run.step_h).capitalize()}s", lambda row: f"{row.hours:,}"),
        ),
    )
    yield Paragraph("Each such part must meet its own load. An interval in which its units cannot is infeasible.")
