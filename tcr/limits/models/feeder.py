"""LinDistFlow, the linear model of a radial feeder."""

from __future__ import annotations

from collections.abc import Collection, Sequence

import numpy as np

from tcr.arrays import Floats, Ints
from tcr.errors import InputError, Problem
from tcr.limits.models.model import GridModel, State
from tcr.limits.operation import Operation
from tcr.model.contingency import Contingency
from tcr.model.controls import Effect
from tcr.model.network import Network
from tcr.names import listed_ids
from tcr.physics.ac import AcState
from tcr.physics.lindistflow import FeederFlow
from tcr.repair.problem import Moves

# Voltages are held as this times v², which is linear on a feeder and moves by about one for each 0.001 pu.
VOLTAGE_SCALE = 500.0


class FeederModel(GridModel):
    """The state is each line's MW, each bus's scaled v², and each line's Mvar."""

    UNREAD = frozenset({"shift_deg", "p_mw", "q_mvar", "q_min_mvar", "q_max_mvar", "from_end_ratio", "to_end_ratio"})

    def __init__(
        self, network: Network, effect: Effect, contingencies: Sequence[Contingency], always_live: Collection[int]
    ) -> None:
        super().__init__(network, effect, contingencies, always_live)
        _require_radial(network)
        self._flow = FeederFlow(network)
        self.n_limitable = self.n_line + self.n_bus
        self.n_state = self.n_limitable + self.n_line
        self.entries = {"flow_mw": slice(0, self.n_line), "voltage_pu": slice(self.n_line, self.n_limitable)}

    def state(self, operation: Operation) -> State:
        injections = operation.injection_mw, operation.injection_mvar
        flow_mw, flow_mvar = self._flow.flows(*injections)
        squared_pu = self._flow.squared_voltages(*injections, operation.supply_pu)
        return np.hstack([flow_mw, VOLTAGE_SCALE * squared_pu, flow_mvar])

    def ac_state(self, solved: AcState) -> Floats:
        return np.hstack([solved.flow_mw, VOLTAGE_SCALE * solved.voltage_pu**2])

    def injected(self, injection_mw: Floats, injection_mvar: Floats, unit_mw: Floats) -> State:
        flow = self._flow
        flow_mw = flow.changes(injection_mw)
        flow_mvar = flow.changes(injection_mvar)
        squared_pu = flow.squared_changes(flow.r_pu * flow_mw + flow.x_pu * flow_mvar)
        return np.hstack([flow_mw, VOLTAGE_SCALE * squared_pu, flow_mvar])

    def slope(self, quantity: str, values: Floats) -> Floats | float:
        """d(scale · v²)/dv = 2 · scale · v."""
        return 2 * np.sqrt(VOLTAGE_SCALE * abs(values)) if quantity == "voltage_pu" else 1.0

    def voltage_pu(self, state: State) -> Floats:
        squared_pu = state[:, self.entries["voltage_pu"]] / VOLTAGE_SCALE
        return np.sqrt(np.maximum(squared_pu, 0.0))

    def flow_mvar(self, state: State) -> Floats:
        return state[:, self.n_limitable :]

    def supply_sensitivities(self, buses: Ints, held_pu: Floats) -> Floats:
        by_squared_supply = self._flow.supply_rows(np.arange(self.n_bus))[:, buses]
        sensitivities = np.zeros((self.n_state, len(buses)))
        sensitivities[self.entries["voltage_pu"]] = VOLTAGE_SCALE * by_squared_supply * 2 * held_pu
        return sensitivities

    def series_sources(self, column: str, state: State) -> Floats:
        """That column's term of the drop along a line: v_from² / tap² - v_to² = 2 (r P + x Q) / base."""
        network = self.network
        if column == "shift_deg":
            return np.zeros((len(state), self.n_line))
        if column == "tap":
            from_squared_pu = state[:, self.n_line + network.from_index] / VOLTAGE_SCALE
            return network.base_mva * from_squared_pu / network.lines["tap"].to_numpy(float) ** 2
        if column == "x_pu":
            return self._flow.x_pu * self.flow_mvar(state)
        return self._flow.r_pu * state[:, : self.n_line]

    def series_response(self, sources: Floats) -> Floats:
        no_flow = np.zeros(sources.shape)
        return np.hstack([no_flow, VOLTAGE_SCALE * self._flow.squared_changes(sources), no_flow])

    def _changes(self, moves: Moves) -> State:
        effect = self.effect
        return self.injected(moves @ effect.injection_mw, moves @ effect.injection_mvar, moves @ effect.unit_mw)

    def _solve_gradient(self, entry: int) -> Floats:
        flow = self._flow
        # The entry's sensitivity to each line's MW, and to each line's Mvar.
        by_flow = np.zeros((2, self.n_line))
        if entry < self.n_line:
            by_flow[0, entry] = 1.0
        else:
            by_flow = self._solve_series_sensitivity(entry) * np.array([flow.r_pu, flow.x_pu])
        by_mw, by_mvar = flow.injection_rows(by_flow)
        return self.effect.injection_mw @ by_mw + self.effect.injection_mvar @ by_mvar

    def _solve_series_sensitivity(self, entry: int) -> Floats:
        if entry < self.n_line:
            return np.zeros(self.n_line)
        bus = np.array([entry - self.n_line])
        return VOLTAGE_SCALE * self._flow.path_rows(bus)[0]


def _require_radial(network: Network) -> None:
    if network.live.sum() > len(network.buses) - len(network.references):
        opened = listed_ids(network.lines.index[~network.live]) or "none"
        what = f"it closes a loop in the feeder, at a time when these lines are open: {opened}"
        cure = 'Open another line of the loop for the same time, or use model = "dc".'
        raise InputError(Problem("switching", "", what, cure))
