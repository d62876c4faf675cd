"""LinDistFlow on a radial feeder: along each line, v_from² / tap² - v_to² = 2 (r P + x Q) / base."""

from __future__ import annotations

from typing import Annotated

import numpy as np
import scipy.sparse as sp

from tcr.arrays import Bools, Floats, Ints
from tcr.model.network import Network
from tcr.physics.lindistflow import FeederFlow
from tcr.verifier.grids.grid import Grid, GridState, Operation, Sensitivities
from tcr.verifier.tolerances import VOLTAGE_SCALE


class Feeder(Grid):
    has_voltages = True
    has_outages = False

    def __init__(self, network: Network) -> None:
        super().__init__(network)
        self._flow = FeederFlow(network)
        self._n_line = len(network.lines)

    @staticmethod
    def is_supplied(network: Network) -> Annotated[Bools, "n_island"]:
        return network.buses["role"].to_numpy()[network.references] == "reference"

    def solve(self, operation: Operation) -> GridState:
        injections = operation.injection_mw, operation.injection_mvar
        flow_mw, flow_mvar = self._flow.flows(*injections)
        squared_pu = self._flow.squared_voltages(*injections, operation.supply_pu)
        return GridState(np.hstack([flow_mw, VOLTAGE_SCALE * squared_pu]), flow_mvar=flow_mvar)

    def sensitivities(self, weights: Annotated[sp.csr_array, "n_sum n_state"]) -> Sensitivities:
        network, flow, n_sum = self.intact, self._flow, weights.shape[0]
        by_line_mw = weights[:, : self._n_line].toarray()
        buses, by_squared = self._on_voltages(weights)
        by_drop = by_squared @ flow.path_rows(buses) if len(buses) else np.zeros(by_line_mw.shape)
        return Sensitivities(
            by_mw=flow.injection_rows(by_line_mw + by_drop * flow.r_pu),
            by_mvar=flow.injection_rows(by_drop * flow.x_pu),
            by_lost_unit=np.zeros((n_sum, len(network.units))),
            by_lost_link=np.zeros((n_sum, len(network.links))),
            by_series=by_drop,
            by_lost_line=np.zeros((n_sum, 0)),
        )

    def by_supply_pu(self, weights: sp.csr_array, buses: Ints) -> Annotated[Floats, "n_sum n_supply"]:
        """Each v² follows its substation's, which changes by 2 v for each pu."""
        monitored, by_squared = self._on_voltages(weights)
        if not len(monitored):
            return np.zeros((weights.shape[0], len(buses)))
        follows = self._flow.supply_rows(monitored)[:, buses]
        setpoint_pu = self.intact.buses["v_set_pu"].to_numpy(float)[buses]
        return by_squared @ follows * 2 * setpoint_pu

    def series_source(self, column: str, state: GridState) -> Annotated[Floats, "n_hour n_line"] | None:
        """That column's term in the line's voltage drop."""
        network = self.intact
        flow_mw, scaled_squares = np.split(state.value, [self._n_line], axis=1)
        if column == "r_pu":
            return self._flow.r_pu * flow_mw
        if column == "x_pu":
            return None if state.flow_mvar is None else self._flow.x_pu * state.flow_mvar
        if column == "tap":
            from_squared_pu = scaled_squares[:, network.from_index] / VOLTAGE_SCALE
            tap = network.lines["tap"].to_numpy(float)
            return network.base_mva * from_squared_pu / tap**2
        raise NotImplementedError(f"the verifier's feeder does not know how a wrong {column} moves a voltage")

    @property
    def series_source_per_deg(self) -> Annotated[Floats, "n_line"]:
        return np.zeros(self._n_line)

    def _on_voltages(self, weights: sp.csr_array) -> tuple[Ints, Annotated[Floats, "n_sum n_monitored"]]:
        """The buses that have a weight, and the weight of each one's v²."""
        by_bus = weights[:, self._n_line :]
        buses = np.unique(by_bus.indices)
        return buses, VOLTAGE_SCALE * by_bus[:, buses].toarray()
