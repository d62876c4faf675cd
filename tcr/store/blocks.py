"""The repair stage's files. Each holds the nested certificates of a block of whole days, and is named by the first.

A file a day would cost more to write than a small grid's day costs to repair. The blocks depend on the hours and the
grid alone, so the files are the same however the work is shared out.
"""

from __future__ import annotations

import datetime as dt
import math
from collections.abc import Iterator, MutableMapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from tcr.model.certificates import Certificates
from tcr.model.spans import FEWEST_PIECES
from tcr.store.days import TABLES, flatten, nest, to_arrow
from tcr.store.files import read_table, replacing, write_table
from tcr.store.hours import Hours, local_dates

# Intervals times units and buses that a process holds at once: some 100 MB of tables.
CHUNK_CELLS = 500_000


def plan_chunks(hours: Hours, timezone: str, elements: int, workers: int, days_a_span: int) -> list[list[Hours]]:
    """The blocks, each of whole spans, grouped into pieces of work. `elements` counts the grid's units and buses."""
    days = hours.days(timezone)
    most_days = max(CHUNK_CELLS // (elements * max(len(day.times) for day in days)), days_a_span)
    block_days = min(most_days, math.ceil(len(days) / FEWEST_PIECES)) // days_a_span * days_a_span
    blocks = [Hours.joined(days[first : first + block_days]) for first in range(0, len(days), block_days)]
    count = min(max(workers, math.ceil(len(blocks) / (most_days // block_days))), len(blocks))
    return [[blocks[position] for position in part] for part in np.array_split(np.arange(len(blocks)), count)]


def write_blocks(folder: Path, blocks: Sequence[Hours], timezone: str, certificates: Certificates) -> None:
    """Write each block's part of `certificates`, if it has one. Doing so twice, even at once, does no harm."""
    nested = nest({name: to_arrow(name, getattr(certificates, name)) for name in TABLES})
    times_ns = nested["time"].to_numpy().view(np.int64)
    for block in blocks:
        first, end = np.searchsorted(times_ns, [block.first.value, block.end.value])
        if end > first:
            with replacing(_path(folder, block, timezone)) as draft:
                write_table(draft, nested.slice(first, end - first).combine_chunks())


def read_block(folder: Path, block: Hours, timezone: str) -> Certificates:
    nested = read_table(_path(folder, block, timezone))
    return Certificates(**{name: flatten(nested, name).to_pandas(use_threads=False) for name in TABLES})


def has_block(folder: Path, block: Hours, timezone: str) -> bool:
    return _path(folder, block, timezone).exists()


def unwritten(folder: Path, blocks: Sequence[Hours], timezone: str) -> Hours:
    """The hours of these blocks that have no certificate in `folder`."""
    left = []
    for block in blocks:
        if has_block(folder, block, timezone):
            block = block.without(read_table(_path(folder, block, timezone), ["time"])["time"].to_pandas())
        left.append(block)
    return Hours.joined(left)


def drop_from(folder: Path, blocks: Sequence[Hours], timezone: str, start: pd.Timestamp) -> list[Hours]:
    """Delete the certificates from `start` on, and return what is left of the blocks."""
    kept = []
    for block in blocks:
        before = Hours(block.times[block.times < start], block.step_h)
        if before.times.empty:
            _path(folder, block, timezone).unlink(missing_ok=True)
            continue
        if len(before.times) < len(block.times):
            write_blocks(folder, [before], timezone, read_block(folder, block, timezone))
        kept.append(before)
    return kept


class StoredDays(MutableMapping[int, Certificates]):
    """The certificates in `folder` by the number of their day, with few blocks in memory. `flush` stores changes."""

    def __init__(self, folder: Path, blocks: Sequence[Hours], timezone: str) -> None:
        self._folder, self._blocks, self._timezone = folder, blocks, timezone
        self._days = [(number, day) for number, block in enumerate(blocks) for day in block.days(timezone)]
        self._held: dict[int, dict[int, Certificates]] = {}
        self._changed: set[int] = set()

    def __getitem__(self, day: int) -> Certificates:
        return self._block_of(day)[day]

    def __setitem__(self, day: int, certificates: Certificates) -> None:
        self._block_of(day)[day] = certificates
        self._changed.add(self._days[day][0])

    def __delitem__(self, day: int) -> None:
        raise TypeError("a day of a run can be replaced, but not removed")

    def __iter__(self) -> Iterator[int]:
        return iter(range(len(self)))

    def __len__(self) -> int:
        return len(self._days)

    def flush(self) -> None:
        for block in list(self._held):
            self._release(block)

    def _block_of(self, day: int) -> dict[int, Certificates]:
        block = self._days[day][0]
        if block not in self._held:
            # A seam lies between two neighbours.
            for distant in [other for other in self._held if abs(other - block) > 1]:
                self._release(distant)
            whole = read_block(self._folder, self._blocks[block], self._timezone)
            own = ((number, hours) for number, (owner, hours) in enumerate(self._days) if owner == block)
            self._held[block] = {number: whole.between(hours.first, hours.end) for number, hours in own}
        return self._held[block]

    def _release(self, block: int) -> None:
        days = self._held.pop(block)
        if block in self._changed:
            write_blocks(self._folder, [self._blocks[block]], self._timezone, Certificates.concat(days.values()))
            self._changed.remove(block)


def read_days(folder: Path, timezone: str) -> Iterator[tuple[dt.date, pa.Table]]:
    """Every day in order, with one block in memory at a time."""
    for path in sorted(folder.glob("*.parquet")):
        yield from _days_of(path, timezone)


def read_day(folder: Path, timezone: str, date: dt.date) -> pa.Table:
    path = max(path for path in folder.glob("*.parquet") if path.stem <= str(date))
    return dict(_days_of(path, timezone))[date]


def _path(folder: Path, block: Hours, timezone: str) -> Path:
    return folder / f"{block.first.tz_convert(timezone).date()}.parquet"


def _days_of(path: Path, timezone: str) -> Iterator[tuple[dt.date, pa.Table]]:
    nested = read_table(path)
    dates, firsts, counts = np.unique(
        local_dates(nested["time"].to_pandas(), timezone), return_index=True, return_counts=True
    )
    for date, first, count in zip(dates, firsts, counts, strict=True):
        yield date, nested.slice(first, count)
