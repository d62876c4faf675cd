"""Sharing out scans. A group of like scans shares a Jacobian, and a batch of groups shares a factorisation."""

from __future__ import annotations

import math
from typing import Annotated

import numpy as np

from tcr.arrays import Ints
from tcr.discovery.estimator.scans import Scans

# These bound a batch, for memory and so that threads can share them: its readings, and the states factorised together.
BATCH_READINGS, BATCH_STATES = 1_000_000, 20_000
# The AC Jacobian moves by a few per cent over a day's load. An eighth of that range leaves under one per cent.
LOAD_LEVELS = 8

Batch = Annotated[Ints, "n_group n_member"]


def alike(scans: Scans, rows: Ints, kinds: Ints, size: int) -> list[Ints]:
    """`rows` in groups of at most `size` that are of one kind, such as a topology, and about as loaded."""
    by_load = rows[np.lexsort((scans.total_injection[rows], kinds))]
    counts = np.unique(kinds, return_counts=True)[1]
    of_each_kind = np.split(by_load, np.cumsum(counts)[:-1])
    return [group for some in of_each_kind for group in np.array_split(some, math.ceil(len(some) / size))]


def shared(scans: Scans, rows: Ints) -> list[Batch]:
    """Groups of one topology. A short group repeats its scans, so groups are half of a usual topology's size."""
    if not len(rows):
        return []
    equations, topology = scans.equations, scans.past.topology[rows]
    load_levels = min(LOAD_LEVELS, BATCH_STATES // equations.n_state) if equations.has_voltages else 1
    for_memory = math.ceil(len(rows) * equations.n_reading / BATCH_READINGS)
    n_group = max(2 * len(np.unique(topology)) - 1, load_levels, for_memory)
    size = math.ceil(len(rows) / n_group)
    return _batches(scans, np.array([np.resize(group, size) for group in alike(scans, rows, topology, size)]))


def alone(scans: Scans, rows: Ints, n_column: int = 1) -> list[Batch]:
    """Each scan as a group, to be solved for so many right-hand sides at once."""
    return _batches(scans, rows[:, None], n_column) if len(rows) else []


def _batches(scans: Scans, members: Batch, n_column: int = 1) -> list[Batch]:
    equations = scans.equations
    by_readings = BATCH_READINGS // (n_column * members.shape[1] * equations.n_reading)
    n_group = max(min(by_readings, BATCH_STATES // equations.n_state), 1)
    return np.array_split(members, math.ceil(len(members) / n_group))
