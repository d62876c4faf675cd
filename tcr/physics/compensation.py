"""The compensation method: AC flows after outages, on one factorisation of the intact grid's Jacobian.

An outage changes only a few columns K of the Jacobian J: those of the buses at the ends of its lines, and of the buses
that stop or start holding their voltage. With U the change of those columns, Woodbury's identity gives

    (J + U Eᵀ)⁻¹ r = y - Z (I + Z[K])⁻¹ y[K],        with y = J⁻¹ r and Z = J⁻¹ U.

The corrected Jacobian stays fixed while the outage is iterated from the intact
voltages. The mismatch is always the exact one, so the result is the flow that Newton's method finds, to the same
tolerance. An outage that does not settle so is solved as a network of its own.

Everything here is in per unit, unless its name says otherwise.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Annotated

import numpy as np
import scipy.sparse as sp

from tcr.arrays import Bools, Complexes, Floats, Ints
from tcr.physics.ac import AcFlow, AcState
from tcr.physics.circuit import TwoPort, times_each
from tcr.physics.jacobian import factorise, free_places, line_blocks, line_places, power_slopes
from tcr.physics.newton import CHORD_STEPS, at_setpoints, is_improving, stepped
from tcr.physics.outage_network import Outage
from tcr.physics.reactive import RETURNING_ROUNDS, WITHIN, ReactiveLimits


@dataclass(frozen=True, eq=False)
class _Block:
    """What some outages leave. An outage with fewer than `n_lost` lines is padded with lines of share zero."""

    lost_line: Annotated[Ints, "n_outage n_lost"]
    lost_share: Annotated[Floats, "n_outage n_lost"]
    is_secured: Annotated[Bools, "n_outage 1 n_bus"]
    can_hold: Annotated[Bools, "n_outage 1 n_bus"]
    slack_share: Annotated[Floats, "n_outage 1 n_bus"]
    power: Annotated[Complexes, "n_outage n_hour n_bus"]
    held: Annotated[Bools, "n_outage n_hour n_bus"]

    def __getitem__(self, outages: Ints | Bools) -> _Block:
        return _Block(*(getattr(self, field.name)[outages] for field in fields(self)))


@dataclass(frozen=True, eq=False)
class _Correction:
    """The changed columns K of each outage's Jacobian, Z, and the inverse of I + Z[K]."""

    places: Annotated[Ints, "n_outage 1 n_changed"]
    response: Annotated[Floats, "n_outage n_hour n_changed n_place"]
    inverse: Annotated[Floats, "n_outage n_hour n_changed n_changed"]

    def __getitem__(self, outages: Bools) -> _Correction:
        return _Correction(self.places[outages], self.response[outages], self.inverse[outages])

    def applied(self, intact_step: Annotated[Floats, "n_outage n_hour n_place"]) -> Floats:
        """From y, the step that the intact Jacobian gives, the step that the outage's own would."""
        at_changed = np.take_along_axis(intact_step, self.places, axis=-1)
        weights = np.matvec(self.inverse, at_changed)
        return intact_step - np.vecmat(weights, self.response)


class _Secant:
    """Anderson's acceleration with one step of memory: it learns how far off the fixed Jacobian was on that step."""

    def __init__(self) -> None:
        self._last: tuple[Floats, Floats] | None = None

    def keep(self, outages: Bools) -> None:
        if self._last is not None:
            self._last = self._last[0][outages], self._last[1][outages]

    def improved(self, step: Annotated[Floats, "n_outage n_hour n_place"]) -> Floats:
        taken = step
        if self._last is not None:
            last_step, last_taken = self._last
            change = step - last_step
            squared_change = np.vecdot(change, change)
            weight = np.vecdot(step, change) / np.where(squared_change > 0, squared_change, 1.0)
            taken = step - weight[..., None] * (last_taken + change)
        self._last = step, taken
        return taken


