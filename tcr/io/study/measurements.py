"""The tables of readings and of past forecasts."""

from __future__ import annotations

import numpy as np
import pandas as pd

from tcr.arrays import Bools, Floats, Ints
from tcr.io.study import sums
from tcr.io.study.ids import Ids, bus_ids, line_ids, merged_positions
from tcr.io.study.observability import describe
from tcr.io.study.rows import Rows, Table, stack, stamp
from tcr.io.study.tags import END_SYNONYMS, resolve_tags
from tcr.io.tabular.problems import refuse
from tcr.io.tabular.raw import recoded
from tcr.model.network import Network
from tcr.model.tables.measurements import FLOW_KINDS, KINDS_BY_ELEMENT, LINE_KINDS, LOAD_KINDS
from tcr.names import counted, listed, suggestion

_HIGHEST_VOLTAGE_PU = 2.0
_SUSPECT_RATINGS = 3


def check_measurements(
    rows: Rows, network: Network, units_known: bool = True, tags: pd.DataFrame | None = None
) -> Table:
    """Readings at their own stamps, sorted by time. Gaps and outliers stay for the calibration to judge.

    A rating in amperes becomes one in MW, a voltage one in per unit, and loads are by bus. Outputs and loads also add
    up to injections. `end` is there only if a flow is read at a to end, and is never blank.
    """
    resolve_tags(rows, tags)
    rows.choose("kind", "a kind of reading")
    if not units_known:  # the units table is at fault, and is reported
        rows.keep(~of_kind(rows.frame, *KINDS_BY_ELEMENT["unit"]))
    _match_meters(rows, network)
    _settle_ends(rows)
    _check_voltages(rows)
    rows.sort_and_merge_duplicates()
    _check_amperes(rows, network)
    _convert_voltages(rows, network)
    _convert_ratings(rows, network)
    if "end" in rows.frame and not _at_to_end(rows.frame).any():
        del rows.frame["end"]
    _warn_of_scale(rows, network)
    _merge_buses(rows, network)
    _add_up_loads(rows, network)
    if of_kind(rows.frame, *FLOW_KINDS, "voltage_pu").any():
        _add_injections(rows, network)
        rows.notes.append(_observed(rows.frame, network))
    return _finish(rows, "reading", "meters")


def check_forecasts(rows: Rows, network: Network) -> Table:
    """Past forecasts at their own stamps, sorted by time."""
    rows.choose("kind", "a kind of forecast")
    _match_meters(rows, network)
    rows.sort_and_merge_duplicates()
    _merge_buses(rows, network)
    _add_up_loads(rows, network)
    return _finish(rows, "forecast", "series")


def _finish(rows: Rows, noun: str, series: str) -> Table:
    frame = rows.frame
    ids, kinds = frame["id"].cat, frame["kind"].cat
    seen = np.zeros((len(kinds.categories), len(ids.categories)), bool)
    seen[kinds.codes, ids.codes] = True
    used = seen.any(axis=0)
    frame["id"] = recoded(ids.codes.to_numpy(), ids.categories.where(used, None).tolist())
    if len(frame):
        counts = [f"{count:,} {kind}" for kind, count in zip(kinds.categories, seen.sum(axis=1), strict=True) if count]
        rows.notes.append(
            f"{counted(len(frame), noun)}, {stamp(frame['time'].iloc[0])} to {stamp(frame['time'].iloc[-1])}; "
            f"{series}: {', '.join(counts)}"
        )
    return rows.finish()


def of_kind(frame: pd.DataFrame, *kinds: str) -> Bools:
    written = frame["kind"].astype("category", copy=False).array
    found = np.zeros(len(frame), bool)
    for code in np.flatnonzero(written.categories.isin(kinds)).tolist():
        found |= written.codes == code
    return found


def _at_to_end(frame: pd.DataFrame) -> Bools:
    return (frame["end"] == "to").to_numpy() if "end" in frame else np.zeros(len(frame), bool)


