"""What a history can test, as one vector of departures β: the network's parameters, and then the meters' errors."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated, NamedTuple

import numpy as np
import scipy.sparse as sp

from tcr.arrays import Bools, Floats, Ints, cache_blocks
from tcr.discovery.estimator.equations import Device, Equations
from tcr.discovery.estimator.past import LEAST_IMPEDANCE_PU, PastNetwork
from tcr.discovery.estimator.scans import History, Scans
from tcr.discovery.history import kind_and_end
from tcr.model.network import Network
from tcr.model.parameters import PARAMETERS, Parameter
from tcr.physics.bridges import bridges
from tcr.threads import each

# The prior chance that a meter is far beyond any class: wired the wrong way round, or on a wrong ratio or clock.
METER_FAULT_SHARE = 0.01
# See `Parameter.likelier`.
LIKELIER = 20
# An injection under this share of the usual one reads mostly noise, which a gain near zero would only hide.
SMALL_SHARE = 0.1
# A source that is this much smaller than its parameter's largest is the rounding of a finite difference.
ROUNDING, SAMPLED_SCANS = 1e-6, 8


class Pairs(NamedTuple):
    """Every pair of terms within one entry, and which of the distinct pairs of `sources` each has."""

    first: Annotated[Ints, "n_pair"]
    second: Annotated[Ints, "n_pair"]
    sources: Annotated[Ints, "2 n_distinct"]
    distinct: Annotated[Ints, "n_pair"]


@dataclass(frozen=True, eq=False)
class Terms:
    """The sources that a unit of each β stands for. A term is one source of one entry, with its size in each scan."""

    size: Annotated[Floats, "n_scan n_term"]
    source: Annotated[Ints, "n_term"]
    entry: Annotated[Ints, "n_term"]
    n_entry: int

    @cached_property
    def by_entry(self) -> Annotated[sp.csr_array, "n_entry n_term"]:
        """Adds up the terms of each entry."""
        n_term = len(self.entry)
        return sp.csr_array((np.ones(n_term), (self.entry, np.arange(n_term))), shape=(self.n_entry, n_term))

    @cached_property
    def pairs(self) -> Pairs:
        first, second = (self.by_entry.T @ self.by_entry).nonzero()
        first, second = first[first <= second], second[first <= second]
        n_source = self.source.max(initial=0) + 1
        distinct, of_pair = np.unique(self.source[first] * n_source + self.source[second], return_inverse=True)
        return Pairs(first, second, np.array(np.divmod(distinct, n_source)), of_pair)

    def score(self, multipliers: Annotated[Floats, "n_scan n_source"]) -> Annotated[Floats, "n_entry"]:
        """Σ_t G_tᵀ Ω_t⁻¹ r_t."""
        by_term = np.zeros(len(self.source))
        for rows in cache_blocks(*self.size.shape):
            by_term += np.einsum("tk,tk->k", self.size[rows], multipliers[rows].take(self.source, axis=1))
        return self.by_entry @ by_term

    def scores(self, multipliers: Annotated[Floats, "n_scan n_source"]) -> Annotated[Floats, "n_scan n_entry"]:
        """Each scan's part of the score."""
        scores = np.empty((len(self.size), self.n_entry))
        for rows in cache_blocks(*self.size.shape):
            scores[rows] = (self.by_entry @ (self.size[rows] * multipliers[rows].take(self.source, axis=1)).T).T
        return scores

    def sources(self, departure: Annotated[Floats, "n_entry"], n_source: int) -> Annotated[Floats, "n_scan n_source"]:
        """What these departures stand for."""
        n_term = len(self.entry)
        return self.size @ sp.csr_array((departure[self.entry], (np.arange(n_term), self.source)), (n_term, n_source))

    def of_entries(self, entries: Ints) -> Terms:
        """The terms of these entries, which are numbered anew."""
        chosen = self.by_entry[entries].tocoo()
        return Terms(self.size[:, chosen.col], self.source[chosen.col], chosen.row, len(entries))


