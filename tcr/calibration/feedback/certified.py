"""The hours that an earlier run certified, and what its model makes of any injections in them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated

import numpy as np
import pandas as pd
import scipy.sparse as sp

from tcr.arrays import Bools, Complexes, Floats, Ints
from tcr.model import participation
from tcr.model.belief import Belief
from tcr.model.case import Case
from tcr.model.changes import without_limit_changes
from tcr.model.network import Network
from tcr.model.schedule import Pivot, bus_loads, unique_times
from tcr.model.switches import with_switching
from tcr.model.timeline import Timeline, Variants
from tcr.physics.ac import AcFlow, AcState
from tcr.physics.dc import DcFlow
from tcr.physics.lindistflow import FeederFlow
from tcr.physics.slack import Headroom


@dataclass(frozen=True, eq=False)
class Certified:
    """One run's certificates for some hours, with the calibrated `network` and the `loads` behind them.

    `seen` holds the line states that its calibration saw against the switching log. Arrays have a row for each of
    `times`, and injections are MW + j Mvar.
    """

    case: Case
    network: Network
    setpoints: pd.DataFrame
    constraints: pd.DataFrame
    ratings: pd.DataFrame
    loads: pd.DataFrame | None
    actions: pd.DataFrame | None = None
    seen: pd.DataFrame | None = None
    candidates: pd.DataFrame | None = None

    @cached_property
    def times(self) -> pd.DatetimeIndex:
        return unique_times(self.setpoints)

    @cached_property
    def variants(self) -> Variants:
        """The calibrated network of each interval, as it was to be switched. Limits apart, which enter no flow."""
        network = without_limit_changes(Belief.trusting(self.network).network_of(self.case))
        log = with_switching(self.case, self.actions).switching
        return Timeline(log, self.seen).variants(network, self.times, self.case.step_h)

    @cached_property
    def live(self) -> Annotated[Bools, "n_time n_line"]:
        """The lines that are in service as each interval begins."""
        return np.array([network.live for network in self.variants.networks])[self.variants.first]

    def grids(self) -> Iterator[tuple[Network, Ints]]:
        """Each network and set of blocked units, with the intervals that begin in it."""
        begins_in = self.variants.first
        blocked_units = participation.blocked(self.case.network.units, *self._bounds_mw)
        for number in np.unique(begins_in):
            network = self.variants.networks[number]
            hours = np.flatnonzero(begins_in == number)
            for blocked, alike in participation.alike_hours(blocked_units[hours]):
                yield participation.with_blocked(network, blocked), hours[alike]

    @cached_property
    def _bounds_mw(self) -> list[Floats]:
        """Hours by units, twice: the lower and the upper bounds that the `candidates` had."""
        units = self.case.network.units
        table = Pivot(
            self.setpoints if self.candidates is None else self.candidates,
            "unit",
            self.times,
            units.index,
            "candidates",
        )
        return [table.get(name, units[name].to_numpy(float), unlimited=True) for name in ("p_min_mw", "p_max_mw")]

    @cached_property
    def p_mw(self) -> Floats:
        return self._setpoints.get("p_mw")

    @cached_property
    def load_mva(self) -> Complexes:
        load_mw, load_mvar = bus_loads(self.case, self.times, self.loads)
        return load_mw + 1j * load_mvar

    @cached_property
    def injection_mva(self) -> Complexes:
        moved_mw = self._moved("link_mw", self.case.network.links.index)
        output_mva = self.p_mw + 1j * self._setpoints.get("q_mvar", 0.0)
        injection_mva = -self.load_mva
        for grid, hours in self.grids():
            of_links_mw = grid.link_injection_mw + moved_mw[hours] @ grid.link_injection
            injection_mva[hours] += output_mva[hours] @ _at_bus(grid) + of_links_mw
        return injection_mva

    def real_injection_mva(self, load_mw: Floats, available_mw: Floats) -> Complexes:
        """The injections once the setpoints meet these loads and this availability. NaN means as forecast.

        A unit gives the lesser of its setpoint and what is available. In each island the participating units share
        the shortfall and the extra load, and the reference bus takes them if there is no such unit, or on a feeder.
        """
        network = self.case.network
        extra_load_mw = np.nan_to_num(load_mw - self.load_mva.real)
        shortfall_mw = np.nan_to_num(self.p_mw - available_mw.clip(min=0)).clip(min=0)
        missing_mw = extra_load_mw.copy()
        made_up_mw = np.zeros(missing_mw.shape)
        for grid, hours in self.grids():
            missing_mw[hours] += shortfall_mw[hours] @ _at_bus(grid)
            weight = participation.weights(grid.units) @ _at_bus(grid)
            in_island = sp.eye_array(len(grid.references), format="csr")[grid.island]
            supplied = self.case.traits.supplied(grid)
            total = (weight @ in_island)[grid.island]
            share = np.divide(weight, total, out=np.zeros(len(weight)), where=(total > 0) & ~supplied[grid.island])
            made_up_mw[hours] = (missing_mw[hours] @ in_island)[:, grid.island] * share
        return self.injection_mva + made_up_mw - missing_mw - 1j * extra_load_mw * network.mvar_per_mw

    def solve(self, injection_mva: Complexes) -> AcState:
        """The flows and voltages of these injections, under the run's physics. NaN where an AC flow diverges."""
        hours_by_lines = (len(self.times), len(self.network.lines))
        voltage = np.ones(injection_mva.shape, complex)
        from_mva, to_mva = np.zeros(hours_by_lines, complex), np.zeros(hours_by_lines, complex)
        for grid, hours in self.grids():
            voltage[hours], from_mva[hours], to_mva[hours] = self._solve(grid, hours, injection_mva[hours])
        return AcState(voltage, from_mva, to_mva, injection_mva, np.zeros(voltage.shape, bool))

    def _solve(self, grid: Network, hours: Ints, injection_mva: Complexes) -> tuple[Complexes, Complexes, Complexes]:
        case, mw, mvar = self.case, injection_mva.real, injection_mva.imag
        turn_deg, supply_pu = self.turn_deg[hours], self._supply_pu[hours]
        if case.physics == "ac":
            flow = AcFlow.of(case, grid)
            shift_deg = grid.lines["shift_deg"].to_numpy(float) + turn_deg
            headroom = Headroom.of(grid.units, self.p_mw, *self._bounds_mw).in_hours(hours)
            load_mvar = self.load_mva[hours].imag
            state = flow.solve(
                mw, mvar, shift_deg=shift_deg, supply_pu=supply_pu, load_mvar=load_mvar, headroom=headroom
            )
            return state.voltage, state.from_mva, state.to_mva
        if case.traits.limits_voltage:
            feeder = FeederFlow(grid)
            flow_mw, flow_mvar = feeder.flows(mw, mvar)
            voltage = np.sqrt(feeder.squared_voltages(mw, mvar, supply_pu).clip(min=0)) + 0j
            return voltage, flow_mw + 1j * flow_mvar, -flow_mw - 1j * flow_mvar
        dc = DcFlow(grid)
        pushed_mw = -dc.susceptance * np.radians(turn_deg) * grid.base_mva
        from_mva = dc.flows(mw) + dc.redistribute(pushed_mw) + 0j
        return np.ones(mw.shape, complex), from_mva, -from_mva

    @cached_property
    def _setpoints(self) -> Pivot:
        return Pivot(self.setpoints, "unit", self.times, self.case.network.units.index, "setpoints")

    @cached_property
    def turn_deg(self) -> Floats:
        return self._moved("shift_deg", self.network.lines.index)

    @cached_property
    def switched(self) -> Annotated[Floats, "n_time n_line"]:
        """+1 for a line that the repair closed, and -1 for one that it opened."""
        return self._moved("in_service", self.network.lines.index)

    @cached_property
    def _supply_pu(self) -> Floats:
        buses = self.network.buses.index
        if self.case.supply is None:
            return np.full((len(self.times), len(buses)), np.nan)
        given_pu = Pivot(self.case.supply, "bus", self.times, buses, "supply").get("voltage_pu", np.inf)
        return np.where(np.isinf(given_pu), np.nan, given_pu)

    def _moved(self, kind: str, ids: pd.Index) -> Floats:
        if self.actions is None or self.actions.empty:
            return np.zeros((len(self.times), len(ids)))
        return Pivot(self.actions[self.actions["kind"] == kind], "id", self.times, ids, "actions").get("delta", 0.0)


def _at_bus(network: Network) -> Annotated[sp.csr_array, "n_unit n_bus"]:
    return sp.eye_array(len(network.buses), format="csr")[network.unit_index]
