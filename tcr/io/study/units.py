"""The units table. It replaces the network's generators if it gives every bus, and else adds to what they say."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from tcr.arrays import Bools, Ints
from tcr.io.study.ids import Ids, bus_positions
from tcr.io.study.overruled import without_changes
from tcr.io.study.rows import Rows, Table
from tcr.io.tabular.raw import recoded
from tcr.model import storage
from tcr.model.network import OWN_UNITS, STORAGE, UNPRICED, Network
from tcr.names import counted, listed, quoted

_BOUNDS = ("p_min_mw", "p_max_mw")
_PRICES = ("cost_up", "cost_down")
_REACTIVE = ("q_min_mvar", "q_max_mvar")
_COST_Q = 1.0
_DEFAULTS = {
    "q_min_mvar": 0.0,
    "q_max_mvar": 0.0,
    "cost_q": _COST_Q,
    "ramp_mw_per_h": np.inf,
    "participation": np.nan,
    "curative_mw": 0.0,
}


def check_units(rows: Rows, network: Network, reactive_limits: bool = False) -> Table:
    """Every column filled. Units are sorted by id, so that the order of the rows cannot tip a tie in the repair.

    Under `reactive_limits` a unit with no Mvar range could hold no voltage, so it then keeps the network's.
    """
    was_readable = not rows.problems
    _pass_over_totals(rows, network)
    _pass_over_disconnected(rows, network)
    rows.frame["unit"] = _own_ids(rows.frame["unit"])
    replacing = bool(rows.texts("bus").notna().all())
    stated = rows.frame.reindex(columns=list(_PRICES)).notna()
    own = _take_from_network(rows, network, _REACTIVE if reactive_limits else (), replacing=replacing)
    if not replacing and stated.any(axis=None):
        _warn_of_kept_prices(rows, network, own[stated.all(axis=1).to_numpy()])
    given = rows.frame.reindex(columns=list(_DEFAULTS)).notna()
    reactive = given["q_min_mvar"] | given["q_max_mvar"]
    if unpriced := int((reactive & ~given["cost_q"]).sum()):
        rows.notes.append(f"cost_q is taken as {_COST_Q:g} for {counted(unpriced, 'unit')}")
    if not reactive.all():
        rows.notes.append(f"no reactive range for {counted(int((~reactive).sum()), 'unit')}")
    for name, default in _DEFAULTS.items():
        rows.fill(name, default)
    for name in (*_BOUNDS, *_PRICES):
        blank = rows.frame[name].isna() & rows.frame["bus"].notna() & was_readable
        rows.flag(blank, name, f"stands where {name} is needed", "Fill it in, or add the column.")
    rows.flag_crossed("p_min_mw", "p_max_mw")
    rows.flag_crossed("q_min_mvar", "q_max_mvar")
    rows.sort_and_merge_duplicates()
    if replacing:
        rows.notes.append(f"{counted(len(rows.frame), 'unit')} in place of the network's {len(network.units):,}")
        if len(idle := _idle_links(network, rows.frame["unit"])):
            rows.warnings.append(f"link {listed(idle)} carries nothing, since the units at its ends are not listed")
    else:
        rows.notes.append(
            f"figures for {len(np.unique(own[own >= 0])):,} of the network's {len(network.units):,} units"
        )
        if (own < 0).any():
            rows.notes.append(
                f"added to them: {listed(rows.frame['unit'][~rows.frame['unit'].isin(network.units.index)])}"
            )
    table = rows.finish()
    return replace(table, frame=table.frame.assign(replaces=replacing))


def with_units(network: Network, units: Table | None) -> Network:
    """The network with what the study says of its units. The other readers take this one.

    A unit that is left without a price gets a cost of zero and `priced` false, and is then never moved.
    """
    if units is not None:
        frame = units.frame.set_index("unit").rename_axis(network.units.index.name)
        replacing = frame.pop("replaces").all()
        frame["p_mw"] = frame["p_min_mw"].clip(lower=0.0).clip(upper=frame["p_max_mw"])
        frame["q_mvar"] = 0.0
        frame = frame[network.units.columns.intersection(frame.columns)]
        own = network.units
        network = _overruled(network, frame, replacing=replacing)
        network = _replaced(network, frame) if replacing else replace(network, units=_amended(network, frame))
        network = replace(network, units=_with_own_traits(network.units, own))
    lacking = network.units[list(_PRICES)].isna().any(axis=1)
    if not (lacking & (network.units["p_max_mw"] > network.units["p_min_mw"])).any():
        network = replace(network, notes=tuple(note for note in network.notes if not note.startswith(UNPRICED)))
    if not lacking.any():
        return network
    free = network.units.fillna(dict.fromkeys(_PRICES, 0.0) | {"cost_q": _COST_Q})
    return replace(network, units=free.assign(priced=~lacking))


def _with_own_traits(units: pd.DataFrame, own: pd.DataFrame) -> pd.DataFrame:
    """A unit of the network stays a store whatever the table says. Other prices than its own replace its cost curve."""
    units = units.copy()
    stores = units.index.intersection(own.index[own["coupled_by"] == STORAGE])
    for name in ("coupled_by", *storage.COLUMNS):
        units.loc[stores, name] = own.loc[stores, name]
    is_repriced = (units[list(_PRICES)] != own[list(_PRICES)].reindex(units.index)).any(axis=1)
    units.loc[is_repriced, "cost_curve"] = ""
    return units


def priced(units: pd.DataFrame) -> Bools:
    return units["priced"].to_numpy(bool) if "priced" in units else np.ones(len(units), bool)


def _overruled(network: Network, frame: pd.DataFrame, *, replacing: bool) -> Network:
    """The network without the changes by time of the units that go, or of the figures that the table gives instead."""
    own = network.units
    if replacing:
        going = own.index[~own["exchange"].astype(bool) & ~own.index.isin(frame.index)]
        network = without_changes(network, "units", going)
    for name in frame.columns.drop(["p_mw", "q_mvar"]) if network.changes is not None else ():
        stated = frame[name].notna() & (frame[name] != own[name].reindex(frame.index))
        network = without_changes(network, "units", frame.index[stated], name)
    return network


def _replaced(network: Network, frame: pd.DataFrame) -> Network:
    """Exchanges with other grids are no generators, and stay. A link whose ends go carries nothing."""
    own, links = network.units, network.links.copy()
    kept = own[own["exchange"] & ~own.index.isin(frame.index)].assign(participation=np.nan)
    units = _stacked(network, frame, kept.drop(columns="priced", errors="ignore"))
    links.loc[_idle_links(network, frame.index), ["p_mw", "loss_mw", "in_units"]] = 0.0, 0.0, False
    notes = tuple(note for note in network.notes if not note.startswith(OWN_UNITS))
    return replace(network, units=units, links=links, notes=notes)


def _idle_links(network: Network, listed_units: pd.Index | pd.Series) -> pd.Index:
    """Links whose flow stands in two fixed units, neither of which is listed."""
    names = network.links.index[network.links["in_units"].to_numpy(bool)]
    return names[~(names + " from").isin(listed_units) & ~(names + " to").isin(listed_units)]


def _amended(network: Network, frame: pd.DataFrame) -> pd.DataFrame:
    """The network's units keep their order and their dispatch, and new ones follow them."""
    units = network.units.copy()
    known = frame.index.isin(units.index)
    if "priced" in units:
        units.loc[~units.pop("priced"), list(_PRICES)] = np.nan
    if frame["participation"].notna().any():  # two sources would be in two scales
        units["participation"] = np.nan
    else:
        frame = frame.drop(columns="participation")
    for name in frame.columns.drop(["p_mw", "q_mvar"]):
        units.loc[frame.index[known], name] = frame.loc[known, name]
    return _stacked(network, units, frame[~known])