@dataclass(frozen=True, eq=False)
class Unknowns:
    """Each entry of β has a `kind`, as a position in `parameters`, and an `element`: its line or bus.

    A gain's kind is one beyond the parameters, and its element is its reading. The kind after that is a bus's delay.
    Entries are sorted by kind.
    `is_relative` marks the entries that multiply something which must stay positive, by 1 + `scale` · β.
    `fault_share` is NaN where it is learned.
    """

    parameters: tuple[Parameter, ...]
    kind: Annotated[Ints, "n_entry"]
    element: Annotated[Ints, "n_entry"]
    scale: Annotated[Floats, "n_entry"]
    is_relative: Annotated[Bools, "n_entry"]
    fault_share: Annotated[Floats, "n_entry"]

    @classmethod
    def of(cls, scans: Scans, parameters: tuple[Parameter, ...]) -> Unknowns:
        equations = scans.equations
        masks = [each.exists_in(scans.network) & ~scans.unlogged_shifters(each) for each in parameters]
        if equations.has_losses and not equations.sees_voltages:
            # A spur's reactance reaches MW meters only through Mvar that are guessed, and would soak up their error.
            is_spur = bridges(scans.network)
            masks = [mask & ~is_spur for mask in masks]
        is_read = np.r_[np.ones(equations.n_meter, bool), scans.has_meter]
        is_at_bus = np.r_[equations.meters.terminal == "bus", scans.has_meter]
        is_injection = is_at_bus & ~scans.is_voltage
        usual_size = scans.size[is_injection].sum() / max(is_injection.sum(), 1)
        readings = np.flatnonzero(is_read & ~(is_injection & (scans.size < SMALL_SHARE * usual_size)))
        return cls.among(equations, parameters, masks, readings)

    @classmethod
    def among(
        cls, equations: Equations, parameters: tuple[Parameter, ...], masks: list[Bools], readings: Ints
    ) -> Unknowns:
        """Each parameter on the elements of its mask where a reading could show it, and these readings' errors."""
        network = equations.network
        can_show = {
            "lines": np.hypot(network.lines["r_pu"], network.lines["x_pu"]).to_numpy() > LEAST_IMPEDANCE_PU,
            "buses": equations.mvar_reading[: len(network.buses)] >= 0,
        }
        elements = [np.flatnonzero(mask & can_show[each.table]) for each, mask in zip(parameters, masks, strict=True)]
        buses = np.unique(equations.reading_buses()[readings])
        kind = np.repeat(np.arange(len(parameters) + 2), [*map(len, elements), len(readings), len(buses)])
        element = np.concatenate([*elements, readings, buses])

        scale = np.array([*(each.scale_in(network) for each in parameters), 1.0, 1.0])[kind]
        of_parameters = [each.fault_share or np.nan for each in parameters]
        fault_share = np.array([*of_parameters, METER_FAULT_SHARE, METER_FAULT_SHARE])[kind]
        for number, parameter in enumerate(parameters):
            if parameter.likelier is not None:
                fault_share[kind == number] *= np.where(parameter.likelier(network)[elements[number]], LIKELIER, 1)
        is_relative = np.array([*(not each.is_additive for each in parameters), False, False])[kind]
        # A meter's gain may pass through zero. A power flow could not be solved from an input whose gain did.
        is_relative[kind == len(parameters)] = readings >= equations.n_meter
        return cls(parameters, kind, element, scale, is_relative, fault_share)

    def __len__(self) -> int:
        return len(self.kind)

    @cached_property
    def is_gain(self) -> Annotated[Bools, "n_entry"]:
        return self.kind == len(self.parameters)

    @cached_property
    def is_delay(self) -> Annotated[Bools, "n_entry"]:
        return self.kind == len(self.parameters) + 1

    @cached_property
    def is_parameter(self) -> Annotated[Bools, "n_entry"]:
        return self.kind < len(self.parameters)

    @cached_property
    def is_common(self) -> Annotated[Bools, "n_entry"]:
        """The kinds that are often wrong, and of which any may be a little off."""
        return np.isnan(self.fault_share)

    def of_devices(self, devices: Iterable[Device]) -> Annotated[Bools, "n_entry"]:
        """The entries that are the usual positions of these devices."""
        is_device = np.zeros(len(self), bool)
        for parameter, element, _ in devices:
            is_device |= (self.kind == self.parameters.index(parameter)) & (self.element == element)
        return is_device

    def ratio(self, departure: Floats) -> Annotated[Floats, "n_entry"]:
        """θ / θ_nominal, or 1 for an entry that is not relative."""
        return 1 + self.is_relative * self.scale * departure

    def applied(self, scans: Scans, departure: Floats) -> PastNetwork:
        """The scans' networks and meters with these departures."""
        columns = dict(scans.past.columns)
        for number, parameter in enumerate(self.parameters):
            own = (self.kind == number) & (departure != 0)
            if own.any():
                change = np.zeros(columns[parameter.column].shape[1])
                change[self.element[own]] = (self.scale * departure)[own]
                nominal = columns[parameter.column]
                columns[parameter.column] = nominal + change if parameter.is_additive else nominal * (1 + change)
        gain = np.ones(scans.equations.n_reading)
        gain[self.element[self.is_gain]] += departure[self.is_gain]
        delay = np.zeros(scans.equations.n_bus)
        delay[self.element[self.is_delay]] = departure[self.is_delay]
        lag = None if scans.rise is None else scans.rise * delay[scans.equations.reading_buses()]
        return replace(scans.past, columns=columns, gain=gain, lag=lag)

    def terms(self, scans: Scans, past: PastNetwork, state: Floats, is_noisy: Annotated[Bools, "n_reading"]) -> Terms:
        """At these states. An input that is taken as exact has no gain."""
        blocks = cache_blocks(len(scans), scans.equations.n_line)

        def of_block(rows: slice) -> list[Terms]:
            return list(self._all_terms(scans.take(rows), past.take(rows), state[rows], is_noisy))

        # A parameter may need only some of its line's sources. The others are rounding, as a few scans show.
        some = of_block(np.s_[:: max(len(scans) // SAMPLED_SCANS, 1)])
        source, entry = np.concatenate([part.source for part in some]), np.concatenate([part.entry for part in some])
        largest = np.concatenate([abs(part.size).max(axis=0, initial=0) for part in some])
        of_entry = np.zeros(len(self))
        np.maximum.at(of_entry, entry, largest)
        is_real = largest >= ROUNDING * of_entry[entry]
        size = np.empty((len(scans), is_real.sum()))

        def fill(rows: slice) -> None:
            np.compress(is_real, np.hstack([part.size for part in of_block(rows)]), axis=1, out=size[rows])

        list(each(fill, blocks))
        return Terms(size, source[is_real], entry[is_real], len(self))

    def _all_terms(self, scans: Scans, past: PastNetwork, state: Floats, is_noisy: Bools) -> Iterator[Terms]:
        """One source of one kind at a time."""
        equations, first_reading = scans.equations, scans.equations.n_line_source
        for number, parameter in enumerate(self.parameters):
            own = np.flatnonzero(self.kind == number)
            element, scale = self.element[own], self.scale[own]
            if parameter.table == "buses":
                reading = equations.mvar_reading[element]
                drawn_pu = -scale / scans.network.base_mva * equations.shunt_factor(state)[:, element]
                gain = np.broadcast_to(past.gain, equations.n_reading)[reading]
                yield Terms(gain * drawn_pu, first_reading + reading, own, len(self))
                continue
            lines = np.s_[:] if len(element) == equations.n_line else element
            value = 1.0 if parameter.is_additive else scans.past.columns[parameter.column][:, lines]
            extra = equations.power_slopes(past, state, parameter.column, lines, scale * value)
            for place, size in enumerate(equations.line_sources(past, state, lines, extra)):
                yield Terms(size, place * equations.n_line + element, own, len(self))

        own = np.flatnonzero(self.is_gain)
        own = own[is_noisy[self.element[own]]]
        if len(own):
            _, pinned, given = scans.targets(np.s_[:])
            true_value = equations.read(past.with_true_meters(), state, pinned)
            true_value[:, equations.inputs][given] = 0
            yield Terms(true_value[:, self.element[own]], first_reading + self.element[own], own, len(self))

        if scans.rise is not None:
            entry_of_bus = np.full(equations.n_bus, -1)
            entry_of_bus[self.element[self.is_delay]] = np.flatnonzero(self.is_delay)
            entry = entry_of_bus[equations.reading_buses()]
            readings = np.flatnonzero(entry >= 0)
            yield Terms(-scans.rise[:, readings], first_reading + readings, entry[readings], len(self))


def bearing(network: Network, history: History) -> tuple[Parameter, ...]:
    """The kinds of parameter that the network has, and that bear on something which the study's physics predicts."""
    return tuple(
        parameter
        for parameter in PARAMETERS
        if parameter.model == history.model
        and set(parameter.seen_by) & set(history.meter_kinds)
        and (parameter.elements is None or parameter.elements(network).any())
    )


def testable(network: Network, history: History) -> tuple[Parameter, ...]:
    """Those of them that the history has a meter for."""
    read = {kind_and_end(key)[0] for key, readings in history.readings.items() if np.isfinite(readings.value).any()}
    usable = read & set(history.meter_kinds)
    return tuple(parameter for parameter in bearing(network, history) if usable & set(parameter.seen_by))
