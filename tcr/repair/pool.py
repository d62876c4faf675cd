"""The limit rows that some hour has broken so far, and the warm programs that hold them."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import Annotated

import numpy as np
import scipy.sparse as sp

from tcr.arrays import Ints
from tcr.repair.highs import SolverError
from tcr.repair.problem import Matrix
from tcr.repair.program import Program

# Programs of more hours than this seldom recur, and hold much memory.
LONGEST_KEPT = 4


class RowPool:
    """`gradients` has a row for each of `keys`, in the order in which they were added."""

    def __init__(self, n_control: int) -> None:
        self.keys: Annotated[Ints, "n_key"] = np.zeros(0, np.int64)
        self.gradients: Annotated[Matrix, "n_key n_control"] = np.zeros((0, n_control))
        self._position: dict[int, int] = {}
        self._programs: dict[Hashable, Program] = {}

    def positions(self, keys: Ints) -> Ints:
        """Where each key stands, or one past the end if it is not here."""
        end = len(self.keys)
        return np.array([self._position.get(key, end) for key in keys.tolist()])

    def add(self, keys: Ints, gradients: Matrix) -> None:
        # HiGHS would drop such a row and still report an optimum.
        if not np.isfinite(gradients.sum()):
            raise SolverError("a limit has a sensitivity that is not finite")
        for position, key in enumerate(keys.tolist(), len(self.keys)):
            self._position[key] = position
        self.keys = np.concatenate([self.keys, keys])
        if sp.issparse(self.gradients):
            self.gradients = sp.vstack([self.gradients, sp.csr_array(gradients)], format="csr")
        else:
            self.gradients = np.concatenate([self.gradients, gradients])

    def add_controls(self, count: int) -> None:
        """Add controls that act on none of the rows so far."""
        empty = sp.csr_array((len(self.keys), count))
        self.gradients = sp.hstack([sp.csr_array(self.gradients), empty], "csr")
        self._programs.clear()

    def program(self, identity: Hashable, build: Callable[[], Program], n_limit: int) -> Program:
        """A warm program with every row so far. Those of one `identity` differ in their bounds and costs alone."""
        program = self._programs.get(identity)
        if program is None:
            program = build()
            worth_keeping = {*range(LONGEST_KEPT + 1), program.n_hour}
            self._programs = {key: kept for key, kept in self._programs.items() if kept.n_hour in worth_keeping}
            self._programs[identity] = program
        if program.n_key < len(self.keys):
            program.extend(self.gradients, self.keys % n_limit)
        return program