def _stacked(network: Network, *parts: pd.DataFrame) -> pd.DataFrame:
    """Tables of units as one, each with the network's defaults for the columns that it lacks."""
    return pd.concat([replace(network, units=part).units for part in parts if len(part)])


def _take_from_network(rows: Rows, network: Network, also: tuple[str, ...], *, replacing: bool) -> Ints:
    """Fill blanks from the network's unit of the same id. Returns each row's position among those, or -1.

    A table that replaces the units takes only their bounds, and the columns `also`.
    """
    frame, ids = rows.frame, Ids("unit", network.units.index, "the network that is in service, and its row has no bus")
    has_bus = frame["bus"].notna().to_numpy()
    bus = bus_positions(rows, "bus", network)
    own = ids.match(rows, "unit", ~has_bus)
    own_bus = np.append(network.unit_index, -1)[own]
    moved = has_bus & (own >= 0) & (bus >= 0) & (bus != own_bus)
    if not replacing:
        rows.flag(
            moved,
            "bus",
            lambda row: f"is not where the network has this unit, bus {quoted(network.buses.index[own_bus[row]])}",
            "Correct it or leave it empty. To replace the network's units, give every row a bus.",
        )
        frame["unit"] = _sorted(pd.Categorical(frame["unit"].astype(object).mask(own >= 0, ids.names(own))))
    own = np.where(moved, -1, own)
    frame["bus"] = pd.Categorical.from_codes(np.where(has_bus, bus, own_bus), network.buses.index)
    units = network.units.assign(**{name: network.units[name].where(priced(network.units)) for name in _PRICES})
    for name in (*_BOUNDS, *_PRICES, *_DEFAULTS):
        inherited = name != "participation" and (not replacing or name in (*_BOUNDS, *also))
        rows.fill(name, np.append(units[name].to_numpy(float), np.nan)[own] if inherited else np.nan)
    return own


