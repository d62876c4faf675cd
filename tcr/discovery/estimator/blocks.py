"""Sparse matrices with a block for each scan along the diagonal."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from tcr.arrays import Floats, Ints


class BlockDiagonal:
    """Collects the entries. Blocks that share their pattern are sorted only once."""

    def __init__(self, n_block: int, n_row: int, n_column: int) -> None:
        self._n_block, self._n_row, self._n_column = n_block, n_row, n_column
        self._rows: list[Ints] = []
        self._columns: list[Ints] = []
        self._values: list[np.ndarray] = []

    def add(self, rows: Ints, columns: Ints, values: np.ndarray | float) -> None:
        """Each of `rows`, `columns` and `values` has a row for each block, or one for all."""
        self._rows.append(np.atleast_2d(rows))
        self._columns.append(np.atleast_2d(columns))
        self._values.append(np.atleast_2d(values))

    def matrix(self, row_factor: Floats | None = None) -> sp.csr_array:
        n_block, n_row, n_column = self._n_block, self._n_row, self._n_column
        rows = self._joined(self._rows, np.int32)
        columns = self._joined(self._columns, np.int32)
        values = self._joined(self._values, float, n_block)
        if row_factor is not None and len(row_factor) > 1:
            values *= row_factor[rows]

        by_row = np.argsort(rows, axis=1, kind="stable")
        columns = gather(np.broadcast_to(columns, (max(len(rows), len(columns)), columns.shape[1])), by_row)
        columns = columns + n_column * np.arange(n_block, dtype=np.int32)[:, None]
        counts = np.array([np.bincount(of_block, minlength=n_row) for of_block in rows])
        starts = np.zeros(n_block * n_row + 1, np.int32)
        np.cumsum(np.broadcast_to(counts, (n_block, n_row)), out=starts[1:])

        entries = gather(values, by_row).ravel(), columns.ravel(), starts
        matrix = sp.csr_array(entries, shape=(n_block * n_row, n_block * n_column))
        matrix.eliminate_zeros()
        return matrix

    def _joined(self, parts: list[np.ndarray], dtype: type, n_block: int = 1) -> np.ndarray:
        """Side by side, with a row for each block if any part has."""
        ends = np.cumsum([rows.shape[1] for rows in self._rows])
        joined: np.ndarray = np.empty((max(n_block, *map(len, parts)), ends[-1]), dtype)
        for part, first, end in zip(parts, [0, *ends], ends, strict=False):
            joined[:, first:end] = part
        return joined


def gather(values: np.ndarray, columns: Ints) -> np.ndarray:
    """Some columns of each row. `columns` has a row for each, or one for all."""
    return values.take(columns[0], axis=1) if len(columns) == 1 else np.take_along_axis(values, columns, axis=1)
