"""What a fit says of the meters of flow, voltage and injection themselves."""

from __future__ import annotations

from dataclasses import replace
from typing import Annotated

import numpy as np
import pandas as pd

from tcr.arrays import Bools, Floats, Ints
from tcr.discovery import statistics
from tcr.discovery.estimator.fit import Fit
from tcr.discovery.estimator.patterns import find_pattern
from tcr.discovery.estimator.unknowns import SMALL_SHARE
from tcr.discovery.meters import meter_table
from tcr.discovery.results import METER_COLUMNS, stack
from tcr.model.network import Network
from tcr.model.tables.measurements import FLOW_KINDS
from tcr.names import listed_ids

# One bad meter shows in itself and its two neighbours. A pattern in more than that is the model's.
LOCAL_METERS = 3
# A meter is refuted if it is off by this many times what the meters that must agree with it are.
ALONE_FACTOR = 4.0
# Where more than this share of the meters is off, as it is without losses, no single one can be shown to be.
WIDESPREAD_SHARE = 0.2
# An injection meter is suspect if it is corrected by this share of what it reads, and ten times more than is usual.
CORRECTED_SHARE, UNUSUAL_FACTOR = 0.25, 10.0
# No class of meter allows a gain that is further off than this.
WRONG_GAIN = 0.05


def refuted_meters(fit: Fit, residual: Annotated[Floats, "n_scan n_meter"]) -> Annotated[Bools, "n_meter"]:
    """The line meters that are off where no grid could make them so. Any other meter that is off may be right.

    A line's ends carry nearly the same, a current follows from MW and Mvar, and power is conserved at a bus.
    """
    equations, network, meters = fit.scans.equations, fit.scans.network, fit.scans.equations.meters
    is_read, is_refuted = statistics.count(residual) > 0, np.zeros(equations.n_meter, bool)
    pattern = find_pattern(residual, fit.features, fit.noise.sigma[equations.metered], fit.stated_noise)
    size = np.where(is_read, np.hypot(pattern.size, pattern.scatter), np.inf)
    n_off = (size[is_read] > 0).sum()
    if not 0 < n_off <= max(WIDESPREAD_SHARE * is_read.sum(), LOCAL_METERS):
        return is_refuted

    least_by_line = {}
    for kind in FLOW_KINDS:
        own = meters.of_kind(kind)
        least_by_line[kind] = np.full(equations.n_line, np.inf)
        np.minimum.at(least_by_line[kind], meters.element[own], size[own])
    for kind in FLOW_KINDS:
        if kind == "current_a":
            witness = np.hypot(least_by_line["flow_mw"], least_by_line["flow_mvar"])
        else:
            witness = _rest_of_bus(network, least_by_line[kind])
        own = meters.of_kind(kind)
        is_refuted[own] = size[own] > ALONE_FACTOR * np.minimum(witness, least_by_line[kind])[meters.element[own]]
    return is_refuted & is_read


def verdicts(fit: Fit, is_refuted: Annotated[Bools, "n_meter"]) -> pd.DataFrame:
    """The meters table."""
    scans, unknowns, tables = fit.scans, fit.unknowns, []
    is_used = statistics.count(fit.left) > 0
    sigma = np.where(is_used, fit.noise.sigma * scans.unit, np.nan)
    gain = unknowns.applied(scans, fit.estimate + fit.next_gains.error).gain
    gain = np.where(is_used, gain * np.where(scans.is_reversed, -1, 1), np.nan)
    is_inconsistent = np.r_[is_refuted, _suspect_inputs(fit)] | (abs(abs(gain) - 1) > WRONG_GAIN)
    is_reversed = np.where(is_used, gain < -0.5, scans.is_reversed)

    idle = _idle_gaps(fit)
    for key, column in scans.columns.items():
        readings = scans.history.readings[key]
        # Zero is the right reading for a line that is open, or that carries nothing.
        readings_a_scan = np.ceil(readings.sent / len(readings.times)).astype(int)
        dropouts = np.maximum(readings.dropouts - idle[column] * readings_a_scan, 0)
        flags = {"reversed": is_reversed[column], "inconsistent": is_inconsistent[column]}
        readings = replace(readings, dropouts=dropouts)
        tables.append(meter_table(scans.network, key, readings, sigma[column], gain[column], **flags))
    return stack(tables, METER_COLUMNS)


