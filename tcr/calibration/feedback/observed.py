"""What later readings show of the limits in hours that were certified.

A certificate speaks of the real hour: its setpoints, meeting the loads and the availability that came. The grid may
have been run otherwise, so a reading is not held against its limit as it stands. What it shows is the model's miss:

    seen = model(real hour) + reading - model(injections as read)

A bus with no injection meter is taken to have run as in the real hour. Where loads or availability were read, the
first term alone scores the lines that have no meter.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from tcr.arrays import Bools, Complexes, Floats
from tcr.calibration.feedback.certified import Certified
from tcr.calibration.feedback.readings import Later, Read
from tcr.model.changes import lowest_within, with_changes, without_limit_changes
from tcr.model.contingency import resolve
from tcr.model.interfaces import Interfaces
from tcr.model.network import Network
from tcr.model.schedule import Pivot, positions
from tcr.model.timeline import Timeline
from tcr.physics.ac import AcState
from tcr.physics.dc import DcFlow
from tcr.physics.lindistflow import FeederFlow
from tcr.physics.quantities import QUANTITIES, limits_current, loading

# Random probes for each flow's standard deviation. Eight give its size to about a quarter.
PROBES = 8
# An injection meter that states no noise is taken to be no worse than this share of what it reads.
INJECTION_NOISE = 0.02
MAD_TO_SIGMA = 1.4826
# A limit this far from its modelled value is not reached without the intervals around it showing something too.
DISTANT_SHARE, DISTANT_PU = 0.3, 0.03
POSITIONS = ["in_service", "tap", "shift_deg"]
TOLERANCE = {"flow": 1e-3, "interface": 1e-3, "voltage": 1e-6}


def observe(
    certified: Certified,
    readings: pd.DataFrame,
    meters: pd.DataFrame,
    switching: pd.DataFrame | None = None,
    changes: pd.DataFrame | None = None,
) -> pd.DataFrame:
    """A row for each interval and limit of which the readings show something.

    Args:
        certified: The certificates to score.
        readings: The measurements of their hours.
        meters: Each meter's `kind`, `id`, `verdict` and `sigma`, and `end` and `gain` if it has them.
        switching: The log as it now stands. An interval that it puts in another topology than the certified one is
            left out, as is one in which a line switched. None for the log that the run had.
        changes: The network's changes as they are now known. Likewise for lines' states, taps and angles.

    Returns:
        `time`, `kind` ("flow", "interface" or "voltage") and `id`. `excess` is by how much the limit seems broken and
        `sigma` the noise in that. `room` is what the model leaves to the limit, and `distant` whether that is a lot.
    """
    later, network = Later(certified, readings, meters), certified.network
    real_mva = certified.real_injection_mva(later.load_mw, later.available_mw)
    came = np.isfinite(np.hstack([later.load_mw, later.available_mw])).sum(axis=1) > 0
    off_mw, sigma_mw = _off_schedule(later.read("injection_mw"), real_mva.real)
    off_mvar, sigma_mvar = _off_schedule(later.read("injection_mvar"), real_mva.imag)
    real = certified.solve(real_mva)
    as_run = certified.solve(real_mva + off_mw + 1j * off_mvar) if off_mw.any() or off_mvar.any() else real
    injections_sigma_mw, injections_sigma_pu = _sigma_from_injections(certified, sigma_mw, sigma_mvar)

    miss = _loading_miss(certified, later, real, as_run)
    cells = [_line_cells(certified, later, real, Read(miss.value, np.hypot(miss.sigma, injections_sigma_mw)), came)]
    if certified.case.interfaces is not None:
        cells.append(_interface_cells(certified, later, real, as_run, injections_sigma_mw, came))
    if certified.case.traits.limits_voltage:
        read = later.read("voltage_pu")
        miss = Read(read.value - as_run.voltage_pu, np.hypot(read.sigma, injections_sigma_pu)).otherwise(_none_in(came))
        low_pu, high_pu = (network.buses[name].to_numpy(float) for name in ("v_min_pu", "v_max_pu"))
        seen_pu = real.voltage_pu + miss.value
        excess_pu = np.maximum(seen_pu - high_pu, low_pu - seen_pu)
        excess_pu[:, network.references] = np.nan
        room_pu = np.minimum(high_pu - real.voltage_pu, real.voltage_pu - low_pu)
        cells.append(
            _cells(certified, "voltage", network.buses.index, Read(excess_pu, miss.sigma), room_pu, DISTANT_PU)
        )
    table = pd.concat([part for part in cells if len(part)] or cells[:1], ignore_index=True)
    is_scored = _as_planned(certified, switching, changes) & ~_ignores_switching(certified, later, real)
    return table[table["time"].isin(certified.times[is_scored])].reset_index(drop=True)


def _ignores_switching(certified: Certified, later: Later, real: AcState) -> Bools:
    """The intervals in which a switched line's own meter is nearer to its scheduled state than to the ordered one."""
    if not certified.switched.any():
        return np.zeros(len(certified.times), bool)
    unswitched = replace(certified, actions=certified.actions[certified.actions["kind"] != "in_service"])  # type: ignore[index]
    scheduled_mw = unswitched.solve(real.injection_mva).flow_mw
    read_mw = later.read("flow_mw").value
    is_as_scheduled = abs(read_mw - scheduled_mw) < abs(read_mw - real.flow_mw)
    return np.any(is_as_scheduled & (certified.switched != 0), axis=1)


