"""Spans in which the grid was not wired as logged: a line was open or closed, or a substation was split.

Each is a hypothesis. The lines' multipliers show when and where to look. A few scans choose among the candidates, the
best is tried on the scans around those, and a new fit must bear it out.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import combinations
from typing import Annotated, NamedTuple

import numpy as np

from tcr.arrays import Bools, Floats, Ints
from tcr.discovery import statistics
from tcr.discovery.buses import has_unit_or_link
from tcr.discovery.estimator.fit import Fit, Start, advantage
from tcr.discovery.estimator.multipliers import FURTHEST_Z, Multipliers
from tcr.discovery.estimator.noise import Noise
from tcr.discovery.estimator.scans import Scans
from tcr.discovery.estimator.states import States, estimate_states, power_flows
from tcr.discovery.estimator.warming import rough_fit

# Page's CUSUM: each scan adds its multiplier's size less the allowance. One outlier does not reach the limit.
ALLOWANCE, CUSUM_LIMIT = 1.5, 1.4 * FURTHEST_Z
# A multiplier that is small in each scan counts if its sum over the history is this many standard errors.
LASTING_Z = 6.0
# Neighbours in a loop have almost equal multipliers. So many lines, and twice as many splits, are tried on a few scans.
SUSPECTS, PROBED_SCANS = 4, 3
# A split moves at most so many lines, or all but so many.
MOST_MOVED = 3
# A switching changes the angle across a line by all of it or more. Its multiplier must show at least this share.
LEAST_ANGLE_SHARE = 0.3
# A trial takes in this many scans on either side of the span, to find its ends, and more if it reaches no end.
MARGIN = 12
# The readings must show this share of what the switching would do, or the line has only changed its impedance.
LEAST_SHOWN = 0.8
# Heavy tails lift an open line's meter above its noise in a few scans of a hundred, and never in this share of them.
LIVE_SHARE = 0.2
# A hypothesis must hold in this share of the scans that raised it. Any would fit one or two of them by chance.
LEAST_COVERED = 0.25
# A wrong topology that no parameter has bent to leaves some meters off by this share of their reading.
FAR_OFF_SHARE = 0.1
# The search ends after this many spans that no hypothesis explains.
MOST_FAILURES = 3


class Switch(NamedTuple):
    """A line is in this state."""

    line: int
    closed: bool


class Split(NamedTuple):
    """These `lines` of a bus are on a busbar of their own, which has no load or unit. With none, the bus is whole."""

    bus: int
    lines: tuple[int, ...]


Hypothesis = Switch | Split


def switching_price(scans: Scans) -> float:
    """The chi-square that one switching must gain: 2 ln of the number of lines and times at which it could be."""
    return float(2 * np.log(len(scans) * scans.equations.n_line))


def with_topology_mended(fit: Fit, multipliers: Multipliers) -> Fit | None:
    """A better fit, on the topologies that the readings show. None if they are those of `fit`.

    A short span shows best against the fit. One that covers much of the history has bent the fit's parameters, and
    shows against the nominal ones.
    """
    search = _Search(fit, multipliers, is_fitted=True)
    if fit.is_bent:
        return _mended_at_nominal(fit) or _refitted(fit, search)
    if (refit := _refitted(fit, search)) is not None or not search.has_doubts:
        return refit
    is_far_off = fit.bias > FAR_OFF_SHARE * fit.scans.size
    return _mended_at_nominal(fit) if is_far_off.sum() > 1 else None


def _as_read(scans: Scans) -> Scans:
    """An outage reverses flows round its loop, which then pass for reversed meters."""
    return scans.with_signs_reversed(np.flatnonzero(scans.is_reversed[scans.equations.metered]))


def _mended_at_nominal(fit: Fit) -> Fit | None:
    scans = _as_read(fit.scans)
    states = power_flows(scans, scans.past, fit.states)
    if not states.solved.any():
        return None
    noise, inputs = Noise.first(scans, states.residual), scans.equations.inputs
    noise.sigma[inputs] = np.where(noise.sigma > 0, noise.sigma, fit.noise.sigma)[inputs]
    gains = replace(fit.gains, error=0 * fit.gains.error)
    nominal = fit.changed(scans=scans, departure=0 * fit.departure, gains=gains, noise=noise)
    nominal = nominal.changed(states=estimate_states(scans, nominal.past, noise.unweighted(), states))
    return _refitted(fit, _Search(nominal, Multipliers.of(nominal), is_fitted=False))


def _refitted(fit: Fit, search: _Search) -> Fit | None:
    """The fit from the nominal parameters on what the search found, if that is the better one."""
    if not search.run():
        return None
    start = fit.afresh(_as_read(search.scans), search.states)
    if start is None or len(start.scans) < fit.states.solved.sum():
        return None
    refit = rough_fit(start)
    return refit if advantage(refit, fit) > switching_price(fit.scans) else None


@dataclass(frozen=True, eq=False)
class _Trial:
    """Some scans under a hypothesis, and their standardised residuals without and with it."""

    scans: Scans
    states: States
    z_before: Annotated[Floats, "n_scan n_reading"]
    z_after: Annotated[Floats, "n_scan n_reading"]
    fall: Annotated[Floats, "n_scan"]


class _Search:
    """Works from the worst span down. `scans` and `states` take in each hypothesis that is accepted."""

    def __init__(self, start: Start, multipliers: Multipliers, *, is_fitted: bool) -> None:
        self.start, self.multipliers, self.is_fitted = start, multipliers, is_fitted
        self.scans, self.states, self.has_doubts = start.scans, start.states, False
        equations = start.scans.equations
        self._z, self._resolution_rad = multipliers.of_sources(np.s_[: equations.n_line])
        self._flow_pu = equations.powers(start.past, start.states.state, if_closed=True).at_from.real
        self._reactance_pu = abs(start.past.columns["x_pu"][0])
        self._reads_power = _reads_power(start)
        self._is_stale = np.full(len(start.scans), is_fitted and not start.noise.inputs_are_exact(start.scans))

    def run(self) -> bool:
        """Whether it found anything. Against the nominal model it stops at the first, as faults blur the picture."""
        evidence = np.minimum(abs(self._z), FURTHEST_Z) - ALLOWANCE
        lines = np.flatnonzero(_cusum(evidence).max(axis=0) > CUSUM_LIMIT)
        evidence, failures, has_found = evidence[:, lines], 0, False
        while failures < MOST_FAILURES and (worst := _worst_span(evidence)) is not None:
            rows, column = worst
            span = self._explained(rows, int(lines[column]))
            if span is None:
                is_alike = evidence[rows].sum(axis=0) > evidence[rows, column].sum() / 2
                evidence[rows, is_alike] = -ALLOWANCE
                failures += 1
                continue
            has_found = True
            evidence[span] = -ALLOWANCE
            if not self.is_fitted:
                return True
        return has_found or self._explained_throughout()

    def _explained_throughout(self) -> bool:
        """A lasting error shows little in each scan, as the meters' noise has grown to it."""
        along_flow = np.clip(self._z, -FURTHEST_Z, FURTHEST_Z) * np.sign(self._flow_pu)
        total_z = abs(along_flow.sum(axis=0)) / np.sqrt(len(self.scans))
        if self.is_fitted and total_z.max() < LASTING_Z:
            return False
        return self._explained(slice(0, len(self.scans)), int(total_z.argmax())) is not None

    def _explained(self, rows: slice, line: int) -> slice | None:
        """Accept the best hypothesis for these scans, in which `line` stands out, and return its span."""
        self.has_doubts |= rows.stop - rows.start > len(self.scans) / 4
        clearest = rows.start + np.argsort(-abs(self._z[rows, line]), kind="stable")
        probed = np.unique(clearest[np.linspace(0, (len(clearest) - 1) // 2, PROBED_SCANS).astype(int)])
        candidates = self._candidates(rows, probed)
        if not candidates:
            return None
        trial = self._tried([each for each in candidates for _ in probed], np.tile(probed, len(candidates)))
        fall = np.maximum(trial.fall, -switching_price(self.scans)).reshape(len(candidates), -1).sum(axis=1)
        for best in np.argsort(-fall, kind="stable")[:2]:
            if fall[best] > 0 and (span := self._accepted(candidates[best], rows)) is not None:
                return span
        return None

    def _candidates(self, rows: slice, probed: Ints) -> list[Hypothesis]:
        past = self.scans.past.take(probed)
        rms_z = np.sqrt((self._z[rows] ** 2).mean(axis=0))
        angle_rad = np.sqrt((self._flow_pu[rows] ** 2).mean(axis=0)) * self._reactance_pu
        is_large_enough = rms_z * self._resolution_rad > LEAST_ANGLE_SHARE * angle_rad
        is_silent = ~self._reads_power[probed].all(axis=0)
        may_open = past.closed.any(axis=0) & is_silent & is_large_enough
        may_close = ~past.closed.all(axis=0)
        switches = [Switch(int(line), False) for line in _largest(rms_z * may_open * self._quietness(rows), SUSPECTS)]
        switches += [Switch(int(line), True) for line in _largest(rms_z * may_close, SUSPECTS)]
        return [*switches, *self._splits(rows, int(probed[0]), _largest(rms_z, SUSPECTS))]

    def _quietness(self, rows: slice) -> Annotated[Floats, "n_line"]:
        """Lines in series have equal multipliers. This halves those whose own meter reads over half of their flow."""
        meters = self.scans.equations.meters
        own = meters.of_kind("flow_mw")
        read_pu, flow_pu = abs(self.scans.value[rows][:, own]), abs(self._flow_pu[rows][:, meters.element[own]])
        quietness = np.ones(self.scans.equations.n_line)
        quietness[meters.element[own][(read_pu > flow_pu / 2).mean(axis=0) > 0.5]] = 0.5
        return quietness

    def _splits(self, rows: slice, scan: int, lines: Ints) -> list[Hypothesis]:
        """The likeliest splits at the ends of these lines. A split adds one angle to all the lines that it moves."""
        logged, n_real = self.scans.logged.take(np.array([scan])), len(self.scans.network.buses)
        from_bus, to_bus, closed = (
            logged.from_bus[0],
            logged.to_bus[0],
            self.scans.past.take(np.array([scan])).closed[0],
        )
        network = self.scans.network
        has_injection = (network.buses["load_mw"].to_numpy() != 0) | has_unit_or_link(network)
        splits, rms_z = [], []
        for bus in np.unique([from_bus[lines], to_bus[lines]]).tolist():
            own = np.flatnonzero(((from_bus == bus) ^ (to_bus == bus)) & closed)
            if not (subsets := _subsets(len(own), is_empty=not has_injection[bus])):
                continue
            signs = np.zeros((len(own), len(subsets)))
            for column, subset in enumerate(subsets):
                signs[subset, column] = np.where(from_bus[own[subset]] == bus, 1, -1)
            real, simulated = self.multipliers.real[:, own] @ signs, self.multipliers.simulated[:, own] @ signs
            z, resolution_rad = self.multipliers.normalised(real, simulated)
            own_z = np.sqrt((z[rows] ** 2).mean(axis=0))
            coupler_pu = np.sqrt(((self._flow_pu[rows, own] @ signs) ** 2).mean(axis=0))
            angle_rad = coupler_pu / (1 / np.maximum(self._reactance_pu[own], 1e-12) @ abs(signs))
            splits += [Split(bus, tuple(own[subset].tolist())) for subset in subsets]
            rms_z.append(own_z * (own_z * resolution_rad > LEAST_ANGLE_SHARE * angle_rad))
        likeliest = [splits[each] for each in _largest(np.concatenate([[], *rms_z]), 2 * SUSPECTS)]

        now = self.scans.past.take(np.array([scan]))
        split_buses = np.r_[from_bus[now.from_bus[0] >= n_real], to_bus[now.to_bus[0] >= n_real]]
        return [*likeliest, *(Split(bus, ()) for bus in np.unique(split_buses).tolist())]

    def _accepted(self, hypothesis: Hypothesis, near: slice) -> slice | None:
        """Take in the hypothesis for its best span, found in a window that grows until it holds both ends."""
        n_scan, price, margin = len(self.scans), switching_price(self.scans), MARGIN
        while True:
            window = np.arange(max(near.start - margin, 0), min(near.stop + margin, n_scan))
            trial = self._tried([hypothesis] * len(window), window)
            is_first, is_last = window[0] == 0, window[-1] == n_scan - 1
            span, total = _best_span(trial.fall, price, free_start=is_first, free_end=is_last)
            is_cut_short = (span.start == 0 and not is_first) or (span.stop == len(window) and not is_last)
            if total <= 0 or not is_cut_short:
                break
            margin *= 4
        rows = slice(int(window[span][0]), int(window[span][-1]) + 1)
        covered = min(rows.stop, near.stop) - max(rows.start, near.start)
        if total <= 0 or covered < LEAST_COVERED * (near.stop - near.start):
            return None
        if not self._is_borne_out(hypothesis, rows, trial.z_before[span], trial.z_after[span]):
            return None
        found = trial.scans.past
        past = self.scans.past.rewired(rows, *found.wiring.copies(found.topology[span]))
        self.scans, self.states = replace(self.scans, past=past), self.states.with_rows(rows, trial.states.take(span))
        return rows

    def _is_borne_out(self, hypothesis: Hypothesis, rows: slice, z_before: Floats, z_after: Floats) -> bool:
        # A line taken as open has no limit checked. So whatever the others gain, its own meter must fall silent.
        is_opened = isinstance(hypothesis, Switch) and not hypothesis.closed
        if is_opened and self._reads_power[rows, hypothesis[0]].mean() > LIVE_SHARE:
            return False
        effect = np.nan_to_num(z_before - z_after)
        size = (effect**2).sum(axis=1)
        if not size.any():
            return False
        shown = np.median((np.nan_to_num(z_before) * effect).sum(axis=1)[size > 0] / size[size > 0])
        return not self.is_fitted or LEAST_SHOWN < shown < 1 / LEAST_SHOWN

    def _tried(self, hypotheses: list[Hypothesis], rows: Ints) -> _Trial:
        """The states of these scans, each under its own hypothesis."""
        stale = np.unique(rows[self._is_stale[rows]])
        if len(stale):
            self.states = self.states.with_rows(
                stale, self._estimated(self.scans.take(stale), stale, self.states.take(stale))
            )
            self._is_stale[stale] = False
        scans, before, noise = self.scans.take(rows), self.states.take(rows), self.start.noise
        other, state, is_changed = _rewired(scans, before.state, hypotheses)
        after = self._estimated(other, rows, replace(before, state=state))

        sigma = np.broadcast_to(np.sqrt(noise.variance(scans)), scans.value.shape).copy()
        np.copyto(sigma[:, scans.equations.inputs], scans.guess_sigma, where=scans.guessed)
        sigma[sigma == 0] = np.inf
        z_before = before.residual / sigma
        z_after = np.where(is_changed[:, None], after.residual / sigma, z_before)
        fall = np.nansum(statistics.robust_loss(z_before), axis=1) - np.nansum(statistics.robust_loss(z_after), axis=1)
        # Cutting off a part of the grid would explain away any bad injection there.
        is_impossible = ~after.solved | (_islands(other) > _islands(scans))
        fall = np.where(is_impossible, -2 * switching_price(self.scans), fall) * before.solved
        # Where the hypothesis holds already, a slight loss keeps its span from spreading.
        return _Trial(other, after, z_before, z_after, np.where(is_changed, fall, -1e-6))

    def _estimated(self, scans: Scans, rows: Ints, near: States) -> States:
        """With no reading set aside as an outlier, so that every wiring is judged alike."""
        past = replace(self.start.past.take(rows), wiring=scans.past.wiring, topology=scans.past.topology)
        return estimate_states(scans, past, self.start.noise.take(rows).unweighted(), near)


def _rewired(scans: Scans, state: Floats, hypotheses: list[Hypothesis]) -> tuple[Scans, Floats, Bools]:
    """The scans with a hypothesis for each, a state to start from, and which of them it changes."""
    equations, n_real, state = scans.equations, len(scans.network.buses), state.copy()
    before = scans.past.wiring.copies(scans.past.topology)
    closed, from_bus, to_bus = before[0].copy(), before[1].copy(), before[2].copy()
    _, logged_from, logged_to = scans.logged.wiring.copies(scans.logged.topology)
    for row, hypothesis in enumerate(hypotheses):
        if isinstance(hypothesis, Switch):
            closed[row, hypothesis.line] = hypothesis.closed
            continue
        ends = ((from_bus[row], logged_from[row] == hypothesis.bus), (to_bus[row], logged_to[row] == hypothesis.bus))
        for bus, is_home in ends:
            bus[is_home] = hypothesis.bus
        free = np.setdiff1d(np.arange(n_real, equations.n_bus), np.r_[from_bus[row], to_bus[row]])
        is_moved = np.isin(np.arange(equations.n_line), hypothesis.lines)
        for spare in free[:1]:
            for bus, is_home in ends:
                bus[is_home & is_moved] = spare
            by_bus = state[row, : equations.first_device].reshape(-1, equations.n_bus)
            by_bus[:, spare] = by_bus[:, hypothesis.bus]
    # A busbar with one line is just an open line.
    for spare in range(n_real, equations.n_bus):
        is_joined = (from_bus == spare) | (to_bus == spare)
        is_joined &= (is_joined & closed).sum(axis=1, keepdims=True) < 2
        closed[is_joined] = False
        np.copyto(from_bus, logged_from, where=is_joined & (from_bus == spare))
        np.copyto(to_bus, logged_to, where=is_joined & (to_bus == spare))
    after = closed, from_bus, to_bus
    is_changed = np.any([(old != new).any(axis=1) for old, new in zip(before, after, strict=True)], axis=0)
    return replace(scans, past=scans.past.rewired(np.s_[:], closed, from_bus, to_bus)), state, is_changed


def _islands(scans: Scans) -> Annotated[Ints, "n_scan"]:
    return scans.past.is_reference[:, : len(scans.network.buses)].sum(axis=1)


def _subsets(n_line: int, *, is_empty: bool) -> list[list[int]]:
    """The ways to move some of a bus's lines: not all, and none that leaves a line with nothing at its end."""
    most_moved = MOST_MOVED if n_line <= 4 * MOST_MOVED else 2
    sizes = [size for size in range(2, n_line - is_empty) if min(size, n_line - size) <= most_moved]
    return [list(subset) for size in sizes for subset in combinations(range(n_line), size)]


def _reads_power(start: Start) -> Annotated[Bools, "n_scan n_line"]:
    """Where a line's own meter reads more than its noise."""
    scans, meters = start.scans, start.scans.equations.meters
    reads_power = np.zeros((len(scans), scans.equations.n_line), bool)
    for end in ("from", "to"):
        own = np.flatnonzero((meters.kind == "flow_mw") & (meters.terminal == end))
        # A noise that has grown to the error must not hide a flow.
        sigma = np.fmin(start.noise.sigma[own], scans.stated_sigma[own])
        reads_power[:, meters.element[own]] |= abs(scans.value[:, own]) > statistics.OUTLIER_Z * sigma
    return reads_power


def _largest(values: Floats, count: int) -> Ints:
    """The positions of the largest positive values."""
    order = np.argsort(-values, kind="stable")[:count]
    return order[values[order] > 0]


def _cusum(evidence: Floats) -> Floats:
    """Doubled in the last scan: a state that holds there bears on the hours to repair, so one scan earns a trial."""
    total = np.cumsum(evidence, axis=0)
    cusum = total - np.minimum(np.minimum.accumulate(total, axis=0), 0)
    cusum[-1] *= 2
    return cusum


def _worst_span(evidence: Annotated[Floats, "n_scan n_column"]) -> tuple[slice, int] | None:
    """The scans and the column of the highest CUSUM, if that passes its limit."""
    cusum = _cusum(evidence)
    # The doubling must not stretch a span that ended long before.
    cusum[-1, evidence[-1] <= 0] = 0
    if cusum.max(initial=0) <= CUSUM_LIMIT:
        return None
    last, column = np.unravel_index(cusum.argmax(), cusum.shape)
    first = np.flatnonzero(cusum[:last, column] == 0).max(initial=-1) + 1
    return slice(int(first), int(last) + 1), int(column)


def _best_span(fall: Floats, price: float, *, free_start: bool, free_end: bool) -> tuple[slice, float]:
    """The run with the largest sum, less `price` for each switching. None is needed at an end of the history."""
    total = np.r_[0, np.cumsum(fall)]
    at_start, at_end = total[:-1] + price, total[1:] - price
    at_start[0] -= price * free_start
    at_end[-1] += price * free_end
    by_end = at_end - np.minimum.accumulate(at_start)
    last = int(by_end.argmax())
    first = int(at_start[: last + 1].argmin())
    # A state that is wrong throughout still has to be picked from all the lines.
    return slice(first, last + 1), float(by_end[last] - price * (free_start and free_end))
