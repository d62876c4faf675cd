"""Sparse LU factors of a grid's matrices."""

from __future__ import annotations

from typing import Literal

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import SuperLU, splu

from tcr.arrays import Floats, Ints, cache_blocks

# Fewer columns than this at a time spend their time reading the factors.
FEWEST_COLUMNS = 8


class Factor:
    """A pivot stays on the diagonal if it is at least `pivot_share` of the largest entry in its column.

    Finding an `order` of elimination takes as long as factorising, so matrices of one grid may share one.
    """

    def __init__(self, matrix: sp.sparray, pivot_share: float = 1.0, order: Ints | None = None) -> None:
        self._order: Ints | slice = np.s_[:]
        self._place: Ints | slice = np.s_[:]
        if order is None:
            self._lu = _factorised(matrix, "MMD_AT_PLUS_A", pivot_share)
            return
        place = np.empty(len(order), np.int32)
        place[order] = np.arange(len(order))
        rows = matrix.tocsr()[order]
        ordered = sp.csr_array((rows.data, place[rows.indices], rows.indptr), shape=rows.shape)
        self._lu, self._order, self._place = _factorised(ordered, "NATURAL", pivot_share), order, place

    def solve(self, right: Floats, trans: Literal["N", "T"] = "N") -> Floats:
        """Solve for a vector or for each column, with the matrix or with its transpose ("T")."""
        # SuperLU visits every column for each entry of the factors, so it is several times quicker on a few at a time.
        blocks = cache_blocks(right.shape[1], len(right), FEWEST_COLUMNS) if right.ndim == 2 else []
        if len(blocks) < 2:
            return self._lu.solve(right[self._order], trans)[self._place]
        solution = np.empty(right.shape, order="F" if isinstance(self._order, slice) else "C")
        for block in blocks:
            solution[self._order, block] = self._lu.solve(right[self._order, block], trans)
        return solution


def sparse_order(pattern: sp.sparray) -> Ints:
    """A minimum degree order for matrices with this symmetric pattern, whose entries are positive."""
    dominant = pattern + sp.diags_array(1.0 + pattern.sum(axis=0))
    return np.argsort(_factorised(dominant, "MMD_AT_PLUS_A", 0.0).perm_c)


def _factorised(matrix: sp.sparray, ordering: str, pivot_share: float) -> SuperLU:
    # A grid is too sparse for supernodes to pay.
    return splu(matrix.tocsc(), ordering, diag_pivot_thresh=pivot_share, relax=1, panel_size=1)