def _match_meters(rows: Rows, network: Network) -> None:
    """Put the known ids in place of the written ones. Where a bus and a load have one id, it is the bus's."""
    lines, buses = line_ids(network), bus_ids(network)
    units = Ids("unit", network.units.index, "the study that is in service")
    loads = Ids("bus", buses.known.append(_load_ids(network)), "the network, nor one of its loads")
    Ids("id", dict.fromkeys([*lines.known, *buses.known, *units.known])).pass_over_totals(rows, "id")
    groups = [(lines, LINE_KINDS), (buses, KINDS_BY_ELEMENT["bus"]), (units, KINDS_BY_ELEMENT["unit"])]
    if network.loads is not None:
        groups[1:2] = [(buses, tuple(kind for kind in groups[1][1] if kind not in LOAD_KINDS)), (loads, LOAD_KINDS)]
    for ids, kinds in groups:
        _pass_over_gone(rows, ids, of_kind(rows.frame, *kinds))
    positions = np.full(len(rows.frame), -1, np.int32)
    known: list[str] = []
    for ids, kinds in groups:
        among = of_kind(rows.frame, *kinds)
        if among.any():
            found = ids.match(rows, "id", among)
            np.copyto(positions, found + len(known), where=among & (found >= 0))
        known += list(ids.known)
    rows.frame["id"] = recoded(positions, known)


def _load_ids(network: Network) -> pd.Index:
    """The loads whose ids are no bus's."""
    if network.loads is None:
        return pd.Index([], dtype=object)
    return network.loads.index.difference(bus_ids(network).known, sort=False)


def _pass_over_gone(rows: Rows, ids: Ids, among: Bools) -> None:
    """An archive outlives its elements. But half the ids unknown means another grid, and a lone row is a slip."""
    if not among.any():
        return
    written = rows.frame["id"]
    codes = written.cat.codes.to_numpy()
    unknown = among & (codes >= 0) & (ids.positions(written, among) < 0)
    if not unknown.any():
        return
    unknown_rows = np.bincount(codes[unknown], minlength=len(written.cat.categories))
    if 2 * np.count_nonzero(unknown_rows) >= len(np.unique(codes[codes >= 0])):
        return
    is_gone = unknown_rows > (0 if rows.is_excerpt else 1)
    if is_gone.any():
        names = written.cat.categories[is_gone]
        rows.warnings.append(
            f"passed over, as no {ids.noun} of {ids.where}: {listed(names)}. {suggestion(names[0], ids.known)}"
            "If one was renamed, add it to an aliases table"
        )
        rows.keep(~(unknown & is_gone[codes]))


def _settle_ends(rows: Rows) -> None:
    if "end" in rows.frame:
        rows.choose("end", "an end of a line", END_SYNONYMS)
        frame = rows.frame
        frame["end"] = frame["end"].where(of_kind(frame, *LINE_KINDS)).fillna("from")


def _check_voltages(rows: Rows) -> None:
    voltages = rows.frame.loc[of_kind(rows.frame, "voltage_pu"), ["id", "value"]]
    if len(voltages):
        usual = voltages.groupby("id", observed=True)["value"].transform("median")
        wrong = voltages[(usual > _HIGHEST_VOLTAGE_PU) & (voltages["value"] > _HIGHEST_VOLTAGE_PU)]
        what = "is too high for a voltage in per unit, like most readings of its meter"
        rows.flag(
            wrong.drop_duplicates("id").index.to_numpy(),
            "value",
            what,
            "Divide by the bus's nominal voltage, or give the kind voltage_kv.",
        )


def _convert_voltages(rows: Rows, network: Network) -> None:
    frame = rows.frame
    in_kv = of_kind(frame, "voltage_kv")
    if not in_kv.any():
        return
    bus = merged_positions(network)[_positions(frame[in_kv], bus_ids(network).known)]
    kv = network.buses["kv"].to_numpy(float)[bus]
    meters = frame.loc[in_kv, ["id"]].assign(pu=frame.loc[in_kv, "value"] / np.where(kv > 0, kv, np.nan))
    usual_pu = meters.groupby("id", observed=True)["pu"].transform("median")
    is_first = ~meters["id"].duplicated()
    what = "is read in kV, but the network gives no nominal voltage for it"
    cure = "Give the bus its kV in the network file, or convert to voltage_pu."
    rows.flag(meters.index[is_first & usual_pu.isna()].to_numpy(), "id", what, cure)
    what = "is far above its bus's nominal voltage, like most readings of its meter"
    rows.flag(meters.index[is_first & (usual_pu > _HIGHEST_VOLTAGE_PU)].to_numpy(), "value", what, "Give it in kV.")
    refuse(rows.problems)
    for name in {"value", "sigma"}.intersection(frame):
        frame.loc[in_kv, name] /= kv
    frame.loc[in_kv, "kind"] = "voltage_pu"
    keys = ["time", *rows.keys]
    rows.frame = frame.sort_values(keys).drop_duplicates(keys, ignore_index=True)


