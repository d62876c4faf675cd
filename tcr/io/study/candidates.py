"""The candidates table: the dispatch to repair."""

from __future__ import annotations

import numpy as np
import pandas as pd

from tcr.arrays import Bools, Floats
from tcr.errors import Problem
from tcr.io.study.ids import Ids
from tcr.io.study.panel import describe_times, has_power, refuse_gaps, spread, to_long
from tcr.io.study.rows import Rows, Table, stamp
from tcr.io.study.steps import check_steps, distinct_times, step_h
from tcr.io.study.units import priced
from tcr.io.tabular import limits
from tcr.io.tabular.problems import refuse
from tcr.model.changes import highest_within, lowest_within
from tcr.model.network import STORAGE, Network
from tcr.model.settings import Model
from tcr.names import counted, listed, quoted

_TOLERANCE_MW = 1e-3
_FALLBACKS = {"q_mvar": "zero", "p_min_mw": "the unit's own", "p_max_mw": "the unit's own"}


def check_candidates(
    rows: Rows, network: Network, model: Model, bounds: pd.DataFrame | None = None, outputs: pd.DataFrame | None = None
) -> Table:
    """A row for every unit at every time, with no blanks. `bounds` are the network's own by time, for empty cells.

    `outputs` are those of each hour's own network file, for the units that the table may leave out.
    """
    units = network.units
    ids = Ids("unit", units.index, "the study that is in service")
    if not rows.problems:
        ids.pass_over_totals(rows, "unit")
        _drop_idle_strangers(rows, ids, _is_fixed(units) | _is_supply(network, model) | ~priced(units))
    ids.replace(rows, "unit")
    _check_bounds(rows, units)
    rows.sort_and_merge_duplicates()
    times = check_steps(rows)
    arrays = spread(rows, times)
    unbounded = np.isnan(arrays.get("p_min_mw", np.nan) + arrays.get("p_max_mw", np.nan))
    if bounds is not None:
        _add_bounds(rows, arrays, bounds, times, units)
    _follow_network(rows, arrays, network, times)
    if outputs is not None:
        _add_own_outputs(rows, arrays, outputs, times, units)
    _add_implied_units(rows, arrays, network, model)
    is_out = ~lowest_within(network, "units", "in_service", times, step_h(times)).astype(bool)
    arrays["p_mw"][is_out & np.isnan(arrays["p_mw"])] = 0.0
    cure = "Give every unit a p_mw in every interval, 0 where it is off."
    refuse_gaps(rows, np.isnan(arrays["p_mw"]), times, units.index, cure)
    for name, values in arrays.items():
        if blanks := int(rows.frame[name].isna().sum()) if name in rows.frame else 0:
            rows.notes.append(f"{name} is missing in {counted(blanks, 'row')}, where {_FALLBACKS[name]} counts")
        np.copyto(values, 0.0 if name == "q_mvar" else units[name].to_numpy(float), where=np.isnan(values))
    rows.notes.append(f"{counted(len(units), 'unit')}, {describe_times(times, step_h(times))}")
    _keep_stopped(rows, arrays, units)
    _hold_coupled(rows, arrays, units, unbounded)
    _hold_unpriced(rows, arrays, units)
    if is_out.any():
        for bound_mw in _bounds(arrays, units):
            bound_mw[is_out] = 0.0
    _warn_outside_bounds(rows, arrays, units, times, "p_mw")
    if model == "lindistflow" and "q_mvar" in arrays:
        _warn_outside_bounds(rows, arrays, units, times, "q_mvar")
    return rows.finish(to_long(times, "unit", units.index, arrays))


