"""Wrong shunts under linear physics, which takes their Mvar at 1 pu. Only a model with voltages answers to them."""

from __future__ import annotations

from typing import Annotated

import numpy as np

from tcr.arrays import Floats, Ints
from tcr.limits.errors.source import OperatingPoint, of_state
from tcr.limits.rows import RowTerms
from tcr.model.belief import Belief


class ShuntErrors:
    def __init__(self, belief: Belief) -> None:
        assert belief.samples is not None
        assert belief.samples.shunt_mvar is not None
        self._samples_mvar: Annotated[Floats, "n_sample n_bus"] = belief.samples.shunt_mvar.T

    @staticmethod
    def applies(belief: Belief) -> bool:
        return bool(belief.samples and belief.samples.shunt_mvar is not None)

    def bound(self, point: OperatingPoint) -> Floats:
        if not _is_answered(point):
            return np.zeros((1, 1))
        return point.bound_by_limit(abs(self._state_errors(point)).max(axis=1)[None])

    def add(self, errors: Floats, point: OperatingPoint, rows: RowTerms, place: Ints) -> None:
        if _is_answered(point):
            errors += of_state(rows, self._state_errors(point))

    def _state_errors(self, point: OperatingPoint) -> Annotated[Floats, "n_state n_sample"]:
        topology = point.part.topology
        if self not in topology.memo:
            no_mw = np.zeros(self._samples_mvar.shape)
            no_unit_mw = np.zeros((len(no_mw), len(topology.network.units)))
            topology.memo[self] = topology.model.injected(no_mw, self._samples_mvar, no_unit_mw).T.astype(np.float32)
        return topology.memo[self]


def _is_answered(point: OperatingPoint) -> bool:
    return point.part.ac is None and "voltage_pu" in point.model.entries
