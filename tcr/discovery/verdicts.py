"""What a fit says of the meters of flow, voltage and injection themselves."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
import scipy.sparse as sp

from tcr.arrays import Bools, Floats, Ints
from tcr.discovery import statistics
from tcr.discovery.estimator.estimate import LOCAL_METERS
from tcr.discovery.estimator.fit import Fit
from tcr.discovery.estimator.patterns import find_pattern
from tcr.discovery.history import Readings
from tcr.discovery.meters import meter_table
from tcr.discovery.results import METER_COLUMNS, stack
from tcr.model.network import Network
from tcr.model.tables.measurements import FLOW_KINDS
from tcr.names import listed_ids

# A meter is to blame if it is off by this many times what the meters that should agree with it are.
ALONE_FACTOR = 4.0
# Where more than this share of the meters is off, as it is without losses, no single one can be shown to be.
WIDESPREAD_SHARE = 0.2
# An injection meter is to blame if it is corrected by this share of what it reads, and ten times more than is usual.
CORRECTED_SHARE, UNUSUAL_FACTOR = 0.25, 10.0


def inconsistent_inputs(fit: Fit) -> Bools:
    """The inputs whose meters the other meters contradict."""
    scans, inputs = fit.scans, fit.scans.equations.inputs
    if not fit.noise.sigma[inputs].any():
        return np.zeros(len(scans.metered), bool)
    correction = np.nan_to_num(statistics.spread(np.where(scans.guessed, np.nan, fit.left[:, inputs])))
    size = np.sqrt((scans.value[:, inputs] ** 2).mean(axis=0))
    usual = np.median(correction[fit.noise.sigma[inputs] > 0])
    return scans.metered & (correction > CORRECTED_SHARE * size) & (correction > UNUSUAL_FACTOR * usual)


def inconsistent_meters(fit: Fit, residual: Floats, features: Floats) -> Bools:
    """The meters that are off where no state of the grid could make them so."""
    network, meters, count = fit.scans.network, fit.scans.equations.meters, residual.shape[1]
    read, blamed = statistics.count(residual) > 0, np.zeros(count, bool)
    pattern = find_pattern(residual, features, fit.noise.sigma[:count], fit.stated_noise)
    size = np.where(read, np.hypot(pattern.size, pattern.scatter), np.inf)
    if not 0 < (size[read] > 0).sum() <= max(WIDESPREAD_SHARE * read.sum(), LOCAL_METERS):
        return blamed

    by_line = {}
    for kind in FLOW_KINDS:
        own = meters.of_kind(kind)
        by_line[kind] = np.full(len(network.lines), np.inf)
        np.minimum.at(by_line[kind], meters.place[own], size[own])
    for kind in FLOW_KINDS:
        own = meters.of_kind(kind)
        # A line's ends carry nearly the same, a current follows from MW and Mvar, and power is conserved at a bus.
        if kind == "current_a":
            witness = np.hypot(by_line["flow_mw"], by_line["flow_mvar"])
        else:
            witness = _rest_of_bus(network, by_line[kind])
        blamed[own] = size[own] > ALONE_FACTOR * np.minimum(witness, by_line[kind])[meters.place[own]]
    own = meters.of_kind("voltage_pu")
    blamed[own] = _between_sound_buses(network, meters.place[own], size[own], fit.scans.held)
    return blamed & read


def verdicts(fit: Fit, readings: dict[str, Readings], inconsistent: Bools) -> pd.DataFrame:
    """The meters table. `inconsistent` has an entry for each of a scan's readings."""
    scans, tables = fit.scans, []
    sigma = np.where(statistics.count(fit.left) > 0, fit.noise.sigma * scans.unit, np.nan)
    idle = _idle_gaps(fit)
    for key, column in scans.columns.items():
        own = readings[key]
        # Zero is the right reading for a line that is open, or that carries nothing.
        excused = np.minimum(idle[column] * np.ceil(own.sent / len(own.times)).astype(int), own.dropouts)
        flags = {"reversed": scans.turned[column], "inconsistent": inconsistent[column]}
        tables.append(
            meter_table(scans.network, key, replace(own, dropouts=own.dropouts - excused), sigma[column], **flags)
        )
    return stack(tables, METER_COLUMNS)


