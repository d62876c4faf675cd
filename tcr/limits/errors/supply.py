"""The voltage that a feeder's substation holds, in the hours for which the study gives none."""

from __future__ import annotations

from typing import Annotated

import numpy as np

from tcr.arrays import Floats, Ints
from tcr.limits.errors.source import OperatingPoint, of_state
from tcr.limits.rows import RowTerms
from tcr.model.belief import Belief


class SupplyErrors:
    def __init__(self, belief: Belief) -> None:
        assert belief.samples is not None
        assert belief.samples.supply_pu is not None
        self._buses = np.flatnonzero(belief.samples.supply_pu.any(axis=1))
        self._samples: Annotated[Floats, "n_supply n_sample"] = belief.samples.supply_pu[self._buses]

    @staticmethod
    def applies(belief: Belief) -> bool:
        return bool(belief.samples and belief.samples.supply_pu is not None and belief.samples.supply_pu.any())

    def bound(self, point: OperatingPoint) -> Floats:
        if point.part.ac is not None:
            return np.zeros((1, 1))
        size = abs(self._sensitivities(point)) @ abs(self._samples).max(axis=1)
        return point.bound_by_limit(size[None])

    def add(self, errors: Floats, point: OperatingPoint, rows: RowTerms, place: Ints) -> None:
        """Under AC physics they are left to `AcErrors`."""
        if point.part.ac is None:
            is_unknown = np.isnan(point.span.schedule.supply_pu[point.hours][:, self._buses])
            slopes = of_state(rows, self._sensitivities(point))
            errors += (slopes * is_unknown[place]) @ self._samples

    def _sensitivities(self, point: OperatingPoint) -> Annotated[Floats, "n_state n_supply"]:
        topology = point.part.topology
        if self not in topology.memo:
            held_pu = topology.network.buses["v_set_pu"].to_numpy(float)[self._buses]
            topology.memo[self] = topology.model.supply_sensitivities(self._buses, held_pu)
        return topology.memo[self]
