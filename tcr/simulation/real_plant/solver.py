"""One hour of the plant, solved by pandapower."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Annotated

import numpy as np
import pandapower as pp

from tcr.arrays import Complexes, Floats, Ints
from tcr.model.network import Network

# One voltage serves for every bus, since all else is per unit.
KV = 100.0
# Each round moves every regulator by at most one step.
MOST_ROUNDS = 20
BOUND_TOLERANCE_MW = 1e-6


@dataclass(frozen=True, eq=False)
class Regulators:
    """Tap changers or switched shunts, each of which steps until the voltage of its `bus` lies within a band.

    `element` is a transformer's line, or a shunt's bus. A step up adds `step` to its tap or its Mvar. Positions count
    from the network's own, and go `most_steps` either way. `raises` is +1 if a step up raises the voltage, else -1.
    """

    element: Annotated[Ints, "n_regulator"]
    bus: Annotated[Ints, "n_regulator"]
    step: Annotated[Floats, "n_regulator"]
    target_pu: Annotated[Floats, "n_regulator"]
    raises: int
    most_steps: int
    half_band_pu: float

    @classmethod
    def none(cls) -> Regulators:
        return cls(np.zeros(0, int), np.zeros(0, int), np.zeros(0), np.zeros(0), 1, 0, 0.0)

    def stepped(self, position: Ints, voltage_pu: Annotated[Floats, "n_bus"]) -> Ints:
        too_low_pu = self.target_pu - voltage_pu[self.bus]
        direction = np.sign(too_low_pu).astype(int) * (abs(too_low_pu) > self.half_band_pu)
        return np.clip(position + self.raises * direction, -self.most_steps, self.most_steps)


@dataclass(frozen=True, eq=False)
class Solved:
    """Powers are P + jQ in MVA: into a line at each end, and what a bus's units give less what its load takes."""

    from_mva: Annotated[Complexes, "n_line"]
    to_mva: Annotated[Complexes, "n_line"]
    voltage_pu: Annotated[Floats, "n_bus"]
    injection_mva: Annotated[Complexes, "n_bus"]
    positions: tuple[Ints, Ints]


