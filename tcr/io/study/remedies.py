"""The tables of phase shifters and HVDC links that a repair may move."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from tcr.arrays import Bools, Floats
from tcr.io.networks.links import open_links
from tcr.io.study.ids import Ids, bus_positions, line_ids
from tcr.io.study.overruled import without_changes
from tcr.io.study.rows import Rows, Table
from tcr.io.tabular.raw import recoded
from tcr.model.network import Network
from tcr.model.taps import shortest_step_deg
from tcr.names import counted, listed, quoted

_ROUNDING = 1e-6  # of a tap, so that one at the very end of its range counts
_TYPED = 0.01  # of a degree or MW: the rounding of a typed figure
_ENDS = ("from_bus", "to_bus")


def check_shifters(rows: Rows, network: Network, usable: Bools) -> Table:
    """Every range filled, from the network where a cell is empty. `usable` are the lines that are ever in service."""
    line_ids(network).replace(rows, "line")
    rows.sort_and_merge_duplicates()
    frame, position = rows.frame, rows.frame["line"].cat.codes.to_numpy()
    lines = network.lines.iloc[position]
    rows.flag(~usable[position], "line", "is out of service, so it cannot be turned", "Close it, or delete the row.")
    for name in ("min_deg", "max_deg", "step_deg"):
        rows.fill(name, lines[f"shift_{name}"].to_numpy(float))
    own_step_deg = lines["shift_step_deg"]
    if network.taps is not None:
        own_step_deg = own_step_deg.fillna(network.taps.groupby("line")["shift_deg"].agg(shortest_step_deg))
        rows.fill("step_deg", own_step_deg.to_numpy(float))
        is_overruled = lines.index.isin(network.taps["line"]) & ~np.isclose(frame["step_deg"], own_step_deg)
        if is_overruled.any():
            rows.warnings.append(
                f"step_deg overrules the network file's taps of {listed(lines.index[is_overruled])}, so an angle may "
                "be none of them, and no reactance follows it. To use those taps, leave step_deg empty"
            )
    frame["step_deg"] = frame["step_deg"].where(frame["step_deg"] > 0)
    own_deg = lines["shift_deg"].to_numpy(float)
    _check_ranges(rows, "line", "deg", own_deg, lines["shift_min_deg"].to_numpy(), lines["shift_max_deg"].to_numpy())
    first_tap = np.ceil((frame["min_deg"] - own_deg) / frame["step_deg"] - _ROUNDING)
    last_tap = np.floor((frame["max_deg"] - own_deg) / frame["step_deg"] + _ROUNDING)
    rows.flag(
        (first_tap > last_tap) & (frame["min_deg"] <= frame["max_deg"]),
        "line",
        lambda row: (
            f"has an empty range: no tap lies in it, counting steps from the network's {own_deg[row]:g} degrees"
        ),
        "Widen the range, or correct step_deg.",
    )
    rows.notes.append(f"{counted(len(frame), 'shifter')}, {int(frame['step_deg'].notna().sum())} with taps")
    return rows.finish()


def check_links(rows: Rows, network: Network) -> Table:
    """Every column filled. A link that the network lacks needs its buses, and `with_links` adds it."""
    Ids("link", network.links.index).pass_over_totals(rows, "link")
    frame, links = rows.frame, network.links
    every = [*links.index, *(name for name in open_links(network) if name not in links.index)]
    # MATPOWER's DC lines may go by their row alone.
    numbered = {name.removeprefix("dcline "): name for name in every} | {name: name for name in every}
    frame["link"] = recoded(
        frame["link"].cat.codes, [numbered.get(text, text) for text in frame["link"].cat.categories]
    )
    is_open = Ids("link", every).positions(frame["link"]) >= len(links)
    rows.flag(is_open, "link", "is out of service, so it cannot be set", "Close it, or delete the row.")
    buses = {end: bus_positions(rows, end, network) for end in _ENDS}
    has_ends = frame[list(_ENDS)].notna().all(axis=1).to_numpy()
    ids = Ids("link", links.index, "the network that is in service, and its row lacks from_bus or to_bus")
    own = ids.match(rows, "link", ~has_ends & ~is_open)
    frame["link"] = pd.Categorical(frame["link"].astype(object).mask(own >= 0, ids.names(own)))
    for end, given in buses.items():
        own_bus = np.append(network.buses.index.get_indexer(links[end]), -1)[own]
        what = f"is not the {end} that the network gives this link"
        rows.flag((own >= 0) & (given >= 0) & (given != own_bus), end, what, "Correct it, or leave it empty.")
        frame[end] = pd.Categorical.from_codes(np.where(own >= 0, own_bus, given), network.buses.index)
    looped = (own < 0) & (frame["from_bus"] == frame["to_bus"])
    rows.flag(looped, "link", "begins and ends at one bus", "Correct from_bus or to_bus.")
    links = _at_their_widest(network)
    own_mw = {name: np.append(links[name].to_numpy(float), np.nan)[own] for name in ("min_mw", "max_mw", "p_mw")}
    for name, values in own_mw.items():
        rows.fill(name, values)
    rows.fill("p_mw", 0.0)
    fixed = np.append(links["in_units"].to_numpy(bool), False)[own] & (frame["p_mw"] != own_mw["p_mw"])
    rows.flag(fixed, "p_mw", "is not the flow that the network file schedules", "Change it in the network file.")
    named = (own >= 0) | has_ends
    _check_ranges(rows, "link", "mw", frame["p_mw"].to_numpy(), own_mw["min_mw"], own_mw["max_mw"], named)
    if (own < 0).any():
        rows.notes.append(f"added to the network, without losses: {listed(frame['link'][own < 0].unique())}")
    _warn_of_twins(rows, links, has_ends)
    _warn_of_reversed_losses(rows, links)
    rows.sort_and_merge_duplicates()
    rows.notes.append(counted(len(rows.frame), "link"))
    return rows.finish()


def _at_their_widest(network: Network) -> pd.DataFrame:
    """The links with the widest range that each ever has. The repair narrows it to each hour's own."""
    links, changes = network.links.copy(), network.changes
    if changes is None:
        return links
    for column, extreme, wider in (("min_mw", "min", np.fmin), ("max_mw", "max", np.fmax)):
        rows = changes[(changes["table"] == "links") & (changes["column"] == column)]
        links[column] = wider(links[column], rows.groupby("id")["value"].agg(extreme).reindex(links.index))
    return links