class CompensatedFlow:
    """The outages of a few hours of one topology. The hours' Jacobians lie on the diagonal of one matrix.

    Args:
        flow: the intact grid's flow.
        intact: its solution in these hours, all of which have converged.
        setpoint_pu: the voltage that each bus would hold.
        load_mvar: each bus's load.
    """

    def __init__(
        self,
        flow: AcFlow,
        intact: AcState,
        setpoint_pu: Annotated[Floats, "n_hour n_bus"],
        load_mvar: Annotated[Floats, "n_hour n_bus"],
    ) -> None:
        self._flow = flow
        self._intact = intact
        self._load_mvar = load_mvar
        self._n_hour, self._n_bus = intact.voltage.shape
        self._setpoint = setpoint_pu
        self._shifts = flow.circuit.shifts(intact.shift_deg, self._n_hour)
        self._ports = flow.circuit.ports(self._shifts)
        self._slopes = power_slopes(flow.circuit, self._ports, intact.voltage)
        self._factor = factorise(flow.network, self._slopes, intact.held, flow.slack.bus_share)

    def solve(
        self,
        outages: Sequence[Outage],
        injection_mw: Annotated[Floats, "n_outage n_hour n_bus"],
        injection_mvar: Annotated[Floats, "n_outage n_hour n_bus"],
    ) -> AcState:
        """As `AcOutages.solve`."""
        power = np.asarray((injection_mw + 1j * injection_mvar) / self._flow.network.base_mva, complex)
        block = self._block(outages, power)
        voltage = np.full(power.shape, np.nan, complex)
        held = block.held.copy()
        is_near = np.array([self._is_near(outage) for outage in outages], bool)
        with np.errstate(all="ignore"):
            if is_near.any():
                near = [outages[row] for row in np.flatnonzero(is_near).tolist()]
                voltage[is_near], held[is_near] = self._compensated(near, block[is_near])

            is_unsolved = ~self._is_operable(block, voltage)
            for row in np.flatnonzero(is_unsolved.any(axis=1)).tolist():
                hours = is_unsolved[row]
                alone = self._alone(outages[row], hours, injection_mw[row], injection_mvar[row])
                voltage[row, hours] = alone.voltage
                held[row, hours] = alone.held
        is_solved = np.isfinite(voltage).all(axis=-1, keepdims=True)
        voltage = np.where(block.is_secured | ~is_solved, voltage, self._intact.voltage)
        return self._state(block, voltage, held)

    def _block(self, outages: Sequence[Outage], power: Complexes) -> _Block:
        flow, n_outage = self._flow, len(outages)
        n_lost = max(len(outage.lines) for outage in outages)
        lost_line = np.zeros((n_outage, n_lost), int)
        lost_share = np.zeros((n_outage, n_lost))
        is_secured = np.ones((n_outage, 1, self._n_bus), bool)
        can_hold = np.tile(flow.held, (n_outage, 1, 1))
        slack_share = np.tile(flow.slack.bus_share, (n_outage, 1, 1))
        for row, outage in enumerate(outages):
            lost_line[row, : len(outage.lines)] = outage.lines
            lost_share[row, : len(outage.lines)] = outage.share
            is_secured[row, 0, outage.cut_off] = False
            can_hold[row, 0, self._emptied(outage)] = False
            if flow.slack.is_distributed and (len(outage.units) or len(outage.cut_off)):
                slack_share[row] = flow.slack.share_among(outage.running_units(flow.network))
        held = self._intact.held & can_hold
        return _Block(lost_line, lost_share, is_secured, can_hold, slack_share, power, held)

    def _emptied(self, outage: Outage) -> Ints:
        return outage.emptied_buses(self._flow.network, spare_references=self._flow.early_rules)

    def _is_near(self, outage: Outage) -> bool:
        """Whether the intact Jacobian can stand in: each island must keep its reference, and a taker of its slack."""
        flow, network = self._flow, self._flow.network
        if flow.reactive_limits and flow.early_rules:
            # Under those rules the result depends on the start, which is with every PV bus holding its voltage.
            return False
        if not len(outage.units) and not len(outage.cut_off):
            return True
        lost_buses = np.concatenate([outage.cut_off, self._emptied(outage)])
        takes_slack = flow.slack.bus_share > 0
        takes_slack[outage.cut_off] = False
        keeps_slack = (flow.slack.island_of_buses @ takes_slack).all()
        return bool(keeps_slack) and not np.isin(network.references, lost_buses).any()

    def _compensated(self, outages: Sequence[Outage], block: _Block) -> tuple[Complexes, Bools]:
        """The voltages, NaN where they do not settle, and the buses that hold theirs."""
        start = np.broadcast_to(self._intact.voltage, block.power.shape)
        if self._intact.at_limit is None:
            return self._chord(block, start), block.held

        limits = self._reactive_limits(outages, block)
        at_limit = np.where(block.can_hold, self._intact.at_limit, WITHIN)
        voltage = start.copy()
        has_switched = np.ones(at_limit.shape[:2], bool)
        for _ in range(RETURNING_ROUNDS):
            power = block.power.real + 1j * limits.injection_pu(at_limit, block.power.imag)
            limited = replace(block, power=power, held=block.can_hold & (at_limit == WITHIN))
            again = np.asarray(has_switched.any(axis=1))
            voltage[again] = self._chord(limited[again], voltage[again])

            injected_pu = self._injections(block, voltage).imag
            above_setpoint_pu = abs(voltage) - self._setpoint
            can_hold = block.can_hold & block.is_secured
            switched = limits.switched(at_limit, can_hold, injected_pu, above_setpoint_pu, may_return=True)
            has_switched = (switched != at_limit).any(axis=-1)
            at_limit = switched
            if not has_switched.any():
                break
        voltage[has_switched] = np.nan
        return voltage, limited.held

    def _reactive_limits(self, outages: Sequence[Outage], block: _Block) -> ReactiveLimits:
        network, is_limited = self._flow.network, self._flow.is_limited
        intact = ReactiveLimits.of(network, is_limited, self._load_mvar)
        least_pu = np.tile(intact.least_pu, (len(outages), 1, 1))
        most_pu = np.tile(intact.most_pu, (len(outages), 1, 1))
        for row, outage in enumerate(outages):
            if len(outage.units):
                left = ReactiveLimits.of(network, is_limited, self._load_mvar, outage.running_units(network))
                least_pu[row], most_pu[row] = left.least_pu, left.most_pu
        return ReactiveLimits(network, least_pu, most_pu)

    def _chord(self, block: _Block, start: Complexes) -> Complexes:
        """Step with each outage's fixed Jacobian. A flow that stops improving is left as NaN."""
        solved = np.full(start.shape, np.nan, complex)
        try:
            correction = self._correction(block)
        except np.linalg.LinAlgError:
            return solved
        voltage = at_setpoints(start, self._setpoint, block.held)
        is_unknown = free_places(self._flow.network, block.held) & np.tile(block.is_secured, 2)
        rows = np.arange(len(start))
        is_open = np.ones(start.shape[:2], bool)
        least_error = np.full(is_open.shape, np.inf)
        secant = _Secant()
        for n_step in range(CHORD_STEPS):
            mismatch = self._mismatch(block, voltage)
            error = self._flow.newton.error(mismatch)
            is_done = is_open & (error < 1)
            row, hour = np.nonzero(is_done)
            solved[rows[row], hour] = voltage[row, hour]
            is_open &= ~is_done & is_improving(error, least_error, n_step)
            least_error = np.minimum(least_error, error)
            mismatch[~is_open] = 0.0

            goes_on = np.asarray(is_open.any(axis=1))
            if not goes_on.any():
                break
            if not goes_on.all():
                block, correction = block[goes_on], correction[goes_on]
                voltage, mismatch, is_unknown = voltage[goes_on], mismatch[goes_on], is_unknown[goes_on]
                rows, is_open, least_error = rows[goes_on], is_open[goes_on], least_error[goes_on]
                secant.keep(goes_on)
            step = correction.applied(self._intact_steps(mismatch))
            step *= is_unknown
            voltage = stepped(voltage, secant.improved(step))
        return solved

    def _mismatch(self, block: _Block, voltage: Complexes) -> Annotated[Floats, "n_outage n_hour n_place"]:
        """ΔP and ΔQ of the buses that are secured."""
        excess = self._injections(block, voltage) - block.power
        p_excess = excess.real * block.is_secured
        slack = times_each(self._flow.slack.island_of_buses, p_excess)
        p_mismatch = p_excess - block.slack_share * slack.take(self._flow.network.island, axis=-1)
        q_mismatch = excess.imag * (block.is_secured & ~block.held)
        return np.concatenate([p_mismatch, q_mismatch], axis=-1)

    def _injections(self, block: _Block, voltage: Complexes) -> Complexes:
        """What each bus puts into the intact grid, less what the lost lines would have taken."""
        circuit = self._flow.circuit
        injection = circuit.injections(voltage, self._shifts)
        outage = np.arange(len(voltage))[:, None]
        start = circuit.from_index[block.lost_line]
        end = circuit.to_index[block.lost_line]
        at_start, at_end = self._lost_ports(block).powers(voltage[outage, :, start], voltage[outage, :, end])
        np.subtract.at(injection, (outage, slice(None), start), at_start)  # type: ignore[arg-type]
        np.subtract.at(injection, (outage, slice(None), end), at_end)  # type: ignore[arg-type]
        return injection

    def _lost_ports(self, block: _Block) -> TwoPort:
        """The lost share of each lost line's admittances, as outages by lost lines by hours."""
        lost = self._ports_by_line[:, block.lost_line] * block.lost_share[..., None]
        return TwoPort(*lost)

    def _intact_steps(self, mismatch: Annotated[Floats, "n_column n_hour n_place"]) -> Floats:
        """J⁻¹ times each column."""
        columns = mismatch.reshape(-1, 2 * self._intact.voltage.size).T
        return self._factor.solve(columns).T.reshape(mismatch.shape)

    def _correction(self, block: _Block) -> _Correction:
        places, change = self._changed_columns(block)
        is_changed = change.any(axis=(2, 3))
        change[is_changed] = self._intact_steps(change[is_changed])
        response = change.swapaxes(1, 2)
        at_changed = np.take_along_axis(response, places[:, None, None, :], axis=-1)
        inverse = np.linalg.inv(np.eye(places.shape[1]) + at_changed.swapaxes(2, 3))
        return _Correction(places[:, None, :], response, inverse)

    def _changed_columns(
        self, block: _Block
    ) -> tuple[Annotated[Ints, "n_outage n_changed"], Annotated[Floats, "n_outage n_changed n_hour n_place"]]:
        """K and U. A place may stand in K more than once, since its columns of U add up."""
        network, circuit = self._flow.network, self._flow.circuit
        n_outage, n_lost = block.lost_line.shape
        is_switched = (block.held != self._intact.held).any(axis=1)
        n_switched = is_switched.sum(axis=1).max()
        places = np.zeros((n_outage, 4 * n_lost + n_switched), int)
        change = np.zeros((*places.shape, self._n_hour, 2 * self._n_bus))
        outage = np.arange(n_outage)[:, None]

        # A lost line takes its block away. The rows of a bus that is cut off keep theirs: nothing depends on that bus
        # any more, and so tied down it leaves the matrix regular.
        ends = self._line_places[block.lost_line]
        from_voltage = self._intact.voltage.T[circuit.from_index[block.lost_line]]
        to_voltage = self._intact.voltage.T[circuit.to_index[block.lost_line]]
        blocks = line_blocks(self._lost_ports(block), from_voltage, to_voltage)
        is_free = free_places(network, block.held)
        is_secured = np.tile(block.is_secured[:, 0], 2)
        for column in range(4):
            slots = 4 * np.arange(n_lost) + column
            places[:, slots] = ends[..., column]
            column_counts = is_free[outage, :, ends[..., column]]
            for side in range(4):
                row_counts = is_secured[outage, ends[..., side], None]
                change[outage, slots, :, ends[..., side]] -= blocks[..., side, column] * column_counts * row_counts

        # A bus that stops holding its voltage swaps its column of -1 for that of |V|, and one that starts the reverse.
        if n_switched:
            row, bus = np.nonzero(is_switched)
            slot = 4 * n_lost + is_switched.cumsum(axis=1)[row, bus] - 1
            place = self._n_bus + bus
            swap = self._slopes_by_place[place].toarray().reshape(len(bus), self._n_hour, -1)
            swap[np.arange(len(bus)), :, place] += 1.0
            released = self._intact.held.T[bus].astype(int) - block.held[row, :, bus]
            places[row, slot] = place
            change[row, slot] = swap * released[..., None]
        return places, change

    def _is_operable(self, block: _Block, voltage: Complexes) -> Annotated[Bools, "n_outage n_hour"]:
        is_closed = self._flow.network.live & (self._line_share_left(block) > 0)
        return self._flow.newton.is_operable(voltage, self._shifts, is_closed)

    def _alone(self, outage: Outage, hours: Bools, injection_mw: Floats, injection_mvar: Floats) -> AcState:
        """Solve one outage in some hours as a network of its own."""
        flow = self._flow.on(outage.left_of(self._flow.network, spare_references=self._flow.early_rules))
        intact = self._intact[hours]
        is_secured = np.ones(self._n_bus, bool)
        is_secured[outage.cut_off] = False
        return flow.solve(
            injection_mw[hours] * is_secured,
            injection_mvar[hours] * is_secured,
            intact.voltage,
            shift_deg=intact.shift_deg,
            supply_pu=self._setpoint[hours],
            load_mvar=self._load_mvar[hours] * is_secured,
        )

    def _line_share_left(self, block: _Block) -> Annotated[Floats, "n_outage 1 n_line"]:
        from_secured, to_secured = self._flow.circuit.ends(block.is_secured)
        share = (from_secured & to_secured).astype(float)
        outage = np.arange(len(share))[:, None]
        np.multiply.at(share, (outage, 0, block.lost_line), 1 - block.lost_share)  # type: ignore[arg-type]
        return share

    def _state(self, block: _Block, voltage: Complexes, held: Bools) -> AcState:
        base_mva = self._flow.network.base_mva
        from_pu, to_pu = self._ports.powers(*self._flow.circuit.ends(voltage))
        line_base_mva = base_mva * self._line_share_left(block)
        injection_mva = self._injections(block, voltage) * (base_mva * block.is_secured)
        return AcState(voltage, from_pu * line_base_mva, to_pu * line_base_mva, injection_mva, held)

    @cached_property
    def _line_places(self) -> Annotated[Ints, "n_line 4"]:
        return line_places(self._flow.circuit)

    @cached_property
    def _ports_by_line(self) -> Annotated[Complexes, "4 n_line n_hour"]:
        shape = self._intact.from_mva.shape
        return np.stack([np.broadcast_to(admittance, shape).T for admittance in self._ports])

    @cached_property
    def _slopes_by_place(self) -> Annotated[sp.csr_array, "n_place n_hour*n_place"]:
        """Each place's column of the power slopes, with those of all hours end to end."""
        slopes, n_place = self._slopes, 2 * self._n_bus
        cells = slopes.col % n_place, slopes.row
        return sp.csr_array((slopes.data, cells), shape=(n_place, slopes.shape[0]))
