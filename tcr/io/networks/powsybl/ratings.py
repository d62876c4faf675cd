"""The limits of a pypowsybl network's branches, as rates A, B and C.

Each side has sets of limits in amperes, MVA or MW. A set has a permanent limit, and temporary ones that each say how
high the loading may be for so many seconds.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from tcr.arrays import Floats
from tcr.io.networks.faults import Faults, listed
from tcr.io.networks.limits import TERMS, completed, current_as_mva, end_ratio
from tcr.io.networks.powsybl.document import Document
from tcr.model.network import WARNING

# The shortest time in which operators are expected to redispatch after an outage. A briefer limit is no rate B.
SHORTEST_EMERGENCY_S = 600
# Briefer limits than this are the settings of relays, and leave no time for any move.
SHORTEST_USABLE_S = 60
# Files write 99,999 A, or more, for none. A generator's transformer can truly bear that, but not as a whole number.
_PLACEHOLDER_A = 99_999
# The library's own word for none is the largest float, and for a permanent limit a duration of -1.
_UNLIMITED, PERMANENT = 1e9, -1

_SIDE = ["element_id", "side"]
_SET = [*_SIDE, "type", "group_name"]
LIMIT_COLUMNS = [*_SIDE, "type", "acceptable_duration", "group_name", "value"]
_MINUTES = ["emergency_minutes", "short_term_minutes"]


def with_ratings(sets: pd.DataFrame, branches: pd.DataFrame, faults: Faults) -> pd.DataFrame:
    """Add the columns of limits. `<end>_owner` and `<end>_side` name an end's limits, and `<end>_kv` is its kV."""
    ends = {end: _end_limits(sets, branches, end) for end in ("from", "to")}
    end_mva = {end: limits[TERMS].to_numpy(float) for end, limits in ends.items()}
    limits_mva = np.minimum(end_mva["from"], end_mva["to"])
    columns = dict(zip(TERMS, limits_mva.T, strict=True))
    columns |= {f"{end}_end_ratio": end_ratio(mva, limits_mva) for end, mva in end_mva.items()}
    columns |= {name: np.fmin(ends["from"][name], ends["to"][name]) for name in _MINUTES}
    weaker_is_power = np.where(end_mva["from"][:, 0] <= end_mva["to"][:, 0], ends["from"]["power"], ends["to"]["power"])
    branches = branches.assign(**columns, rated_in=np.where(weaker_is_power, "mva", ""))
    for name, use in zip(_MINUTES, ("emergency ratings", "ratings until curative moves act"), strict=True):
        if len(minutes := np.unique(branches[name].dropna())):
            faults.notes.append(f"Temporary limits of {listed(f'{time:g}' for time in minutes)} min are the {use}.")
    return branches


def limit_sets(model: Any, document: Document, more: pd.DataFrame, faults: Faults) -> pd.DataFrame:
    """A row for each set in force, with `TERMS` in the set's own unit and the minutes that the temporary ones last.

    `more` are limits that the library lacks, in `LIMIT_COLUMNS`.
    """
    limits = model.get_loading_limits(all_attributes=True, show_inactive_sets=True).reset_index()
    in_document = [
        key in document.selected_sets for key in zip(*(limits[name] for name in (*_SIDE, "group_name")), strict=True)
    ]
    limits = _in_force(limits.assign(selected=limits["selected"] | np.array(in_document, bool)), faults)[LIMIT_COLUMNS]
    limits = pd.concat(
        [part for part in (limits, more, _trips(document, faults)) if len(part)] or [limits], ignore_index=True
    )
    value, owners = limits["value"], pd.Index(limits["element_id"])
    placeholder = (limits["type"] == "CURRENT") & (value >= _PLACEHOLDER_A) & (value % 1 == 0)
    faults.note(owners, value <= 0, f"{WARNING}limits of zero count as none, on")
    limits = limits.assign(value=value.mask(placeholder | ~(value < _UNLIMITED) | (value <= 0), np.inf))

    seconds = limits["acceptable_duration"]
    permanent = limits[seconds == PERMANENT].groupby(_SET)["value"].min()
    temporary = limits[(seconds != PERMANENT) & np.isfinite(limits["value"])].join(permanent.rename("floor"), on=_SET)
    owners = pd.Index(temporary["element_id"])
    brief, low = temporary["acceptable_duration"] < SHORTEST_USABLE_S, temporary["value"] < temporary["floor"]
    faults.note(owners, brief, f"Temporary limits for less than {SHORTEST_USABLE_S} s are not used, on")
    faults.note(owners, low & ~brief, "Temporary limits below the permanent one are not used, on")
    usable = temporary[~brief & ~(low & np.isfinite(temporary["floor"]))]
    lasting = usable[usable["acceptable_duration"] >= SHORTEST_EMERGENCY_S]
    emergency = lasting.sort_values("acceptable_duration").groupby(_SET).last()
    short_term = usable.sort_values("value").groupby(_SET).last()

    sets = permanent.reindex(limits.groupby(_SET).size().index).to_frame("rating_mw")
    for term, chosen in (("emergency", emergency), ("short_term", short_term)):
        sets[f"{term}_mw"] = chosen["value"]
        sets[f"{term}_minutes"] = chosen["acceptable_duration"] / 60
    sets[TERMS] = completed(sets[TERMS].fillna(np.inf).to_numpy(float))
    return sets.reset_index()