def _warn_of_twins(rows: Rows, links: pd.DataFrame, has_ends: Bools) -> None:
    """The network's link under another name would be added beside itself, and double what it can carry."""
    unlisted = links[~links.index.isin(rows.frame["link"])]
    by_buses = {frozenset(ends): name for name, *ends in unlisted[list(_ENDS)].itertuples()}
    for name, *ends in rows.frame.loc[has_ends, ["link", *_ENDS]].itertuples(index=False):
        if twin := by_buses.get(frozenset(ends)):
            rows.warnings.append(
                f"{quoted(name)} joins the same buses as the network's {quoted(twin)}, and they count as two links. "
                "If they are one, write the network's id"
            )


def _warn_of_reversed_losses(rows: Rows, links: pd.DataFrame) -> None:
    """Losses are linear in the flow, so against the direction for which they hold they turn into a gain."""
    frame = rows.frame
    efficiency = links["efficiency"].reindex(frame["link"].astype(object)).to_numpy(float)
    gain_mw = np.fmax(frame["min_mw"] * (efficiency - 1), frame["max_mw"] * (efficiency - 1))
    if (gaining := gain_mw > _TYPED).any():
        rows.warnings.append(
            f"link {listed(frame['link'][gaining])} is never reversed, since its losses hold for the scheduled "
            "direction alone. To have it run the other way, schedule it so"
        )


def with_links(network: Network, links: Table | None) -> Network:
    """The network with the table's new links and scheduled flows."""
    if links is None or links.frame.empty:
        return network
    frame = links.frame.set_index("link")
    new = frame.loc[~frame.index.isin(network.links.index), [*_ENDS, "p_mw", "min_mw", "max_mw"]]
    added = replace(network, links=new).links  # with the defaults of every other column
    every = pd.concat([part for part in (network.links, added) if len(part)])
    rescheduled = frame.index[frame["p_mw"] != every.loc[frame.index, "p_mw"]]
    every.loc[frame.index, "p_mw"] = frame["p_mw"]
    return without_changes(replace(network, links=every), "links", rescheduled, "p_mw")


def with_own_flow(network: Network, names: pd.Series) -> Network:
    """The network in which these links carry their flow themselves, so that it can change with time.

    The units that stood for it at their ends keep only their Mvar.
    """
    links = network.links
    chosen = links.index[links.index.isin(names) & links["in_units"].to_numpy(bool)]
    if chosen.empty:
        return network
    units, powers = network.units.copy(), ["p_mw", "p_min_mw", "p_max_mw"]
    ends = units.index.intersection([f"{link} {end}" for link in chosen for end in ("from", "to")])
    units.loc[ends, powers] = 0.0
    network = replace(network, units=units, links=links.assign(in_units=links["in_units"] & ~links.index.isin(chosen)))
    return without_changes(network, "units", ends, *powers)


def _check_ranges(
    rows: Rows, key: str, unit: str, present: Floats, own_low: Floats, own_high: Floats, among: Bools | bool = True
) -> None:
    """Refuse a range that is missing or empty. Warn of one that leaves out `present`, or exceeds the network's own."""
    frame, low, high = rows.frame, f"min_{unit}", f"max_{unit}"
    for name in (low, high):
        what = f"has no {name}, neither here nor in the network file"
        rows.flag(frame[name].isna().to_numpy() & among, key, what, "Fill it in.")
    rows.flag_crossed(low, high, key)
    outside = (present < frame[low] - _ROUNDING) | (present > frame[high] + _ROUNDING)
    if outside.any():
        rows.warnings.append(f"now set outside its range, so always moved: {key} {listed(frame[key][outside])}")
    wider = (frame[low] < own_low - _TYPED) | (frame[high] > own_high + _TYPED)
    if wider.any():
        rows.warnings.append(f"the range is wider than the network file's for {key} {listed(frame[key][wider])}")