class PandapowerPlant:
    """The true grid. Its units share the losses by their participation, as far as their bounds allow."""

    def __init__(self, network: Network, taps: Regulators, shunts: Regulators, *, reactive_limits: bool) -> None:
        self.network, self.taps, self.shunts = network, taps, shunts
        self._reactive_limits = reactive_limits
        lines = network.lines
        self._is_transformer = ((lines["tap"] != 1) | (lines["shift_deg"] != 0)).to_numpy()
        self._net = pp.create_empty_network(sn_mva=network.base_mva)
        self._add_buses()
        self._add_branches()

    def solve(
        self, p_mw: Floats, load_mva: Complexes, v_set_pu: Annotated[Floats, "n_bus"], positions: tuple[Ints, Ints]
    ) -> Solved | None:
        """The regulators start from `positions`, the taps' and the shunts'. None if the power flow diverges."""
        net, units = self._net, self.network.units
        net.load["p_mw"], net.load["q_mvar"] = load_mva.real, load_mva.imag
        net.gen["p_mw"] = p_mw
        net.gen["vm_pu"] = v_set_pu[self.network.unit_index]
        p_max_mw = units["p_max_mw"].to_numpy(float)
        net.gen["slack_weight"] = units["participation"].to_numpy(float) * (p_mw < p_max_mw)

        for _ in range(MOST_ROUNDS):
            solved_at = positions
            if not self._run(solved_at):
                return None
            voltage_pu = net.res_bus["vm_pu"].to_numpy()
            positions = self.taps.stepped(solved_at[0], voltage_pu), self.shunts.stepped(solved_at[1], voltage_pu)
            is_over = net.res_gen["p_mw"].to_numpy() > p_max_mw + BOUND_TOLERANCE_MW
            net.gen.loc[is_over, "p_mw"] = p_max_mw[is_over]
            net.gen.loc[is_over, "slack_weight"] = 0.0
            if not is_over.any() and all(map(np.array_equal, positions, solved_at)):
                break
        return self._result(solved_at)

    def _run(self, positions: tuple[Ints, Ints]) -> bool:
        net, network = self._net, self.network
        tap = network.lines["tap"].to_numpy(float, copy=True)
        tap[self.taps.element] += self.taps.step * positions[0]
        net.trafo["vn_hv_kv"] = KV * tap[self._is_transformer]
        shunt_mvar = network.buses["shunt_mvar"].to_numpy(float, copy=True)
        shunt_mvar[self.shunts.element] += self.shunts.step * positions[1]
        net.shunt["q_mvar"] = -shunt_mvar
        try:
            pp.runpp(
                net,
                init="flat",
                calculate_voltage_angles=True,
                distributed_slack=True,
                enforce_q_lims=self._reactive_limits,
                trafo_model="pi",
                max_iteration=30,
                check_connectivity=False,
                numba=False,
                lightsim2grid=False,
            )
        except pp.LoadflowNotConverged:
            return False
        return True

    def _result(self, positions: tuple[Ints, Ints]) -> Solved:
        net, network = self._net, self.network
        ends = []
        for line_end, winding in (("from", "hv"), ("to", "lv")):
            mva = np.zeros(len(network.lines), complex)
            mva[~self._is_transformer] = net.res_line[f"p_{line_end}_mw"] + 1j * net.res_line[f"q_{line_end}_mvar"]
            mva[self._is_transformer] = net.res_trafo[f"p_{winding}_mw"] + 1j * net.res_trafo[f"q_{winding}_mvar"]
            ends.append(mva)
        injection_mva = -(net.res_load["p_mw"] + 1j * net.res_load["q_mvar"]).to_numpy()
        output_mva = (net.res_gen["p_mw"] + 1j * net.res_gen["q_mvar"]).to_numpy()
        np.add.at(injection_mva, network.unit_index, output_mva)
        return Solved(ends[0], ends[1], net.res_bus["vm_pu"].to_numpy(copy=True), injection_mva, positions)

    def _add_buses(self) -> None:
        net, network = self._net, self.network
        buses = pp.create_buses(net, len(network.buses), vn_kv=KV)
        pp.create_loads(net, buses, p_mw=0.0)
        pp.create_shunts(net, buses, q_mvar=0.0, p_mw=network.buses["shunt_mw"].to_numpy(float))
        first_at_reference = np.argmax(network.unit_index == network.references[0])
        pp.create_gens(
            net,
            network.unit_index,
            p_mw=0.0,
            min_q_mvar=network.units["q_min_mvar"].to_numpy(float),
            max_q_mvar=network.units["q_max_mvar"].to_numpy(float),
            slack=np.arange(len(network.units)) == first_at_reference,
        )

    def _add_branches(self) -> None:
        net, network = self._net, self.network
        base_ohm = KV**2 / network.base_mva
        plain = ~self._is_transformer
        lines = network.lines[plain]
        pp.create_lines_from_parameters(
            net,
            network.from_index[plain],
            network.to_index[plain],
            length_km=1.0,
            r_ohm_per_km=lines["r_pu"].to_numpy() * base_ohm,
            x_ohm_per_km=lines["x_pu"].to_numpy() * base_ohm,
            c_nf_per_km=lines["b_pu"].to_numpy() / base_ohm / (2 * np.pi * net.f_hz) * 1e9,
            max_i_ka=1.0,
        )
        transformers = network.lines[~plain]
        pp.create_transformers_from_parameters(
            net,
            network.from_index[~plain],
            network.to_index[~plain],
            sn_mva=network.base_mva,
            vn_hv_kv=KV,
            vn_lv_kv=KV,
            vkr_percent=100 * transformers["r_pu"].to_numpy(),
            vk_percent=100 * np.hypot(transformers["r_pu"], transformers["x_pu"]).to_numpy(),
            pfe_kw=0.0,
            i0_percent=0.0,
            shift_degree=transformers["shift_deg"].to_numpy(),
        )
