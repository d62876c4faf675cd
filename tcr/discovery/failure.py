"""A fit that has failed certifies nothing. These are the ways in which one fails."""

from __future__ import annotations

from typing import Annotated

import numpy as np
import scipy.sparse as sp

from tcr.arrays import Bools, Floats, Ints
from tcr.discovery import statistics
from tcr.discovery.estimator.fit import Fit
from tcr.model.network import Network
from tcr.names import listed_ids

# An error lasts if two of the last three scans show it, and the newest does not deny it.
LAST_SCANS = 3
# A gross error is this many standard errors from zero...
GROSS_Z = 4.0
# ... and beyond what any class of meter allows: this share of a flow, or this much of a voltage.
GROSS_SHARE, GROSS_PU = 0.1, 0.03
# A scan or two in a hundred may fail to solve through a wild reading, which says nothing of the model.
STRAY_SHARE = 0.02
_NO_RISK = "No risk can be stated, and no hour is certified."


def failures(fit: Fit) -> tuple[float, list[str]]:
    """The least risk that can be stated on this fit, and a warning for each way in which it has failed."""
    checks = (_nothing_solves, _open_lines_carry_power, _impedance_is_negative, _last_readings_contradict)
    warnings = [f"{said} {_NO_RISK}" for check in checks if (said := check(fit))]
    if warnings:
        return 1.0, warnings

    unsolved_share = float(1 - fit.states.solved.mean())
    if unsolved_share <= STRAY_SHARE:
        return 0.0, []
    warning = (
        f"The fitted model has no AC power flow in {unsolved_share:.0%} of the past intervals, "
        "so no lower risk can be stated. Check the switching table."
    )
    return unsolved_share, [warning]


def _lasting_errors(error: Annotated[Floats, "n_scan n_meter"], bound: Floats) -> Annotated[Floats, "n_meter"]:
    """The size of the error beyond `bound` that each meter shows at the end of the history, or 0."""
    recent = error[-LAST_SCANS:]
    is_beyond = abs(recent) > bound
    is_denied = abs(recent[-1]) <= bound
    size = statistics.mean(np.where(is_beyond, abs(recent), np.nan))
    return np.where((is_beyond.sum(axis=0) >= 2) & ~is_denied, size, 0)


def _nothing_solves(fit: Fit) -> str | None:
    return "The fitted model has no power flow in any past interval." if fit.is_stuck else None


def _open_lines_carry_power(fit: Fit) -> str | None:
    """A line that the fit takes as open has no limit checked, so its own meter must agree."""
    scans, meters = fit.scans, fit.scans.equations.meters
    flows = meters.of_kind("flow_mw")
    line = meters.element[flows]
    is_open = ~scans.past.closed[:, line]
    while_open = np.where(is_open, scans.value[:, flows], 0)
    carries_power = _lasting_errors(while_open, _gross_bound(fit)[flows]) != 0
    is_wrong = carries_power & scans.network.live[line]
    if not is_wrong.any():
        return None
    ids = scans.network.lines.index[np.unique(line[is_wrong])]
    return f"These lines carry power, but the model has them open: {listed_ids(ids)}. Check the switching table."


def _impedance_is_negative(fit: Fit) -> str | None:
    selection, unknowns = fit.selection, fit.unknowns
    error = np.sqrt(selection.covariance.diagonal())
    highest_ratio = 1 + unknowns.scale[selection.active] * (selection.values + GROSS_Z * error)
    is_impedance = (unknowns.is_relative & unknowns.is_common)[selection.active]
    negative = selection.active[is_impedance & (highest_ratio < 0)]
    if not len(negative):
        return None
    ids = fit.scans.network.lines.index[unknowns.element[negative]]
    return (
        f"The readings fit only with a negative impedance on lines {listed_ids(ids)}. "
        "Check the state and the ends of the lines around them, and their meters."
    )