def _none_in(hours: Bools) -> Read:
    """No miss in these intervals, and no word on the others."""
    nothing = np.where(hours, 0.0, np.nan)[:, None]
    return Read(nothing, nothing)


def _as_planned(certified: Certified, switching: pd.DataFrame | None, changes: pd.DataFrame | None) -> Bools:
    """The intervals that stayed on their one certified network, as far as is now known."""
    case, times = certified.case, certified.times
    planned = actual = without_limit_changes(case.network)
    lines = planned.lines.index
    log = case.switching if switching is None else switching[switching["line"].astype(str).isin(lines)]
    if changes is not None:
        of_lines = changes[(changes["table"] == "lines") & changes["id"].isin(lines)]
        actual = with_changes(planned, of_lines[of_lines["column"].isin(POSITIONS)])

    def positions_in(network: Network, log: pd.DataFrame | None) -> tuple[Floats, Bools]:
        passed = Timeline(log, certified.seen).variants(network, times, case.step_h)
        by_variant = np.array([each.lines[POSITIONS].to_numpy(float) for each in passed.networks])
        return by_variant[passed.first], passed.steady >= 0

    before, was_steady = positions_in(planned, case.switching)
    after, is_steady = positions_in(actual, log)
    same = np.isclose(before, after)
    # A shifter that is logged at the angle which the repair ordered ran as planned too.
    same[..., -1] |= np.isclose(before[..., -1] + certified.turn_deg, after[..., -1], atol=0.01)
    # So did a switch that is logged in the state which it ordered.
    state = POSITIONS.index("in_service")
    same[..., state] |= before[..., state] + certified.switched == after[..., state]
    return same.all(axis=(1, 2)) & was_steady & is_steady


def _off_schedule(read: Read, expected: Floats) -> tuple[Floats, Floats]:
    """Read less expected injections, and their standard deviation. A gap gets the bus's mean and its scatter."""
    is_dropout = (read.value == 0) & (expected != 0)
    off = pd.DataFrame(np.where(is_dropout, np.nan, read.value - expected))
    is_gap = off.isna()
    scatter = MAD_TO_SIGMA * off.abs().median().to_numpy()
    unstated_sigma = np.fmin(scatter, INJECTION_NOISE * abs(read.value))
    sigma = np.where(read.sigma > 0, read.sigma, unstated_sigma)
    sigma = np.where(is_gap, off.std(ddof=0), sigma)
    filled = np.where(is_gap, off.mean(), off)
    return np.nan_to_num(filled), np.nan_to_num(sigma)