def _positions(frame: pd.DataFrame, ids: pd.Index) -> Ints:
    """Where each row's id stands among `ids`, or -1."""
    written = frame["id"].cat
    return ids.get_indexer(written.categories)[written.codes]


def _mva_per_a(frame: pd.DataFrame, network: Network) -> Floats:
    """What an ampere carries at the nominal voltage of each reading's end, sqrt(3) kV / 1000, or NaN."""
    ids = frame["id"].cat
    line = network.lines.index.get_indexer(ids.categories)[ids.codes]
    bus = np.where(_at_to_end(frame), network.to_index[line], network.from_index[line])
    kv = network.buses["kv"].to_numpy(float)[bus]
    return np.sqrt(3) * np.where(kv > 0, kv, np.nan) / 1000


def _check_amperes(rows: Rows, network: Network) -> None:
    in_amperes = rows.frame[of_kind(rows.frame, "rating_a", "current_a")]
    unknown = in_amperes[np.isnan(_mva_per_a(in_amperes, network))].drop_duplicates("id")
    what = "is read in amperes, but the network gives no nominal voltage for the bus at that end"
    rows.flag(unknown.index.to_numpy(), "id", what, "Give the bus its kV in the network file, or convert to MW.")
    refuse(rows.problems)


def _convert_ratings(rows: Rows, network: Network) -> None:
    """Every rating as `rating_mw` of the line's weaker end. Of several at one time, the lowest holds."""
    frame = rows.frame
    in_amperes = of_kind(frame, "rating_a")
    is_rating = in_amperes | of_kind(frame, "rating_mw")
    if not (in_amperes | (is_rating & _at_to_end(frame))).any():
        return
    readings = frame[in_amperes]
    lines = network.lines.loc[readings["id"].astype(str)]
    end_ratio = np.where(_at_to_end(readings), lines["to_end_ratio"], lines["from_end_ratio"])
    mw_per_a = _mva_per_a(readings, network) / np.where(np.isfinite(end_ratio), end_ratio, 1.0)
    for name in {"value", "sigma"}.intersection(frame):
        frame.loc[in_amperes, name] *= mw_per_a
    frame.loc[is_rating, "kind"] = "rating_mw"
    if "end" in frame:
        frame.loc[is_rating, "end"] = "from"
    keys = ["time", *rows.keys]
    rows.frame = frame.sort_values([*keys, "value"]).drop_duplicates(keys, ignore_index=True)
    if in_amperes.any():
        rows.notes.append("ratings in amperes are converted at nominal voltage and a power factor of 1")


def _warn_of_scale(rows: Rows, network: Network) -> None:
    """Readings in kW or amperes would pass for a line that can carry anything."""
    frame = rows.frame
    static_mw = network.lines["rating_mw"].reindex(frame["id"].cat.categories).to_numpy(float)
    suspect: list[str] = []
    for kind in ("rating_mw", *FLOW_KINDS):
        own = of_kind(frame, kind)
        line, size_mw = frame["id"].array.codes[own], abs(frame["value"].to_numpy()[own])
        if kind == "current_a":
            size_mw *= _mva_per_a(frame[own], network)
        over = np.bincount(line[size_mw > (_SUSPECT_RATINGS * static_mw)[line]], minlength=len(static_mw))
        suspect += list(frame["id"].cat.categories[over > np.bincount(line, minlength=len(static_mw)) / 2])
    if suspect:
        rows.warnings.append(
            f"most readings are over {_SUSPECT_RATINGS} times the static rating on line "
            f"{listed(dict.fromkeys(suspect))}. Check that they are in MW, not kW or amperes"
        )


