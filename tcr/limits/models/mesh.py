"""The DC model of a meshed grid."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from functools import cached_property
from typing import Annotated

import numpy as np
import scipy.sparse as sp

from tcr.arrays import Floats
from tcr.limits.models.model import GridModel, State
from tcr.limits.operation import Operation
from tcr.model.contingency import Contingency
from tcr.model.controls import Effect
from tcr.model.network import Network
from tcr.physics.ac import AcState
from tcr.physics.dc import DcFlow
from tcr.physics.outages import Outages
from tcr.repair.problem import Moves


class MeshModel(GridModel):
    """The state is each line's MW. If a contingency can lose any, each unit's and link's MW follow, and then a one."""

    UNREAD = frozenset(
        {"shift_deg", "p_mw", "r_pu", "g_pu", "b_pu", "g_excess_pu", "b_excess_pu", "from_end_ratio", "to_end_ratio"}
        | {"shunt_mw", "shunt_mvar", "v_set_pu", "role", "q_mvar", "q_min_mvar", "q_max_mvar", "holds_voltage"}
    )

    def __init__(
        self, network: Network, effect: Effect, contingencies: Sequence[Contingency], always_live: Collection[int]
    ) -> None:
        super().__init__(network, effect, contingencies, always_live)
        self.dc = DcFlow(network)
        self.outages = Outages(self.dc, contingencies, always_live) if contingencies else None
        self.entries = {"flow_mw": slice(0, self.n_line)}
        self.n_limitable = self.n_line
        self.n_state = self.outages.n_state if self.outages else self.n_line
        self._shift_deg = network.lines["shift_deg"].to_numpy(float)
        self._ptdf: Annotated[Floats, "n_bus n_line"] | None = None
        if self.is_small:
            self._ptdf = np.ascontiguousarray(self.dc.ptdf().T)

    def state(self, operation: Operation) -> State:
        flow_mw = self._flows_of(operation.injection_mw) + self._circulating_mw(operation.shift_deg)
        return self._as_state(flow_mw, operation.unit_mw, operation.link_mw, np.ones((len(flow_mw), 1)))

    def ac_state(self, solved: AcState) -> Floats:
        return solved.flow_mw

    def injected(self, injection_mw: Floats, injection_mvar: Floats, unit_mw: Floats) -> State:
        return self._as_state(self._flows_of(injection_mw), unit_mw)

    def series_sources(self, column: str, state: State) -> Floats:
        """The DC model sees only x · tap, so an error in either takes that share of the line's flow off it."""
        if column == "shift_deg":
            return np.tile(-self.dc.series_mw_per_deg.astype(state.dtype), (len(state), 1))
        return state[:, : self.n_line] * (column in ("x_pu", "tap"))

    def series_response(self, sources: Floats) -> Floats:
        """Δflow = (PTDF · Aᵀ - I) · source: the MW leave their line, and return through the whole mesh."""
        returning_mw = self._flows_of(sources @ self.network.incidence)
        return self._as_state(returning_mw - sources)

    def _changes(self, moves: Moves) -> State:
        effect = self.effect
        flow_mw = self._flows_of(moves @ effect.injection_mw)
        if effect.shift_deg.nnz:
            flow_mw = flow_mw + self._shifted_mw(moves @ effect.shift_deg)
        if self.n_state == self.n_line:
            return flow_mw
        return self._as_state(flow_mw, moves @ self._own_mw)

    def _solve_gradient(self, entry: int) -> Floats:
        if entry >= self.n_line:
            return self._own_mw[:, [entry - self.n_line]].toarray()[:, 0]
        line = np.array([entry])
        ptdf = self.dc.ptdf_rows(line)
        mw_per_deg = self.dc.redistribution_rows(line, ptdf)[0] * self.dc.series_mw_per_deg
        return self.effect.injection_mw @ ptdf[0] + self.effect.shift_deg @ mw_per_deg

    def _solve_series_sensitivity(self, entry: int) -> Floats:
        if entry >= self.n_line:
            return np.zeros(self.n_line)
        return -self.dc.redistribution_rows(np.array([entry]))[0]

    @cached_property
    def _own_mw(self) -> sp.csr_array:
        """Controls by the entries of the state that follow the lines'."""
        constant = sp.csr_array((self.n_control, 1))
        return sp.hstack([self.effect.unit_mw, self.effect.link_mw, constant], format="csr")

    def _flows_of(self, injection_mw: Floats) -> Floats:
        return self.dc.changes(injection_mw) if self._ptdf is None else injection_mw @ self._ptdf

    def _shifted_mw(self, shift_deg: Floats) -> Floats:
        return self.dc.redistribute(shift_deg * self.dc.series_mw_per_deg)

    def _circulating_mw(self, shift_deg: Annotated[Floats, "n_hour n_line"]) -> Floats:
        """What these phase shifts drive round the loops."""
        if (shift_deg == self._shift_deg).all():
            return self.dc.circulating_mw
        return np.concatenate([self._shifted_mw(angles[None]) for angles in shift_deg])

    def _as_state(self, flow_mw: Floats, *rest: Floats) -> State:
        """A whole state from the lines' MW and as many of the following entries as are given. The others are zero."""
        if self.n_state == self.n_line:
            return flow_mw
        given = np.concatenate([flow_mw, *rest], axis=1)
        state = np.zeros((len(flow_mw), self.n_state))
        state[:, : given.shape[1]] = given
        return state
