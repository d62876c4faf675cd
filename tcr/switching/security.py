"""The rows of the repair under a set of switches: those that are known to matter, and a search for the rest."""

from __future__ import annotations

from functools import cached_property
from typing import Annotated

import numpy as np

from tcr.arrays import Floats, Ints
from tcr.limits.layout import INTACT, SIDES
from tcr.limits.screening import largest_in_groups
from tcr.switching.factors import SwitchFactors

# Flows after an outage are screened in single precision, so a row counts once it is this near its bound.
NEAR_MW = 1e-2


class Security:
    """One topology's pool of rows, which grows as sets break them.

    Attributes:
        keys: the rows, numbered as in the first topology of the repair's `Layout`.
        situations: each row's contingency, or `INTACT`.
        rows: what each driver adds to each, in the scheduled topology.
    """

    def __init__(self, factors: SwitchFactors) -> None:
        self.factors = factors
        self.keys: Annotated[Ints, "n_row"] = np.zeros(0, int)
        self.situations: Annotated[Ints, "n_row"] = np.zeros(0, int)
        self.rows: Annotated[Floats, "n_row n_driver"] = np.zeros((0, len(factors.state)))
        self._position: dict[int, int] = {}
        self._inverses: dict[bytes, Floats] = {}

        self._topology = topology = factors.part.topology
        self._matrix = topology.monitored.matrix
        self._values: Annotated[Floats, "n_quantity n_driver"] = self._matrix @ factors.state.T
        self._values[factors.open_quantities] = factors.state[:, factors.layout.rated_line[factors.open_quantities]].T
        n_quantity = len(self._values)
        self._waiver = topology.monitored.waiver.copy()
        self._waiver[factors.open_quantities] = 0.0
        is_enforced = factors.layout.is_enforced(np.arange(n_quantity), INTACT)
        self._intact_waiver = np.where(is_enforced, self._waiver, np.inf)
        # The system gives memory only for the rows that are filled.
        self._lodf: Annotated[np.ndarray, "n_quantity n_term"] = np.zeros((n_quantity, len(factors.lost)), np.float32)
        self._has_lodf = np.zeros(n_quantity, bool)
        self._situation_of_term = np.full(len(factors.lost), INTACT)
        self._situation_of_term[factors.terms] = np.arange(len(factors.terms))[:, None]

    def positions(self, keys: Ints) -> Ints:
        """Where these rows stand in the pool, which takes in those that it lacks."""
        new = np.array([key for key in dict.fromkeys(keys.tolist()) if key not in self._position], int)
        if len(new):
            self._position |= {key: place for place, key in enumerate(new.tolist(), len(self.keys))}
            self.keys = np.append(self.keys, new)
            self.situations = np.append(self.situations, self.factors.layout.index(new).contingency)
            self.rows = np.vstack([self.rows, self.factors.rows(new)])
        return np.array([self._position[key] for key in keys.tolist()], int)

    def inverse(self, members: Ints) -> Annotated[Floats, "n_situation n_member n_member"]:
        key = members.tobytes()
        if key not in self._inverses:
            every_situation = np.arange(len(self.factors.terms))
            self._inverses[key] = self.factors.inverse(members[None], every_situation)[0]
        return self._inverses[key]

    def switched(self, members: Ints, positions: Ints) -> Annotated[Floats, "n_given n_driver"]:
        """These rows of the pool under one set."""
        situations = self.situations[positions]
        return self.factors.switched_rows(
            self.rows[positions], situations, members, np.nan_to_num(self.inverse(members)[situations])
        )

    def broken(self, members: Ints, drivers: Floats, bound: Annotated[Floats, "n_limit"]) -> tuple[Ints, Floats]:
        """The key of the worst row of each limit that breaks under one set, and by how much it does."""
        factors, layout = self.factors, self.factors.layout
        transfers_mw = factors.transfers_mw(drivers, members, np.nan_to_num(self.inverse(members)))
        intact = drivers.copy()
        intact[factors.transfers.start + members] = transfers_mw[INTACT]
        values = self._values @ intact

        threshold = layout.in_stage(bound[None], "normal")[0] + self._intact_waiver
        excess = values * SIDES - threshold
        is_lower, quantity = np.nonzero(excess > -NEAR_MW)
        keys, excess = layout.keys(is_lower, "normal", quantity), excess[is_lower, quantity]
        if self._topology.screen is None:
            return keys, excess
        threshold = layout.in_stage(bound[None], "emergency")[0] + self._waiver
        headroom = threshold - values * SIDES
        more_keys, more_excess = self._broken_after(
            members, intact, transfers_mw - transfers_mw[INTACT], values, headroom
        )
        return np.append(keys, more_keys), np.append(excess, more_excess)

    def _broken_after(
        self,
        members: Ints,
        intact: Annotated[Floats, "n_driver"],
        added_mw: Annotated[Floats, "n_situation n_member"],
        values: Annotated[Floats, "n_quantity"],
        headroom: Annotated[Floats, "2 n_quantity"],
    ) -> tuple[Ints, Floats]:
        """Likewise after the outages, each of which has `added_mw` to the intact grid's transfers."""
        factors, layout, screen = self.factors, self.factors.layout, self._topology.screen
        assert screen is not None
        transfers = factors.transfers.start + members
        quantity = np.flatnonzero(np.isfinite(headroom).any(axis=0))
        if not screen.outages.fits_one_block:
            size = abs(intact @ factors.state) + abs(added_mw).max(axis=0) @ abs(factors.state[transfers])
            least_bound = (headroom + values * SIDES).min(axis=0)
            is_near = screen.largest_after(size) > least_bound - NEAR_MW
            quantity = np.union1d(np.flatnonzero(is_near), factors.open_quantities)

        lost_mw = factors.lost @ intact + (factors.lost[:, transfers] * added_mw[self._situation_of_term]).sum(axis=1)
        by_term = self._lodf_rows(quantity) * lost_mw.astype(np.float32)
        change = self._values[np.ix_(quantity, transfers)].astype(np.float32) @ added_mw[:INTACT].T.astype(np.float32)
        for term in factors.terms[:INTACT].T:
            change += by_term[:, term]
        for rating, outage, scale in self._lost_circuits:
            cell = quantity == rating, outage
            change[cell] = scale * (values[rating] + change[cell]) - values[rating]

        keys, excesses = [], []
        for is_lower, side in enumerate((1, -1)):
            room = headroom[is_lower, quantity]
            row, contingency = np.nonzero(side * change > (room - NEAR_MW).astype(np.float32)[:, None])
            own = quantity[row]
            is_limited = layout.is_enforced(own, contingency)
            is_limited &= screen.rating_scale(layout.rated_line[own], contingency) > 0
            row, contingency, own = row[is_limited], contingency[is_limited], own[is_limited]
            excess = side * change[row, contingency] - room[row]
            worst = largest_in_groups(own, excess, 1)
            keys.append(layout.keys(np.full(len(worst), is_lower), "emergency", own[worst], contingency[worst]))
            excesses.append(excess[worst])
        return np.concatenate(keys), np.concatenate(excesses)

    @cached_property
    def _lost_circuits(self) -> list[tuple[int, int, float]]:
        """Each rating with a contingency that takes one of its line's circuits, and what that scales its flow by."""
        outages, rated_line = self.factors.model.outages, self.factors.layout.rated_line
        assert outages is not None
        line, contingency = outages.scaled_pairs()
        scale = outages.scale(line, contingency)
        pairs = zip(line[scale > 1], contingency[scale > 1], scale[scale > 1], strict=True)
        return [(own, *rest) for each, *rest in pairs for own in np.flatnonzero(rated_line == each)]  # type: ignore[misc]

    def _lodf_rows(self, quantity: Ints) -> np.ndarray:
        outages = self.factors.model.outages
        assert outages is not None
        for block in outages.blocks(quantity[~self._has_lodf[quantity]]):
            weights = self._matrix[block]
            lines = np.unique(weights.indices)
            if len(lines):
                self._lodf[block, :-1] = weights[:, lines] @ outages.lodf_rows(lines)
            self._has_lodf[block] = True
        return self._lodf[quantity]
