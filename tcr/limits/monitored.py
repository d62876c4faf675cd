"""The quantities of all kinds of limit in one topology, as one matrix on its state."""

from __future__ import annotations

from typing import Annotated

import numpy as np
import scipy.sparse as sp

from tcr.arrays import Floats, Ints
from tcr.limits.layout import INTACT, Layout
from tcr.limits.models.model import GridModel, State


class Monitored:
    """`matrix` is quantities by the state's entries, and `sizes` holds its absolute values.

    `waiver` is inf for a quantity that has no limit in this topology, and else zero, so that it can be added to a
    threshold. `intact_waiver` is the same for the intact grid, with the kinds' own exemptions.
    """

    def __init__(self, layout: Layout, model: GridModel) -> None:
        blocks = [sp.csr_array((0, model.n_state))]
        for kind, _ in layout.kinds:
            block = sp.csr_array(kind.monitored(model), dtype=float)
            block.eliminate_zeros()
            if block.shape != (len(kind.ids), model.n_state):
                raise ValueError(f"the matrix of {kind.name!r} limits needs a row for each id, on the whole state")
            if (block.indices >= model.n_limitable).any():
                raise NotImplementedError(f"{kind.name!r} limits bound a part of the state whose errors are not known")
            blocks.append(block)
        self.matrix: Annotated[sp.csr_array, "n_quantity n_state"] = sp.vstack(blocks, format="csr")
        self.sizes = abs(self.matrix)
        self._n_term = np.diff(self.matrix.indptr)
        self.waiver = np.where(self._n_term == 0, np.inf, 0.0)
        is_enforced = layout.is_enforced(np.arange(layout.n_quantity), INTACT)
        self.intact_waiver = np.where(is_enforced, self.waiver, np.inf)

        # The zero at the end pads the quantities that have fewer terms than others.
        self._entries = np.append(self.matrix.indices, 0).astype(int)
        self._weights = np.append(self.matrix.data, 0.0)
        # Nearly every quantity is one entry of the state, and picking that is quicker than a sparse product.
        first = np.where(self._n_term > 0, self.matrix.indptr[:-1], -1)
        self._first_entry, self._first_weight = self._entries[first], self._weights[first]
        self._sums = np.flatnonzero(self._n_term > 1)
        self._sum_rows = self.matrix[self._sums]

    def values(self, state: State) -> Annotated[Floats, "n_hour n_quantity"]:
        values = state.take(self._first_entry, axis=1) * self._first_weight
        if len(self._sums):
            values[:, self._sums] = (self._sum_rows @ state.T).T
        return values

    def largest(self, size: State) -> Annotated[Floats, "n_hour n_quantity"]:
        """A bound on each quantity's size, where each entry of the state is at most `size`."""
        largest = size.take(self._first_entry, axis=1) * abs(self._first_weight)
        if len(self._sums):
            largest[:, self._sums] = (abs(self._sum_rows) @ size.T).T
        return largest

    def terms(self, quantity: Ints) -> tuple[Annotated[Ints, "n_given n_term"], Annotated[Floats, "n_given n_term"]]:
        """These quantities' entries of the state, and their weights."""
        n_term = self._n_term[quantity, None]
        term = np.arange(n_term.max(initial=1))
        position = np.where(term < n_term, self.matrix.indptr[quantity, None] + term, -1)
        return self._entries[position], self._weights[position]
