"""What the sampled errors of a model do to one hour's AC flow.

P, Q and |V| are taken as linear in the errors, on the flow's own sensitivities. A current or an MVA is then worked out
from those three in each sample. It is convex in them, so its own slope would understate it: where Q is zero, it has no
slope by Q at all.

Tap changers and switched shunts that hold a voltage answer to the dispatch and to the other errors. Their moves in
each sample are one more error. So is the voltage of an island whose units have no Mvar left to hold it with.
"""

from __future__ import annotations

from functools import cached_property
from typing import Annotated, NamedTuple

import numpy as np
import scipy.sparse as sp

from tcr.arrays import Bools, Complexes, Floats, Ints, cache_blocks
from tcr.model.belief import ErrorSamples
from tcr.model.regulators import SHUNT, TAP, Regulators
from tcr.model.unmodelled.devices import VOLTAGE_SWING_PU
from tcr.physics.factor import FEWEST_COLUMNS
from tcr.physics.newton import COLLAPSED_PU
from tcr.physics.quantities import ENDS, QUANTITIES, Quantity, Terminal, end_ratio, limits_current, terminal_buses
from tcr.physics.slopes import AcSlopes, Change

# The errors whose effect on MW after an outage the DC model gives, from that outage's own flows.
DC_COLUMNS = ("x_pu", "tap", "shift_deg")
# A sparse product does about a tenth as many multiplications a second as a dense one.
SPARSE_SHARE = 0.1
# A step takes a fifth or more off what regulators still have to do, unless they hardly differ in what they move.
REGULATING_STEPS = 30
# One whose whole range moves its voltage by less has no hold on it: its line is open, or a generator holds that bus.
NO_HOLD_PU = 1e-6
# The cause that is like "supply_pu", but acts whatever voltage the study gives.
UNHELD = "unheld_pu"


class Cause(NamedTuple):
    """Samples of one column's error, at the lines or buses that have any."""

    column: str
    relative: bool
    positions: Annotated[Ints, "n_uncertain"]
    samples: Annotated[Floats | sp.csc_array, "n_uncertain n_sample"]


class Largest(NamedTuple):
    """No sample has a larger error of P + jQ at either end of a line, or of a bus's voltage."""

    power_mva: Annotated[Floats, "n_line"]
    voltage_pu: Annotated[Floats, "n_bus"]


class _End(NamedTuple):
    end: Terminal
    power_mva: Annotated[Complexes, "n_row"]
    errors_mva: Annotated[Complexes, "n_row n_sample"]


def causes_of(samples: ErrorSamples) -> list[Cause]:
    """The samples that an AC flow answers to, packed for many hours' use."""
    absolute = {"shift_deg": samples.shift_deg, "shunt_mvar": samples.shunt_mvar, "supply_pu": samples.supply_pu}
    causes = []
    for column, errors in (samples.parameters | absolute).items():
        if errors is None or not errors.any():
            continue
        positions = np.flatnonzero(errors.any(axis=1))
        packed = errors if len(positions) == len(errors) else errors[positions]
        if np.count_nonzero(packed) < SPARSE_SHARE * packed.size:
            packed = sp.csc_array(packed)
        causes.append(Cause(column, column not in absolute, positions, packed))
    return causes