def _sigma_from_injections(certified: Certified, sigma_mw: Floats, sigma_mvar: Floats) -> tuple[Floats, Floats]:
    """The standard deviation that independent errors of the injections give each flow and voltage, by random probes."""
    rng = np.random.default_rng(0)
    variance_mw, variance_pu = np.zeros((len(sigma_mw), len(certified.network.lines))), np.zeros(sigma_mw.shape)
    for grid, hours in certified.grids() if sigma_mw.any() or sigma_mvar.any() else ():
        model = (FeederFlow if certified.case.traits.limits_voltage else DcFlow)(grid)
        for _ in range(PROBES):
            signs = rng.choice([-1.0, 1.0], (2, *sigma_mw[hours].shape))
            flow_mw = model.changes(signs[0] * sigma_mw[hours])
            variance_mw[hours] += flow_mw**2 / PROBES
            if isinstance(model, FeederFlow):
                drops = model.r_pu * flow_mw + model.x_pu * model.changes(signs[1] * sigma_mvar[hours])
                variance_pu[hours] += (model.squared_changes(drops) / 2) ** 2 / PROBES
    return np.sqrt(variance_mw), np.sqrt(variance_pu)


def _loading_miss(certified: Certified, later: Later, real: AcState, as_run: AcState) -> Read:
    """How much more each line was loaded than modelled. An ammeter comes first, then the from end, then the to end."""
    network, limit = certified.network, certified.case.limit
    by_current, by_power = [], []
    for end, buses in (("from", network.from_index), ("to", network.to_index)):
        real_mva, run_mva = (getattr(state, f"{end}_mva") for state in (real, as_run))
        mw = later.read("flow_mw", end)
        miss_mw = mw.value - run_mva.real
        if limit == "mw":
            by_power.append(Read(abs(real_mva.real + miss_mw) - abs(real_mva.real), mw.sigma))
            continue
        ratio = network.lines[f"{end}_end_ratio"].to_numpy(float)
        mvar = later.read("flow_mvar", end)
        miss_mva = miss_mw + 1j * np.nan_to_num(mvar.value - run_mva.imag)
        scale = ratio * np.where(limits_current(network, limit), real.voltage_pu[:, buses], 1.0)
        by_power.append(Read((abs(real_mva + miss_mva) - abs(real_mva)) / scale, np.fmax(mw.sigma, mvar.sigma) / scale))
        mva_an_ampere = np.sqrt(3) * network.buses["kv"].to_numpy(float)[buses] / 1000
        amperes, modelled = later.read("current_a", end), QUANTITIES["current"].at(end).value(network, as_run)  # type: ignore[arg-type]
        miss_current = amperes.value * mva_an_ampere - modelled
        by_current.append(Read(miss_current / ratio, amperes.sigma * mva_an_ampere / ratio))
    miss, *others = by_current + by_power
    for other in others:
        miss = miss.otherwise(other)
    return miss


def _line_cells(certified: Certified, later: Later, real: AcState, miss: Read, came: Bools) -> pd.DataFrame:
    network, rating = certified.network, later.read("rating_mw")
    ratings = Pivot(certified.ratings, "line", certified.times, network.lines.index, "ratings")
    static_mw = lowest_within(certified.case.network, "lines", "rating_mw", certified.times, certified.case.step_h)
    limit_mw = ratings.get("calibrated_mw", static_mw, unlimited=True)
    has_rating = np.isfinite(rating.value)
    true_limit_mw = np.where(has_rating, rating.value, limit_mw)
    modelled_mw = loading(network, real, certified.case.limit)
    excess_mw = modelled_mw + np.nan_to_num(miss.value) - true_limit_mw
    room_mw = limit_mw - modelled_mw

    # No meter sees the flow after an outage that did not happen, but the real hour and a rating meter bear on it.
    shown = has_rating | came[:, None]
    hour, line, value_mw, emergency_mw = _after_outages(certified, real.injection_mva)
    rated = has_rating[hour, line] & np.isfinite(limit_mw[hour, line])
    true_share = np.divide(true_limit_mw[hour, line], limit_mw[hour, line], out=np.ones(len(hour)), where=rated)
    np.maximum.at(excess_mw, (hour, line), np.where(shown[hour, line], value_mw - true_share * emergency_mw, -np.inf))
    np.minimum.at(room_mw, (hour, line), np.where(shown[hour, line], emergency_mw - value_mw, np.inf))

    excess_mw[~(certified.live & (shown | np.isfinite(miss.value)))] = np.nan
    if (unmonitored := certified.case.unmonitored) is not None:
        never_enforced = unmonitored["line"][unmonitored["contingency"].isna()]
        excess_mw[:, network.lines.index.isin(never_enforced)] = np.nan
    sigma_mw = np.hypot(np.nan_to_num(miss.sigma), np.nan_to_num(rating.sigma))
    return _cells(certified, "flow", network.lines.index, Read(excess_mw, sigma_mw), room_mw, DISTANT_SHARE * limit_mw)