def _drop_idle_strangers(rows: Rows, ids: Ids, optional: Bools) -> None:
    """A schedule may list units that are out of service. While they produce nothing, they change nothing.

    One that is listed at a time when a unit is missing, and not `optional`, may be that unit mistyped, and stays.
    """
    written, unit = rows.frame["unit"], ids.positions(rows.frame["unit"])
    unknown = unit < 0
    if not unknown.any() or unknown.all():
        return
    time, times = pd.factorize(rows.frame["time"])
    limits.check_size(rows.file, len(times) * len(ids.known), limits.MAX_ROWS, "pairs of a time and an id")
    given = np.zeros((len(times), len(ids.known)), bool)
    given[time[~unknown], unit[~unknown]] = True
    lacking = ~given & ~(optional & ~given.any(axis=0))
    suspect = has_power(rows) | np.take(lacking.any(axis=1), time)
    idle = unknown & ~written.isin(written[suspect].unique()).to_numpy()
    if idle.any():
        rows.warnings.append(f"left out, as not in service and never producing: {listed(written[idle].unique())}")
        rows.keep(~idle)


def _check_bounds(rows: Rows, units: pd.DataFrame) -> None:
    frame, unit = rows.frame, rows.frame["unit"].cat.codes.to_numpy()
    if "p_min_mw" in frame and "p_max_mw" in frame:
        rows.flag_crossed("p_min_mw", "p_max_mw")
    for name, other, crosses in (("p_min_mw", "p_max_mw", np.greater), ("p_max_mw", "p_min_mw", np.less)):
        if name in frame:
            own = np.append(units[other].to_numpy(float), np.nan)[unit]
            crossed = crosses(frame[name].to_numpy(), own) & (
                frame[other].isna().to_numpy() if other in frame else True
            )
            side = "above" if crosses is np.greater else "below"
            rows.flag(
                crossed, name, f"is {side} the unit's own {other}", f"Correct it, or give {other} in this row too."
            )


def _add_bounds(
    rows: Rows, arrays: dict[str, Floats], bounds: pd.DataFrame, times: pd.DatetimeIndex, units: pd.DataFrame
) -> None:
    """Each interval gets the bounds of the snapshot that it lies in. A wind farm's own are those of its best hour."""
    snapshots = distinct_times(bounds["time"])
    length = (snapshots[1:] - snapshots[:-1]).min() if len(snapshots) > 1 else pd.Timedelta(hours=1)
    latest = snapshots[np.maximum(snapshots.searchsorted(times, "right") - 1, 0)]
    within = (times >= latest) & (times < latest + length)
    by_unit = bounds.assign(unit=bounds["unit"].astype(str)).pivot(index="time", columns="unit")
    varying = units.index.isin(by_unit["p_max_mw"].columns)
    for name in ("p_min_mw", "p_max_mw"):
        own = by_unit[name].reindex(index=latest, columns=units.index).to_numpy(float)
        given = arrays.setdefault(name, np.full_like(arrays["p_mw"], np.nan))
        np.copyto(given, own, where=np.isnan(given) & within[:, None])
    rows.notes.append("empty bounds are those of the network's snapshots")
    if (unbounded := np.isnan(arrays["p_max_mw"]).any(axis=0) & varying).any():
        rows.warnings.append(
            f"beyond the network's snapshots, {listed(units.index[unbounded])} may be raised to the most that they "
            "ever have. Give their p_max_mw"
        )


def _follow_network(rows: Rows, arrays: dict[str, Floats], network: Network, times: pd.DatetimeIndex) -> None:
    """Fill empty bounds with the network's where those change with time, and count no link's flow twice."""
    units, links = network.units, network.links
    carrying = links.index[~links["in_units"].to_numpy(bool)]
    is_link_end = units.index.isin([f"{link} {end}" for link in carrying for end in ("from", "to")])
    is_link_end &= (units[["p_min_mw", "p_max_mw"]] == 0).all(axis=1).to_numpy()
    for name in {"p_mw", "p_min_mw", "p_max_mw"}.intersection(arrays):
        if np.nan_to_num(arrays[name][:, is_link_end]).any():
            rows.notes.append(
                f"taken as 0 MW, since the link's own schedule counts: {listed(units.index[is_link_end])}"
            )
            arrays[name][:, is_link_end] = 0.0
    if network.changes is None:
        return
    for name, within in (("p_min_mw", highest_within), ("p_max_mw", lowest_within)):
        own_mw = within(network, "units", name, times, step_h(times)).astype(float)
        if (own_mw != units[name].to_numpy(float)).any():
            given_mw = arrays.setdefault(name, np.full_like(arrays["p_mw"], np.nan))
            np.copyto(given_mw, own_mw, where=np.isnan(given_mw))


