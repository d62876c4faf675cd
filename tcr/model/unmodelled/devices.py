"""The kinds of device and limit that are not modelled, and which of them bear on a study.

`Network.unmodelled` has a row for each thing that one of them may change:

    kind, id          a key of `KINDS`, and the name by which the setting `accept_unmodelled` knows it
    table, element    where it acts: a row of the network's "lines", "buses", "units", "loads" or "links"
    quantity          one of `ON_THE_GRID` or `ON_THE_MOVES`, or "" where nothing bounds what it does
    low, high         the two ends of its range

A shifter's range is its angle. The other ranges on the grid are true less modelled, and for a load they are those at a
low and at a high voltage. For a limit on moves, they are the least and the most that one MW more adds to it.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

import pandas as pd

from tcr.names import listed, listed_ids

if TYPE_CHECKING:
    from tcr.model.case import Case

COLUMNS = ["kind", "id", "table", "element", "quantity", "low", "high"]
ON_THE_GRID = ("shift_deg", "v_set_pu", "shunt_mvar", "load_mw")
ON_THE_MOVES = ("p_mw", "link_mw")
# A voltage that is not modelled is taken to lie anywhere within this of the one that is: the usual 0.9 to 1.1 pu.
VOLTAGE_SWING_PU = 0.1
IDS_LISTED = 20

Need = Literal["nothing", "mesh", "voltages", "held voltages", "reactive limits"]


@dataclass(frozen=True)
class Kind:
    """`what` names several of them. One bears on a study only if that has what it `needs`."""

    what: str
    needs: Need
    cure: str = "Turn that off in the network file"


KINDS = {
    "regulating-shifter": Kind(
        "phase shifters that regulate by themselves", "mesh", "List them in shifters if you set their taps"
    ),
    "remote-voltage-control": Kind("units that regulate the voltage of another bus", "held voltages"),
    "secondary-voltage-control": Kind("zones of secondary voltage control", "held voltages"),
    "compensator-slope": Kind("static var compensators with a slope", "held voltages"),
    "standby-compensator": Kind("static var compensators on standby", "voltages"),
    "mvar-control": Kind("devices that regulate Mvar elsewhere, or a power factor", "voltages"),
    "capability-curve": Kind("capability curves", "reactive limits", "Give them one range of Mvar in the network file"),
    "voltage-dependent-load": Kind("loads that depend on voltage", "voltages"),
    "converter-mvar": Kind("links whose converters' Mvar follow their flow", "voltages", "Leave them out of links"),
    "voltage-controller": Kind("pandapower's controllers of voltage and Mvar", "voltages"),
    "controller": Kind("pandapower's controllers", "nothing", "Give what they would set in a schedules table"),
    "gne-device": Kind(
        "GNE devices of unknown power",
        "nothing",
        "Put a load or a branch in the place of each, and give it the status 0",
    ),
    "dangling-device": Kind(
        "devices at a bus that the file lacks", "nothing", "Correct their buses, or take them out of service"
    ),
    "one-way-angle-limit": Kind(
        "limits on an angle that allow a flow only one way", "nothing", "Move those limits to an interfaces table"
    ),
    "link-ramp": Kind("ramp limits of links", "nothing", "Leave those links out of links"),
    "primary-energy-limit": Kind("limits on primary energy", "nothing", "Bound those units in the candidates"),
}


def unaccepted(case: Case) -> pd.DataFrame | None:
    """The rows that can keep an hour of this case from being certified, or None if there are none."""
    if case.network.unmodelled is None:
        return None
    rows = _bearing(case)
    rows = rows[~_is_accepted(rows, case)]
    return rows if len(rows) else None


def input_warnings(case: Case) -> Iterator[str]:
    """What is known before any hour is repaired."""
    for kind, rows in _by_kind(unaccepted(case)):
        if (rows["quantity"] == "").any():
            effect = "No hour is certified"
        elif (rows["quantity"] == "p_mw").any():
            effect = "An hour whose repair adds to them is not certified"
        else:
            effect = "An hour in which they could break a limit is not certified"
        yield (
            f"network: {KINDS[kind].what} are not modelled: {_ids(rows)}. {effect}. {KINDS[kind].cure}. "
            f'If you know them to be blocked or harmless, put their ids or "{kind}" in the setting accept_unmodelled'
        )

    every = case.network.unmodelled
    known = {*map(_plain, KINDS), *(() if every is None else every["id"].map(_plain))}
    if unknown := [name for name in case.settings.accept_unmodelled if _plain(name) not in known]:
        yield f"settings: accept_unmodelled names no kind, and nothing unmodelled in the network: {listed(unknown)}"


def certificate_warnings(case: Case, *, is_any_withheld: bool) -> Iterator[str]:
    """What the certificates rest on, and why some are withheld."""
    if case.network.unmodelled is None:
        return
    if is_any_withheld:
        causes = "; ".join(f"{kind} {_ids(rows)}" for kind, rows in _by_kind(unaccepted(case)))
        yield (
            f"Some hours are not certified, since what is not modelled could break a limit in them: {causes}. "
            "Name those that you know to be blocked or harmless in the setting accept_unmodelled."
        )
    bearing = _bearing(case)
    for kind, rows in _by_kind(bearing[_is_accepted(bearing, case)]):
        yield f"By accept_unmodelled, the certificates leave out these {KINDS[kind].what}: {_ids(rows)}."
    every = case.network.unmodelled
    if len(ordered := every[_is_ordered_shifter(every, case)]):
        yield f"The certificates hold only if these shifters stop regulating, and keep the tap given: {_ids(ordered)}."


def _bearing(case: Case) -> pd.DataFrame:
    rows, traits = case.network.unmodelled, case.traits
    assert rows is not None
    is_ac = case.physics == "ac"
    has: dict[Need, bool] = {
        "nothing": True,
        "mesh": case.model == "dc",
        "voltages": is_ac or traits.limits_voltage,
        "held voltages": is_ac and traits.holds_voltages,
        "reactive limits": is_ac and traits.holds_voltages and case.settings.reactive_limits,
    }
    bears = rows["kind"].isin([name for name, kind in KINDS.items() if has[kind.needs]])
    movable_links = [] if case.links is None else case.links["link"].astype(str)
    is_fixed_link = (rows["quantity"] == "link_mw") & ~rows["element"].isin(movable_links)
    return rows[bears & ~is_fixed_link & ~_is_ordered_shifter(rows, case)]


def _is_ordered_shifter(rows: pd.DataFrame, case: Case) -> pd.Series:
    """To list a shifter in `shifters` is to say that the operator sets its tap."""
    ordered = [] if case.shifters is None else case.shifters["line"].astype(str)
    return (rows["kind"] == "regulating-shifter") & rows["element"].isin(ordered)


def _is_accepted(rows: pd.DataFrame, case: Case) -> pd.Series:
    names = [_plain(name) for name in case.settings.accept_unmodelled]
    if not names:
        return pd.Series(False, rows.index)
    return rows["kind"].map(_plain).isin(names) | rows["id"].map(_plain).isin(names)


def _plain(name: str) -> str:
    """As in a table, an id may lack its blanks, and an mRID may have a prefix."""
    return " ".join(name.split()).removeprefix("urn:uuid:").removeprefix("_")


def _by_kind(rows: pd.DataFrame | None) -> list[tuple[str, pd.DataFrame]]:
    return [] if rows is None else [(str(kind), own) for kind, own in rows.groupby("kind", sort=False)]


def _ids(rows: pd.DataFrame) -> str:
    return listed_ids(rows["id"].str.rstrip().unique(), IDS_LISTED)