def contradictions(fit: Fit) -> list[str]:
    """Signs of a wrong input that no parameter can stand for."""
    scans, equations, network, warnings = fit.scans, fit.scans.equations, fit.scans.network, []
    flows = equations.meters.of_kind("flow_mw")
    line = equations.meters.element[flows]
    is_always_open = ~fit.past.closed.any(axis=0) & ~network.live
    loaded = np.unique(line[is_always_open[line] & (fit.noise.bias[flows] > 0)])
    if len(ids := network.lines.index[loaded]):
        warnings.append(
            f"These lines carry power, but the model has them out of service: {listed_ids(ids)}. "
            "Until the model closes them, their limits are not checked, the stated risk does not hold, and findings "
            "near them may be false."
        )

    injections = equations.n_meter + np.flatnonzero(scans.has_meter[equations.angles])
    if any(len(own) > LOCAL_METERS and scans.is_reversed[own].mean() > 0.5 for own in (flows, injections)):
        warnings.append(
            "Most flows run against the injections. Check that flows are read into the line, "
            "and that injections are generation minus load."
        )
    return warnings


def _suspect_inputs(fit: Fit) -> Annotated[Bools, "n_state"]:
    """The inputs whose meters the other meters contradict."""
    scans, inputs = fit.scans, fit.scans.equations.inputs
    is_noisy = fit.noise.sigma[inputs] > 0
    if not is_noisy.any():
        return is_noisy
    correction = np.nan_to_num(statistics.spread(scans.fresh(fit.left)[:, inputs]))
    size = scans.size[inputs]
    is_large = correction > CORRECTED_SHARE * np.maximum(size, SMALL_SHARE * size[is_noisy].mean())
    is_unusual = correction > UNUSUAL_FACTOR * np.fmax(np.median(correction[is_noisy]), scans.stated_sigma[inputs])
    return scans.has_meter & is_large & is_unusual


def _idle_gaps(fit: Fit) -> Annotated[Ints, "n_reading"]:
    """In how many scans each reading is missing while its line carries nothing, or its bus is cut off."""
    scans, equations = fit.scans, fit.scans.equations
    idle = np.zeros(equations.n_reading, int)
    flows = equations.meters.of_kind(*FLOW_KINDS)
    is_gap = np.isnan(scans.value[:, flows])
    if is_gap.any():
        expected = equations.read(fit.past, fit.states.state)[:, flows]
        idle[flows] = (is_gap & (abs(expected) < fit.noise.sigma[flows])).sum(axis=0)

    wiring, topology = scans.past.wiring, scans.past.topology
    is_cut_off = ~np.isin(wiring.island, wiring.island[:, scans.network.references])
    by_bus = scans.guessed[:, : equations.first_device].reshape(len(scans), -1, equations.n_bus)
    idle[equations.inputs][: equations.first_device] = (by_bus & is_cut_off[topology, None]).sum(axis=0).ravel()
    return idle


def _rest_of_bus(network: Network, size: Annotated[Floats, "n_line"]) -> Annotated[Floats, "n_line"]:
    """The summed errors of the other lines at whichever of a line's ends has less. One that is unread is infinite."""
    is_unread = np.isinf(size)
    known = np.where(is_unread, 0, size)
    lines_of_bus = abs(network.incidence).T
    by_bus = np.where(lines_of_bus @ is_unread > 0, np.inf, lines_of_bus @ known)
    by_bus[network.references] = np.inf
    at_better_end = np.minimum(by_bus[network.from_index], by_bus[network.to_index])
    return np.where(network.live, at_better_end - known, np.inf)