def _is_fixed(units: pd.DataFrame) -> Bools:
    return (units["p_min_mw"] == units["p_max_mw"]).to_numpy()


def _is_supply(network: Network, model: Model) -> Bools:
    return (network.buses["role"].to_numpy()[network.unit_index] == "reference") & (model == "lindistflow")


def _add_own_outputs(
    rows: Rows, arrays: dict[str, Floats], outputs: pd.DataFrame, times: pd.DatetimeIndex, units: pd.DataFrame
) -> None:
    """A unit that is not listed, and that the repair cannot move, runs as each hour's file has it."""
    is_implied = np.isnan(arrays["p_mw"]).all(axis=0) & (_is_fixed(units) | ~priced(units))
    by_unit = outputs.pivot(index="time", columns="unit")
    is_implied &= units.index.isin(by_unit["p_mw"].columns)
    if not is_implied.any():
        return
    for name in ("p_mw", "q_mvar"):
        own = by_unit[name].reindex(index=times, columns=units.index[is_implied]).to_numpy(float)
        arrays.setdefault(name, np.zeros_like(arrays["p_mw"]))[:, is_implied] = own
    rows.notes.append(f"not listed, so at the output of each hour's network file: {listed(units.index[is_implied])}")


def _add_implied_units(rows: Rows, arrays: dict[str, Floats], network: Network, model: Model) -> None:
    """Fill in the units that the table never names and whose output leaves no choice."""
    units = network.units
    unnamed = np.isnan(arrays["p_mw"]).all(axis=0)
    fixed = unnamed & _is_fixed(units)
    supply = unnamed & ~fixed & _is_supply(network, model)
    idle_stores = unnamed & ~fixed & ~supply & units["max_mwh"].notna().to_numpy()
    _fill(arrays, units, fixed | supply | idle_stores)
    if idle_stores.any():
        rows.warnings.append(f"not listed, so idle in the candidate: the storage {listed(units.index[idle_stores])}")
    if (unpriced := unnamed & ~fixed & ~supply & ~idle_stores & ~priced(units)).any():
        arrays["p_mw"][:, unpriced] = units["p_mw"].to_numpy(float)[unpriced]
        rows.warnings.append(f"not listed, so at the network file's output: {listed(units.index[unpriced])}")
    if fixed.any():
        rows.notes.append(f"not listed, and held at their only possible output: {listed(units.index[fixed])}")
    if supply.any():
        names = listed(units.index[supply])
        rows.notes.append(f"not listed: {names}, at the reference bus, which supplies whatever the units do not")


def _hold_unpriced(rows: Rows, arrays: dict[str, Floats], units: pd.DataFrame) -> None:
    """A move without a price cannot be weighed against others, so such a unit keeps its candidate."""
    held = ~priced(units)
    if not held.any():
        return
    low_mw, high_mw = _bounds(arrays, units)
    movable = (high_mw > low_mw).any(axis=0)
    cure = "Give cost_up and cost_down in a units table"
    if (movable & held).any() and not (movable & ~held).any():
        what = "no unit that could move has a price, since the network file holds none"
        refuse([Problem("units", "", what, f"{cure}, for any of {listed(units.index[movable])}.")])
    if (movable & held).any():
        rows.warnings.append(f"without a price, so never moved: {listed(units.index[movable & held])}. {cure}")
    low_mw[:, held] = high_mw[:, held] = arrays["p_mw"][:, held]


def _keep_stopped(rows: Rows, arrays: dict[str, Floats], units: pd.DataFrame) -> None:
    """A repair starts no unit. So one that may be committed, and is not, stays at zero and below its least output."""
    committable = units["committable"].to_numpy(bool)
    if not committable.any():
        return
    low_mw, high_mw = _bounds(arrays, units)
    stopped = committable & (abs(arrays["p_mw"]) <= _TOLERANCE_MW) & ((low_mw > 0) | (high_mw < 0))
    low_mw[stopped] = high_mw[stopped] = 0.0
    if stopped.any():
        rows.notes.append(f"committable, and kept off where they are at 0: {listed(units.index[stopped.any(axis=0)])}")


