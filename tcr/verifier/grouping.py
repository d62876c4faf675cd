"""Small helpers for rows that belong to groups."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Annotated

import numpy as np
import pandas as pd

from tcr.arrays import Bools, Floats, Ints


def no_positions() -> Ints:
    return np.zeros(0, int)


def groups(labels: np.ndarray) -> Iterator[tuple[int, Ints]]:
    """Each distinct label with its positions."""
    order = np.argsort(labels, kind="stable")
    distinct, starts = np.unique(labels[order], return_index=True)
    return zip(distinct.tolist(), np.split(order, starts[1:]), strict=False)


def sum_by(
    group: Annotated[Ints, "n_member"], values: Annotated[np.ndarray, "... n_member"], n_group: int | None = None
) -> Annotated[Floats, "... n_group"]:
    """Add up the last axis by group."""
    if n_group is None:
        n_group = int(group.max(initial=-1)) + 1
    sums = np.zeros((*values.shape[:-1], n_group))
    for row in np.ndindex(values.shape[:-1]):
        sums[row] = np.bincount(group, values[row], n_group)
    return sums


def marked(chosen: Ints, count: int) -> Bools:
    """`count` flags, of which those at the `chosen` positions are set."""
    flags = np.zeros(count, bool)
    flags[chosen] = True
    return flags


def keys(*columns: np.ndarray) -> pd.MultiIndex:
    """The rows of some columns, to be looked up or compared whole."""
    return pd.MultiIndex.from_arrays(columns)


class GrowingTable:
    """A table that grows by groups of rows. A group's first column is an array, and the others may be scalars."""

    def __init__(self, *names: str) -> None:
        self._parts: dict[str, list[np.ndarray]] = {name: [no_positions()] for name in names}

    def add(self, **columns: np.ndarray | float) -> None:
        first = np.asarray(next(iter(columns.values())))
        if len(first):
            for name, parts in self._parts.items():
                parts.append(np.broadcast_to(columns[name], first.shape))

    def __getitem__(self, name: str) -> np.ndarray:
        parts = self._parts[name]
        if len(parts) > 1:
            parts[:] = [np.concatenate(parts)]
        return parts[0]

    def frame(self) -> pd.DataFrame:
        return pd.DataFrame({name: self[name] for name in self._parts})