def _in_force(limits: pd.DataFrame, faults: Faults) -> pd.DataFrame:
    """A side's selected sets. Where none is selected, or the selected one is empty, all its sets hold."""
    selected = limits["selected"].astype(bool)
    has_selected = selected.groupby([limits[key] for key in _SIDE]).transform("any").astype(bool)
    owners = pd.Index(limits["element_id"])
    faults.note(owners, ~has_selected, "No set of limits is selected, so the lowest of all the sets holds, on")
    faults.note(owners, has_selected & ~selected, "Sets of limits that are not selected are not used, on")
    return limits[selected | ~has_selected]


def _trips(document: Document, faults: Faults) -> pd.DataFrame:
    """The grid is as modelled only while no overload management system acts, so each threshold is a limit."""
    rows = [
        (name, side, "CURRENT", PERMANENT, f"{scheme} trips", limit_a) for scheme, name, side, limit_a in document.trips
    ]
    trips = pd.DataFrame(rows, columns=LIMIT_COLUMNS)
    text = "The current at which an overload management system acts is a limit, also after an outage, on"
    faults.note(pd.Index(trips["element_id"]), [True] * len(trips), text)
    return trips


def switch_ratings(sets: pd.DataFrame, switches: pd.DataFrame) -> pd.DataFrame:
    """`TERMS` for each switch that has a limit."""
    ends = switches.assign(from_owner=switches.index, from_side="NONE", from_kv=switches["kv"])
    limits_mva = _end_limits(sets, ends[switches.index.isin(sets["element_id"])], "from")[TERMS]
    return limits_mva[np.isfinite(limits_mva).any(axis=1)]


def _end_limits(sets: pd.DataFrame, branches: pd.DataFrame, end: str) -> pd.DataFrame:
    """Each branch's lowest limits at one end, in MVA at the nominal voltage, and whether rate A is one of `power`."""
    keys = branches[[f"{end}_owner", f"{end}_side", f"{end}_kv"]].set_axis([*_SIDE, "kv"], axis=1)
    own = keys.rename_axis("line").reset_index().merge(sets, on=_SIDE)
    mva_per_unit: Floats = np.where(own["type"] == "CURRENT", current_as_mva(0.001, own["kv"]), 1.0)
    own[TERMS] = own[TERMS].mul(mva_per_unit, axis=0)
    lowest = own.groupby("line")[[*TERMS, *_MINUTES]].min().reindex(branches.index).astype(float)
    binding = own[np.isfinite(own["rating_mw"])].sort_values("rating_mw", kind="stable").drop_duplicates("line")
    of_power = branches.index.isin(binding.loc[binding["type"] != "CURRENT", "line"])
    return lowest.fillna(dict.fromkeys(TERMS, np.inf)).assign(power=of_power)