def _hold_coupled(rows: Rows, arrays: dict[str, Floats], units: pd.DataFrame, unbounded: Bools) -> None:
    """A move in one hour could break what ties a unit's hours together, such as the energy that it stores.

    A network's own candidates come with bounds that keep those ties. Others are trusted to, except for storage, which
    moves only where its energy is modelled.
    """
    causes = np.where(units["max_mwh"].notna(), "", units["coupled_by"].to_numpy(object))
    for cause in sorted(set(causes) - {""}):
        coupled = causes == cause
        low_mw, high_mw = _bounds(arrays, units)
        held = coupled & (unbounded | (cause == STORAGE)) & ((low_mw != arrays["p_mw"]) | (high_mw != arrays["p_mw"]))
        low_mw[held] = high_mw[held] = arrays["p_mw"][held]
        names = listed(units.index[coupled])
        if rows.from_network and cause != STORAGE:
            rows.warnings.append(f"to keep {cause}, each hour has a narrower range for {names}, which may cost more")
        elif held.any():
            means = "a storage table" if cause == STORAGE else "p_min_mw and p_max_mw that keep it"
            rows.warnings.append(
                f"held at their candidates, because of {cause}: {names}. To let them move, give {means}"
            )
        elif cause != STORAGE:
            rows.warnings.append(f"only the bounds in this table keep the {cause} of {names}")


def _bounds(arrays: dict[str, Floats], units: pd.DataFrame) -> tuple[Floats, Floats]:
    """The arrays of `p_min_mw` and `p_max_mw`, which are added if they are absent."""
    for name in ("p_min_mw", "p_max_mw"):
        if name not in arrays:
            arrays[name] = np.tile(units[name].to_numpy(float), (len(arrays["p_mw"]), 1))
    return arrays["p_min_mw"], arrays["p_max_mw"]


def _fill(arrays: dict[str, Floats], units: pd.DataFrame, chosen: Bools) -> None:
    own = units[chosen]
    arrays["p_mw"][:, chosen] = np.clip(0.0, own["p_min_mw"].to_numpy(), own["p_max_mw"].to_numpy())
    if "p_min_mw" in arrays and "p_max_mw" in arrays:  # a fixed output may differ by the hour
        pinned = chosen & (arrays["p_min_mw"] == arrays["p_max_mw"])
        np.copyto(arrays["p_mw"], arrays["p_min_mw"], where=pinned)
    if (q_mvar := own["q_mvar"].clip(own["q_min_mvar"], own["q_max_mvar"]).to_numpy()).any():
        arrays.setdefault("q_mvar", np.zeros_like(arrays["p_mw"]))[:, chosen] = q_mvar


def _warn_outside_bounds(
    rows: Rows, arrays: dict[str, Floats], units: pd.DataFrame, times: pd.DatetimeIndex, name: str
) -> None:
    bounds = [name.replace("_", side) for side in ("_min_", "_max_")]
    low, high = (arrays.get(bound, units[bound].to_numpy(float)) for bound in bounds)
    outside = (arrays[name] < low - _TOLERANCE_MW) | (arrays[name] > high + _TOLERANCE_MW)
    if outside.any():
        time, unit = np.unravel_index(outside.argmax(), outside.shape)
        rows.warnings.append(
            f"{name} lies outside its bounds in {counted(int(outside.sum()), 'row')}, first for unit "
            f"{quoted(units.index[unit])} at {stamp(times[time])}; the repair moves it inside"
        )


def no_candidates() -> pd.DataFrame:
    """The table of a study that only rates lines."""
    return to_long(pd.DatetimeIndex([], tz="UTC"), "unit", pd.Index([], dtype=object), {"p_mw": np.zeros(0)})
