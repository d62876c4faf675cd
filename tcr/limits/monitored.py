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

    def values(self, state: State) -> Annotated[Floats, "n_hour n_quantity"]:
        return (self.matrix @ state.T).T

    def terms(self, quantity: Ints) -> tuple[Annotated[Ints, "n_given n_term"], Annotated[Floats, "n_given n_term"]]:
        """These quantities' entries of the state, and their weights."""
        n_term = self._n_term[quantity, None]
        term = np.arange(n_term.max(initial=1))
        position = np.where(term < n_term, self.matrix.indptr[quantity, None] + term, -1)
        return self._entries[position], self._weights[position]