def _merge_buses(rows: Rows, network: Network) -> None:
    """Buses that are one node share one voltage, and their injections add up where every one of them was read."""
    ids = bus_ids(network).known
    merges = {*network.bus_aliases, *network.bus_aliases.values()}
    if not merges:
        return
    frame = rows.frame
    merged = of_kind(frame, *KINDS_BY_ELEMENT["bus"]) & frame["id"].isin(merges).to_numpy()
    if not merged.any():
        return
    nodes = {
        str(kind): sums.merged_buses(_parts(parts, ids), network, ids, average=kind == "voltage_pu")
        for kind, parts in frame[merged].groupby("kind", observed=True)
    }
    _replace_rows(rows, merged, nodes, network)
    left_out = int(merged.sum()) - sum(int(node["parts"].sum()) for node in nodes.values())
    partial = f"; {counted(left_out, 'reading')} in sums with a part missing left out" * bool(left_out)
    rows.notes.append(f"at merged buses, injections are added up and voltages averaged{partial}")


def _add_up_loads(rows: Rows, network: Network) -> None:
    """Readings of single loads become those of their buses."""
    frame = rows.frame
    by_load = of_kind(frame, *LOAD_KINDS) & frame["id"].isin(_load_ids(network)).to_numpy()
    if not by_load.any():
        return
    assert network.loads is not None
    totals = {
        str(kind): sums.bus_loads(_parts(parts, network.loads.index), network)
        for kind, parts in frame[by_load].groupby("kind", observed=True)
    }
    _replace_rows(rows, by_load, totals, network)
    is_read = network.loads.index.isin(frame["id"][by_load].unique())
    unread = ~is_read & network.loads["bus"].isin(network.loads["bus"][is_read]).to_numpy()
    if unread.any():
        rows.warnings.append(
            f"a bus's load is unknown while one of its loads has no meter: {listed(network.loads.index[unread])}"
        )


def _add_injections(rows: Rows, network: Network) -> None:
    frame, totals = rows.frame, {}
    for unit in ("mw", "mvar"):
        outputs = _parts(frame[of_kind(frame, f"output_{unit}")], network.units.index)
        loads = _parts(frame[of_kind(frame, f"load_{unit}")], network.buses.index)
        if len(outputs) or len(loads):
            totals[f"injection_{unit}"] = sums.injections(outputs, loads, network, reactive=unit == "mvar")
    if totals:
        count = len(frame)
        _replace_rows(rows, np.zeros(count, bool), totals, network)
        rows.notes.append(f"outputs and loads add up to {counted(len(rows.frame) - count, 'injection')}")


def _parts(frame: pd.DataFrame, ids: pd.Index) -> pd.DataFrame:
    return frame.filter(["time", "value", "sigma", "accuracy_pct"]).assign(part=_positions(frame, ids))


def _replace_rows(rows: Rows, dropped: Bools, totals: dict[str, pd.DataFrame], network: Network) -> None:
    """Add the sums of each kind, in place of some rows. A bus that has a meter of its own of that kind keeps that."""
    columns = [name for name in ("time", *rows.schema.columns) if name in rows.frame]
    frames = [kept := rows.frame.loc[~dropped, columns]]
    for kind, total in totals.items():
        has_meter = np.isin(total["bus"], _positions(kept[of_kind(kept, kind)], network.buses.index))
        labels = {"kind": kind, "id": network.buses.index[total["bus"]], "end": "from"}
        frames.append(total.assign(**labels).loc[~has_meter, columns].astype(kept.dtypes.to_dict()))
    rows.frame = stack(frames).sort_values(["time", *rows.keys], ignore_index=True)


def _observed(frame: pd.DataFrame, network: Network) -> str:
    def read(ids: pd.Index, kind: str) -> Bools:
        return ids.isin(frame["id"][of_kind(frame, kind)].unique())

    lines, buses = network.lines.index, network.buses.index
    return describe(network, read(lines, "flow_mw"), read(buses, "injection_mw"), read(buses, "voltage_pu"))