class SampledFlow:
    """One hour's flow in each of `n_sample` possible worlds. Errors are true less modelled.

    Args:
        slopes: the sensitivities of that hour's intact flow.
        causes: from `causes_of`.
        regulators: what holds a voltage by itself.
        n_sample: how many samples those have.
        is_supply_given: the buses whose held voltage the study gives in this hour, so that it has no error.
    """

    def __init__(
        self,
        slopes: AcSlopes,
        causes: list[Cause],
        regulators: Regulators | None,
        n_sample: int,
        is_supply_given: Annotated[Bools, "n_bus"],
    ) -> None:
        self._slopes = slopes
        self._network = slopes.network
        self._unheld = _unheld_causes(slopes, n_sample)
        self._causes = causes + self._unheld
        self._regulators = regulators
        self._n_sample = n_sample
        self._is_supply_given = is_supply_given

    def errors(
        self, quantity: str | Quantity, positions: Ints, without: tuple[str, ...] = ()
    ) -> Annotated[Floats, "n_position n_sample"]:
        """To first order, for a quantity as `AcSlopes` takes it. The causes named in `without` are left out."""
        errors = self._unregulated(quantity, positions, without)
        if self._regulators is not None:
            errors += self._by_regulator(quantity, positions).astype(np.float32) @ self.regulator_moves
        return errors

    def summed(
        self, quantity: str, weights: Annotated[sp.csr_array, "n_row n_element"], without: tuple[str, ...] = ()
    ) -> Annotated[Floats, "n_row n_sample"]:
        """The `errors` of weighted sums of a quantity."""
        elements = np.unique(weights.indices)
        return weights[:, elements].astype(np.float32) @ self.errors(quantity, elements, without)

    def loading_errors(self, limit: str, lines: Ints) -> Annotated[Floats, "n_position n_sample"]:
        """The errors of these lines' current or MVA in the intact grid."""
        ends = []
        for end in ENDS:
            mw_errors = self.errors(QUANTITIES["flow_mw"].at(end), lines)
            mvar_errors = self.errors(QUANTITIES["flow_mvar"].at(end), lines)
            ends.append(_End(end, self._power_mva(end)[lines], mw_errors + 1j * mvar_errors))
        return self._rated_errors(limit, lines, ends)

    def flow_errors_after(
        self, weights: Annotated[sp.csr_array, "n_row n_line"]
    ) -> Annotated[Floats, "n_row n_sample"]:
        """The errors of weighted sums of the intact lines' MW, but for those of the `DC_COLUMNS`."""
        return self.summed("flow_mw", weights, DC_COLUMNS)

    def loading_errors_after(
        self,
        limit: str,
        lines: Annotated[Ints, "n_row"],
        lodf: Annotated[sp.csr_array, "n_row n_line"],
        flow_mw: Annotated[Floats, "n_row"],
    ) -> Annotated[Floats, "n_row n_sample"]:
        """The errors of a line's current or MVA after an outage, but for the MW that the `DC_COLUMNS` move.

        The line then carries `flow_mw`. It takes on its `lodf` of each lost line's Mvar, and of that line's errors.
        """
        distinct, place = np.unique(lines, return_inverse=True)
        through_mva = flow_mw + 1j * (lodf @ self._power_mva("from").imag)
        taken_errors = self.summed("flow_mw", lodf, DC_COLUMNS) + 1j * self.summed("flow_mvar", lodf)
        ends = []
        for end, inward in zip(ENDS, (1, -1), strict=True):
            mw_errors = self.errors(QUANTITIES["flow_mw"].at(end), distinct, DC_COLUMNS)
            mvar_errors = self.errors(QUANTITIES["flow_mvar"].at(end), distinct)
            own_errors = (mw_errors + 1j * mvar_errors)[place]
            own_mvar = self._power_mva(end).imag[lines]
            ends.append(_End(end, 1j * own_mvar + inward * through_mva, own_errors + inward * taken_errors))
        return self._rated_errors(limit, lines, ends)

    @cached_property
    def largest(self) -> Largest:
        """A strict bound on the errors of the whole grid. It costs less than a few hundred lines' own samples."""
        # The two groups are bounded apart, so that the sum also holds without the first.
        dc_causes = [cause for cause in self._causes if cause.column in DC_COLUMNS]
        other_causes = [cause for cause in self._causes if cause.column not in DC_COLUMNS]
        of_dc = self.largest_of(dc_causes, self._n_sample)
        of_others = self.largest_of(other_causes + self._regulator_causes(), self._n_sample)
        return Largest(of_dc.power_mva + of_others.power_mva, of_dc.voltage_pu + of_others.voltage_pu)

    def largest_of(self, causes: list[Cause], n_sample: int) -> Largest:
        """The largest errors that these causes bring together, in the first samples."""
        largest_mva = np.zeros(len(self._network.lines))
        largest_pu = np.zeros(len(self._network.buses))
        for block in cache_blocks(n_sample, len(largest_mva), FEWEST_COLUMNS) if causes else ():
            some = slice(block.start, min(block.stop, n_sample))
            from_mva, to_mva, voltage_pu = self._slopes.response([self._change(cause, some) for cause in causes])
            largest_mva = np.maximum(largest_mva, np.maximum(abs(from_mva), abs(to_mva)).max(axis=1))
            largest_pu = np.maximum(largest_pu, abs(voltage_pu).max(axis=1))
        return Largest(largest_mva, largest_pu)

    @property
    def largest_mvar(self) -> Annotated[Floats, "n_line"]:
        """The modelled Mvar of each line, at the end that has more."""
        return np.maximum(*(abs(self._power_mva(end).imag) for end in ENDS))

    def largest_loading_error(
        self, lines: Annotated[Ints, "n_row"], mva: Annotated[Floats, "n_row"], error_mva: Annotated[Floats, "n_row"]
    ) -> Annotated[Floats, "n_row"]:
        """A bound for lines that carry at most `mva` at either end, with an error of at most `error_mva`."""
        largest = np.zeros(len(lines))
        for end in ENDS:
            bus = terminal_buses(self._network, end)[lines]
            voltage_pu = np.minimum(self._slopes.state.voltage_pu[bus], 1.0)
            lowest_pu = np.maximum(voltage_pu - self.largest.voltage_pu[bus], COLLAPSED_PU)
            rise = (mva + error_mva) / lowest_pu - mva / voltage_pu
            largest = np.maximum(largest, rise / end_ratio(self._network, end)[lines])
        return largest

    @cached_property
    def regulator_moves(self) -> Annotated[Floats, "n_regulator n_sample"]:
        """How far each regulator goes from the network's position, in its column's unit.

        All step at once towards their voltages, as real ones do. So transformers in parallel share the work, and one
        that reaches the end of its range leaves the others to their own voltages.
        """
        regulators = self._regulators
        assert regulators is not None
        position = regulators.positions(self._network)
        lowest_move = np.minimum(regulators.lowest - position, 0.0)[:, None]
        highest_move = np.maximum(regulators.highest - position, 0.0)[:, None]
        span = (highest_move - lowest_move).ravel()

        voltage_by_move = self._by_regulator("voltage_pu", regulators.bus)
        own_effect_pu = voltage_by_move.diagonal() * span
        # Were all to move by the same share of their ranges, none would overshoot at this gain.
        whole_effect_pu = abs(voltage_by_move) @ span
        has_hold = abs(own_effect_pu) > NO_HOLD_PU
        gain = np.divide(np.sign(own_effect_pu) * span, whole_effect_pu, out=np.zeros(len(span)), where=has_hold)

        unregulated_pu = self._slopes.state.voltage_pu[regulators.bus, None]
        unregulated_pu = unregulated_pu + self._unregulated("voltage_pu", regulators.bus, ())
        wanted_pu = regulators.voltage_pu - unregulated_pu
        if (droop := regulators.droop) is not None:
            own = np.s_[: len(droop.share)]
            to_usual_pu = voltage_by_move[own, own] @ (droop.usual - position[own])
            wanted_pu[own] += droop.rise_pu(unregulated_pu[own] + to_usual_pu[:, None])
        deadband_pu = np.reshape(regulators.deadband_pu, (-1, 1))
        moves = np.zeros(wanted_pu.shape)
        for _ in range(REGULATING_STEPS):
            left_pu = wanted_pu - voltage_by_move @ moves
            left_pu -= np.clip(left_pu, -deadband_pu, deadband_pu)
            moves = np.clip(moves + gain[:, None] * left_pu, lowest_move, highest_move)
        return moves.astype(np.float32)

    def hourly_causes(self) -> list[Cause]:
        """Those that are this hour's own."""
        return self._unheld + self._regulator_causes()

    def _regulator_causes(self) -> list[Cause]:
        """The regulators' moves, as errors of their taps and shunts."""
        if self._regulators is None:
            return []
        element, is_tap = self._regulators.element, self._regulators.is_tap
        kinds = ((TAP, is_tap), (SHUNT, ~is_tap))
        return [Cause(kind, False, element[own], self.regulator_moves[own]) for kind, own in kinds if own.any()]

    def _unregulated(self, quantity: str | Quantity, positions: Ints, without: tuple[str, ...]) -> Floats:
        errors = np.zeros((len(positions), self._n_sample), np.float32)
        for cause in self._causes:
            if cause.column not in without:
                sensitivity = self._by_cause(quantity, positions, cause)[:, cause.positions]
                errors += sensitivity.astype(np.float32) @ cause.samples
        return errors

    def _by_cause(self, quantity: str | Quantity, positions: Ints, cause: Cause) -> Floats:
        if cause.column == "supply_pu":
            return self._slopes.by_supply(quantity, positions) * ~self._is_supply_given
        if cause.column == UNHELD:
            return self._slopes.by_supply(quantity, positions)
        if cause.column == "shunt_mvar":
            return self._slopes.by_shunt(quantity, positions)
        return self._slopes.by_parameter(quantity, positions, cause.column, relative=cause.relative)

    def _by_regulator(self, quantity: str | Quantity, positions: Ints) -> Annotated[Floats, "n_position n_regulator"]:
        assert self._regulators is not None
        is_tap, element = self._regulators.is_tap, self._regulators.element
        sensitivity = np.empty((len(positions), len(element)))
        if is_tap.any():
            by_tap = self._slopes.by_parameter(quantity, positions, "tap", relative=False)
            sensitivity[:, is_tap] = by_tap[:, element[is_tap]]
        if not is_tap.all():
            by_shunt = self._slopes.by_shunt(quantity, positions)
            sensitivity[:, ~is_tap] = by_shunt[:, element[~is_tap]]
        return sensitivity

    def _power_mva(self, end: Terminal) -> Annotated[Complexes, "n_line"]:
        return self._slopes.state.from_mva if end == "from" else self._slopes.state.to_mva

    def _rated_errors(self, limit: str, lines: Ints, ends: list[_End]) -> Floats:
        """From the errors of P + jQ at both ends of these lines, those of what their ratings bound."""
        is_current = limits_current(self._network, limit)[lines, None]
        current = QUANTITIES["current"].formula
        modelled, sampled = [], []
        for end, power_mva, errors_mva in ends:
            bus = terminal_buses(self._network, end)[lines]
            voltage_pu = np.where(is_current, self._slopes.state.voltage_pu[bus, None], 1.0)
            distinct, place = np.unique(bus, return_inverse=True)
            errors_pu = is_current * self.errors("voltage_pu", distinct)[place] if is_current.any() else 0.0
            sampled_pu = np.maximum(voltage_pu + errors_pu, COLLAPSED_PU)
            ratio = end_ratio(self._network, end)[lines, None]
            modelled.append(current(power_mva[:, None], voltage_pu) / ratio)
            sampled.append(current(power_mva[:, None] + errors_mva, sampled_pu) / ratio)
        return (np.maximum(*sampled) - np.maximum(*modelled)).astype(np.float32)

    def _change(self, cause: Cause, block: slice) -> Change:
        samples = cause.samples[:, block]
        values = samples if isinstance(samples, np.ndarray) else samples.toarray()
        if cause.column == "supply_pu":
            values = values * ~self._is_supply_given[cause.positions, None]
        column = "supply_pu" if cause.column == UNHELD else cause.column
        return Change(column, cause.relative, cause.positions, values)


def _unheld_causes(slopes: AcSlopes, n_sample: int) -> list[Cause]:
    """Where the flow holds a voltage only by exceeding a reactive limit, the real one may settle anywhere near it."""
    beyond_limit = slopes.state.beyond_limit
    if beyond_limit is None or not beyond_limit.any():
        return []
    buses = np.flatnonzero(beyond_limit)
    off_pu = np.random.default_rng(0).uniform(-VOLTAGE_SWING_PU, VOLTAGE_SWING_PU, n_sample).astype(np.float32)
    return [Cause(UNHELD, False, buses, np.tile(off_pu, (len(buses), 1)))]