def _last_readings_contradict(fit: Fit) -> str | None:
    """One meter that is far off may be broken. Two side by side say that the model is."""
    network = fit.scans.network
    if not fit.states.solved[-LAST_SCANS:].any():
        return "The fitted model has no power flow for the last readings. Check the switching table."

    residual, bound = _last_residuals(fit), _gross_bound(fit)
    is_gross = abs(residual) > bound
    gross = np.flatnonzero(is_gross.any(axis=0))
    bus, line = _locations(fit, gross)
    bay, near_bays = _bays(network, bus, line)

    def bays_near(is_off: Bools) -> Ints:
        """For each meter, how many bays at most one line away have one of these."""
        return np.asarray(near_bays[:, np.unique(bay[is_off])].sum(axis=1))[bay]

    def backed(is_off: Bools) -> Bools:
        """Those of them with another bay's at most one line away. A bay's meters share a transformer."""
        return is_off & (bays_near(is_off) > 1)

    is_backed = backed(_lasting_errors(residual[:, gross], bound[gross]) != 0)
    # A robust fit may blame other meters of the same place in each scan.
    *in_earlier, in_newest = is_gross[:, gross]
    in_newest = backed(in_newest)
    is_near_newest = bays_near(in_newest) > 0
    if any(len(set(bay[is_off & is_near_newest])) > 1 for is_off in in_earlier):
        is_backed |= in_newest
    if not is_backed.any():
        return None

    lines = np.unique(line[is_backed & (line >= 0)])
    buses = np.unique(bus[is_backed & (line < 0)])
    places = [f"on lines {listed_ids(network.lines.index[lines])}"] if len(lines) else []
    places += [f"at buses {listed_ids(network.buses.index[buses])}"] if len(buses) else []
    return (
        f"The last readings contradict the calibrated model {' and '.join(places)}. "
        "Check the switches and couplers there."
    )


def _last_residuals(fit: Fit) -> Annotated[Floats, "n_scan n_reading"]:
    """Without the help of any gross gain but a reversal. Such gains side by side only stand in for something else."""
    last = np.s_[-LAST_SCANS:]
    scans, past, state = fit.scans.take(last), fit.past.take(last), fit.states.state[last]
    true_value = scans.equations.read(past.with_true_meters(), state, scans.targets(np.s_[:]).pinned)
    residual = fit.left[last] + (past.gain - np.sign(past.gain)) * true_value
    residual[:, scans.equations.inputs][scans.guessed] = np.nan
    return residual


def _gross_bound(fit: Fit) -> Annotated[Floats, "n_reading"]:
    """The least error of each reading that no sound meter makes. Mvar are left to the misfit: they move few MW."""
    scans, equations = fit.scans, fit.scans.equations
    injections = equations.n_meter + np.arange(len(scans.network.buses))
    powers = np.r_[equations.meters.of_kind("flow_mw", "current_a"), injections]
    size = scans.size[powers]

    bound = np.full(equations.n_reading, np.inf)
    bound[powers] = GROSS_SHARE * np.maximum(size, size.mean())
    bound[equations.meters.of_kind("voltage_pu")] = GROSS_PU
    seen_noise = np.fmin(statistics.successive_noise(fit.left), fit.noise.sigma)
    return np.fmax(bound, GROSS_Z * np.fmin(seen_noise, scans.stated_sigma))


def _locations(fit: Fit, readings: Ints) -> tuple[Ints, Ints]:
    """Each reading's bus, and its line or -1."""
    equations, meters = fit.scans.equations, fit.scans.equations.meters
    line = np.r_[np.where(meters.terminal == "bus", -1, meters.element), np.full(equations.n_state, -1)]
    return equations.reading_buses()[readings], line[readings]


def _bays(network: Network, bus: Ints, line: Ints) -> tuple[Ints, Annotated[sp.csr_array, "n_bay n_bay"]]:
    """A number for the bay of each of some meters, and which of those bays lie at most one line apart."""
    bays, bay = np.unique(np.c_[bus, line], axis=0, return_inverse=True)
    bus, line = bays.T
    near_end = np.where(line < 0, bus, network.from_index[line])
    far_end = np.where(line < 0, bus, network.to_index[line])
    buses = sp.eye_array(len(network.buses), format="csr")
    touches = buses[near_end] + buses[far_end]
    adjacent = abs(network.incidence).T @ abs(network.incidence) + buses
    return bay.ravel(), sp.csr_array(touches @ adjacent @ touches.T != 0)