def _warn_of_kept_prices(rows: Rows, network: Network, repriced: Ints) -> None:
    """The network's prices may be defaults, or in another scale than the table's, and would then draw every move."""
    units = network.units
    kept = priced(units) & units["cost_up"].notna() & (units["p_max_mw"] > units["p_min_mw"])
    kept &= ~np.isin(np.arange(len(units)), repriced)
    if kept.any():
        rows.warnings.append(f"it lacks a price for {listed(units.index[kept])}, so the network's counts")


def _pass_over_totals(rows: Rows, network: Network) -> None:
    """A row named Total is a unit only if the network has it, or if it is complete and is not the others' sum."""
    named = rows.named_total("unit") & ~rows.frame["unit"].isin(network.units.index).to_numpy()
    cells = rows.frame.reindex(columns=["bus", *_BOUNDS, *_PRICES])
    adds_up = np.isclose(cells["p_max_mw"], cells["p_max_mw"][~named].sum())
    rows.drop_totals(named & (adds_up | cells.isna().any(axis=1).to_numpy()))


def _pass_over_disconnected(rows: Rows, network: Network) -> None:
    """One table serves every day, and so prices units that the network file has switched off."""
    known = list(dict.fromkeys([*network.units.index, *network.disconnected]))
    is_off = Ids("unit", known).positions(rows.frame["unit"]) >= len(network.units)
    is_off &= rows.texts("bus").isna().to_numpy()
    if is_off.any():
        rows.notes.append(f"left out, as out of service: {listed(rows.frame['unit'][is_off])}")
        rows.keep(~is_off)


def _own_ids(written: pd.Series) -> pd.Categorical:
    names = list(written.cat.categories)
    if not any(re.fullmatch(r"[0-9]+\.[0-9]+", name) and not name.endswith(".0") for name in names):
        names = [re.sub(r"^([0-9]+)\.0$", r"\1", name) for name in names]  # whole numbers that were saved as floats
    return _sorted(recoded(written.cat.codes.to_numpy(), names))


def _sorted(ids: pd.Categorical) -> pd.Categorical:
    return ids.reorder_categories(sorted(ids.categories, key=_natural_order))


def _natural_order(name: str) -> tuple[str, str]:
    return re.sub(r"[0-9]+", lambda digits: digits[0].zfill(20), name), name