def _interface_cells(
    certified: Certified, later: Later, real: AcState, as_run: AcState, injections_sigma_mw: Floats, came: Bools
) -> pd.DataFrame:
    """An interface is scored where each of its lines is. No meter sees a flowgate's outage."""
    interfaces = Interfaces.of(certified.case)
    weights = interfaces.weights.T
    at_from, at_to = later.read("flow_mw", "from"), later.read("flow_mw", "to")
    miss = Read(at_from.value - as_run.from_mva.real, at_from.sigma)
    miss = miss.otherwise(Read(as_run.to_mva.real - at_to.value, at_to.sigma)).otherwise(_none_in(came))

    modelled_mw = real.from_mva.real @ weights
    seen_mw = modelled_mw + np.where(certified.live, miss.value, 0.0) @ weights
    excess_mw = np.maximum(seen_mw - interfaces.max_mw, interfaces.min_mw - seen_mw)
    excess_mw[:, interfaces.is_flowgate] = np.nan
    sigma_mw = np.sqrt((np.nan_to_num(miss.sigma) ** 2 + injections_sigma_mw**2) @ weights.power(2))
    room_mw = np.minimum(interfaces.max_mw - modelled_mw, modelled_mw - interfaces.min_mw)
    far_mw = DISTANT_SHARE * (abs(real.from_mva.real) @ abs(weights))
    return _cells(certified, "interface", interfaces.ids, Read(excess_mw, sigma_mw), room_mw, far_mw)


def _after_outages(certified: Certified, real_mva: Complexes) -> tuple[np.ndarray, np.ndarray, Floats, Floats]:
    """The interval, line, loading in the real hour and limit of each flow that bound after an outage."""
    network, rows = certified.network, certified.constraints
    rows = rows[(rows["kind"] == "flow") & rows["contingency"].notna() & rows["time"].isin(certified.times)]
    hour, line = certified.times.get_indexer(rows["time"]), positions(rows["id"], network.lines.index)
    value_mw, change_mw = rows["value"].to_numpy(float, copy=True), (real_mva - certified.injection_mva).real
    if len(rows) and change_mw.any():
        outages = {each.name: each for each in resolve(certified.case.network, certified.case.contingencies)}
        topology = certified.variants.first[hour]
        for (name, number), at in rows.groupby([rows["contingency"].to_numpy(object), topology]).indices.items():
            lost = network.lines.index.isin(outages[name].lines)
            circuits = network.lines["circuits"].to_numpy(int)
            left = np.where(lost & (circuits > 1), (circuits - 1) / circuits, 1.0)
            grid = certified.variants.networks[number]
            grid = replace(grid, lines=grid.lines.assign(x_pu=grid.lines["x_pu"] / left))
            grid = grid.switched(grid.live & ~(lost & (circuits == 1)))
            value_mw[at] += DcFlow(grid).changes(change_mw[hour[at]])[np.arange(len(at)), line[at]]
    return hour, line, abs(value_mw), rows["limit"].to_numpy(float)


def _cells(
    certified: Certified, kind: str, ids: pd.Index, excess: Read, room: Floats, far: Floats | float
) -> pd.DataFrame:
    interval, place = at = np.nonzero(np.isfinite(excess.value))
    return pd.DataFrame(
        {
            "time": certified.times[interval],
            "kind": kind,
            "id": ids[place],
            "excess": excess.value[at] - TOLERANCE[kind],
            "sigma": excess.sigma[at],
            "room": np.maximum(room[at], 0.0) + TOLERANCE[kind],
            "distant": (room > far)[at],
        }
    )