def contradictions(fit: Fit) -> list[str]:
    """Signs of a wrong input that no parameter can stand for."""
    scans, meters, warnings = fit.scans, fit.scans.equations.meters, []
    flows = meters.of_kind("flow_mw")
    loaded = _open_but_loaded(fit)
    if len(loaded := loaded[~scans.network.live[loaded]]):
        warnings.append(
            "These lines carry power, but the model has them out of service: "
            f"{listed_ids(scans.network.lines.index[loaded])}. Until the model closes them, their limits are not "
            "checked, the stated risk does not hold, and findings near them may be false."
        )
    real = np.s_[: scans.equations.buses]
    injections = scans.turned[scans.equations.inputs][real][scans.metered[real]]
    if any(len(turned) > LOCAL_METERS and turned.mean() > 0.5 for turned in (scans.turned[flows], injections)):
        warnings.append(
            "Most flows run against the injections. Check that flows are read into the line, "
            "and that injections are generation minus load."
        )
    return warnings


def _open_but_loaded(fit: Fit) -> Ints:
    """The lines that the fit has open throughout, though their own meters show a flow."""
    scans, meters = fit.scans, fit.scans.equations.meters
    flows = meters.of_kind("flow_mw")
    never_closed = scans.in_service[np.unique(scans.topology)].sum(axis=0) == 0
    return np.unique(meters.place[flows[never_closed[meters.place[flows]] & (fit.noise.bias[flows] > 0)]])


def _idle_gaps(fit: Fit) -> Ints:
    """For each reading, in how many scans it is missing while its line carries nothing or its bus is cut off."""
    scans, equations, state = fit.scans, fit.scans.equations, fit.states.state
    flows, idle = equations.meters.of_kind(*FLOW_KINDS), np.zeros(equations.readings, int)
    flows = flows[np.isnan(scans.value[:, flows]).any(axis=0)]
    if len(flows):
        expected = equations.read(equations.flows(fit.lines, state, scans.closed), state)[:, flows]
        idle[flows] = (np.isnan(scans.value[:, flows]) & (abs(expected) < fit.noise.sigma[flows])).sum(axis=0)
    for topology in np.flatnonzero(scans.references.sum(axis=1) > len(scans.network.references)):
        island = scans.network.switched(scans.in_service[topology]).island
        cut_off = ~np.isin(island, island[scans.network.references])
        gaps = scans.guessed[scans.topology == topology, : equations.first_shifter].sum(axis=0)
        idle[equations.inputs][: equations.first_shifter] += gaps * np.resize(cut_off, len(gaps))
    return idle


def _rest_of_bus(network: Network, size: Floats) -> Floats:
    """For each line, the summed errors of the other lines at whichever of its ends has less. Unread is infinite."""
    unread, known = np.isinf(size), np.where(np.isinf(size), 0, size)
    ends = abs(network.incidence).T
    total = np.where(ends @ unread > 0, np.inf, ends @ known)
    total[network.references] = np.inf
    return np.where(network.live, np.minimum(total[network.from_index], total[network.to_index]) - known, np.inf)


def _between_sound_buses(network: Network, buses: Ints, size: Floats, held: Bools) -> Bools:
    """A voltage cannot be off at a bus and right at two of its neighbours."""
    everywhere = np.where(held, 0.0, np.inf)
    everywhere[buses] = size
    ends = abs(network.incidence)
    pairs = sp.coo_array((ends.T @ ends).tocsr()[buses])
    is_witness = ALONE_FACTOR * everywhere[pairs.col] < size[pairs.row]
    return np.bincount(pairs.row, is_witness, len(buses)) >= 2
