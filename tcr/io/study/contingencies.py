"""The contingencies table: single lines, or named groups of lines, units, links and busbars."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pandas as pd

from tcr.arrays import Bools
from tcr.errors import InputError, Problem
from tcr.io.study.ids import Ids, bus_ids, element_ids, merged_positions, outage_ids
from tcr.io.study.rows import Rows, Table
from tcr.io.tabular.problems import refuse
from tcr.model.contingency import Contingency, names_of
from tcr.model.network import Network
from tcr.model.settings import Model
from tcr.model.switchgear import is_switch, is_tie
from tcr.model.tables.contingencies import KINDS
from tcr.names import bare_name, counted, listed

Outages = tuple[str | Contingency, ...]

_COLUMNS = ["contingency", "kind", "id"]
_SYNONYMS = {"branch": "line", "transformer": "line", "generator": "unit", "gen": "unit", "hvdc": "link"}
_SYNONYMS |= {"busbar": "bus", "switch": "line", "breaker": "line", "coupler": "line"}
# The field of `Contingency` for each kind.
_FIELDS = dict(zip(KINDS, ("lines", "units", "links", "buses"), strict=True))


def check_contingencies(rows: Rows, network: Network, usable: Bools) -> Table:
    """The column `line` where each outage is one line's, else `contingency`, `kind` and `id`.

    `usable` are the lines that are ever in service. A transformer of several windings has a row for each.
    """
    named = "contingency" in rows.frame
    lines, windings = element_ids(network)
    lost = _match_elements(rows, network, lines)
    is_line = lost["kind"] == "line"
    element = lost["id"].map(network.lines["element"]).fillna("")
    lost["id"] = lost["id"].mask(is_line & (element != ""), element)
    lost["contingency"] = _given_names(rows) if named else _own_names(lost)
    if named:
        _flag_both_circuits(rows, lost, network)
    else:
        lost = lost.iloc[np.lexsort((lines.known.get_indexer(lost["id"]), ~is_line))]
    return rows.finish(_listed_out(lost, windings, network, usable, rows.notes))


def every_contingency(network: Network, usable: Bools) -> Table:
    """The outage of each line that is ever in service, and of each transformer once. Couplers are no lines here."""
    is_coupler = is_tie(network) & (is_switch(network) | (network.files is not None))
    lines = network.lines[usable & ~is_coupler]
    names = lines["element"].mask(lines["element"] == "", lines.index.to_series()).unique()
    lost = pd.DataFrame({"contingency": names, "kind": "line", "id": names}, dtype=object)
    frame = _listed_out(lost, element_ids(network)[1], network, usable, [])
    return Table(frame, (f"contingencies: all {counted(len(names), 'line')} in service",))


def as_contingencies(frame: pd.DataFrame) -> tuple[str | Contingency, ...]:
    """A checked table as a study holds it: a line's id for its own outage, else a `Contingency`."""
    if "line" in frame:
        return tuple(frame["line"])
    members: dict[str, dict[str, list[str]]] = {}
    for name, kind, element in frame[_COLUMNS].itertuples(index=False):
        members.setdefault(name, {kind: [] for kind in KINDS})[kind].append(element)
    outages = (Contingency(name, *(tuple(ids[kind]) for kind in KINDS)) for name, ids in members.items())
    return tuple(outage.name if outage == Contingency(outage.name, (outage.name,)) else outage for outage in outages)


def known_outages(contingencies: pd.DataFrame | Outages | None) -> Ids:
    """The library hands over the checked table, and the pipeline the outages that its task has made of that."""
    outages = as_contingencies(contingencies) if isinstance(contingencies, pd.DataFrame) else contingencies or ()
    return outage_ids(names_of(outages))


def as_frame(outages: Iterable[str | int | Contingency]) -> pd.DataFrame:
    """Ids and `Contingency` objects as a table to check."""
    outages = list(outages)
    if not any(isinstance(outage, Contingency) for outage in outages):
        return pd.DataFrame({"line": outages}, dtype=object)
    groups = [each if isinstance(each, Contingency) else Contingency(str(each), (str(each),)) for each in outages]
    rows: list[tuple[str, str, str | None]] = []
    for group in groups:
        lost = [(group.name, kind, name) for kind in KINDS for name in getattr(group, _FIELDS[kind])]
        rows += lost or [(group.name, "line", None)]
    return pd.DataFrame(rows, columns=_COLUMNS, dtype=object)


def require_dc_model(model: Model, file: str) -> None:
    if model != "dc":
        what = "contingencies need the dc model, since any outage cuts a radial feeder in two"
        raise InputError(Problem(file, "key inputs.contingencies", what, 'Remove them, or set model = "dc".'))


def _match_elements(rows: Rows, network: Network, lines: Ids) -> pd.DataFrame:
    """Each row's `kind`, and its `id` as the network spells it."""
    frame = rows.frame
    if "line" not in frame and not {"kind", "id"} <= set(frame):
        cure = "The contingencies table needs the column line, or the columns contingency, kind and id."
        refuse([*rows.problems, Problem(rows.file, "header", "there is no column 'line', nor 'kind' and 'id'", cure)])
    # Beside `line`, an `id` with no kind only numbers the rows.
    first = "line" if "line" in frame else "id"
    by_line = rows.texts("line").notna().to_numpy()
    by_id = ~by_line & rows.texts("id").notna().to_numpy() & ("kind" in frame)
    if "contingency" in frame:
        rows.flag(frame["contingency"].isna(), "contingency", "stands where a name is needed", "Fill it in.")
    rows.flag(~by_line & ~by_id, first, f"stands where {first} is needed", "Fill it in.")
    if "line" in frame and "kind" in frame:
        _flag_two_elements(rows, by_line)
    frame["kind"] = rows.texts("kind").where(~by_line).cat.remove_unused_categories()
    rows.flag(by_id & frame["kind"].isna(), "kind", "stands where kind is needed", "Fill it in.")
    rows.choose("kind", "a kind of element", _SYNONYMS)
    kinds = np.where(by_line, "line", frame["kind"].astype(object))
    names = lines.names(lines.match(rows, "line"))
    in_service = "the study that is in service"
    units = Ids("unit", dict.fromkeys([*network.units.index, *network.disconnected]), in_service)
    for ids in (lines, units, Ids("link", network.links.index, in_service)):
        among = by_id & (kinds == ids.noun)
        names[among] = ids.names(ids.match(rows, "id", among))[among]
    is_bus = by_id & (kinds == "bus")
    if is_bus.any():
        names[is_bus] = _match_buses(rows, network, is_bus)[is_bus]
    refuse(rows.problems)
    return pd.DataFrame({"kind": kinds, "id": names}, dtype=object)


def _match_buses(rows: Rows, network: Network, is_bus: Bools) -> np.ndarray:
    position = np.append(merged_positions(network), -1)[bus_ids(network).match(rows, "id", is_bus)]
    several = network.lines["circuits"].to_numpy() > 1
    has_several = np.isin(position, np.r_[network.from_index[several], network.to_index[several]])
    what = "has a line of several circuits, of which an outage would take only one"
    rows.flag(is_bus & has_several, "id", what, "Make each circuit a line of its own in the network file.")
    return np.array([*network.buses.index, None], object)[position]


def _flag_two_elements(rows: Rows, by_line: Bools) -> None:
    """A row that fills `line` is read as that line, so a unit or link beside it would not be lost."""
    kinds = rows.frame["kind"].astype(object).map(bare_name, na_action="ignore").replace(_SYNONYMS)
    ids, lines = (rows.texts(name).astype(object) for name in ("id", "line"))
    other = kinds.isin(["unit", "link", "bus"]) | ((kinds == "line") & ids.notna() & (ids != lines))
    cure = "Give each element a row of its own, under kind and id."
    rows.flag(by_line & other.to_numpy(), "line", "stands beside the kind or id of another element", cure)


def _flag_both_circuits(rows: Rows, lost: pd.DataFrame, network: Network) -> None:
    """Dropped as a duplicate, the second row would leave a circuit standing that its author meant to lose."""
    several = (lost["kind"] == "line") & (lost["id"].map(network.lines["circuits"]) > 1)
    what = "names a line of several circuits twice, but an outage takes only one circuit of a line"
    cure = "To lose them together, make each circuit a line of its own in the network file. Else delete the row."
    rows.flag((several & lost.duplicated()).to_numpy(), "contingency", what, cure)


def _given_names(rows: Rows) -> pd.Series:
    """A name spelt in two ways would split its outage into two milder ones."""
    names = rows.frame["contingency"].astype(object).map(lambda name: " ".join(name.split()))
    distinct = names.drop_duplicates()
    if len(twins := distinct[distinct.str.casefold().duplicated(keep=False)]):
        rows.warnings.append(f"these differ only in case, and are taken as separate outages: {listed(twins)}")
    return names


def _own_names(lost: pd.DataFrame) -> pd.Series:
    """Without names, each row is an outage of its own. Unit 3 and line 3 must not be taken for one."""
    return lost["id"].where(lost["kind"] == "line", lost["kind"] + " " + lost["id"])


def _listed_out(
    lost: pd.DataFrame, windings: dict[str, tuple[str, ...]], network: Network, usable: Bools, notes: list[str]
) -> pd.DataFrame:
    """A row for each winding, and none for a line that is never in service."""
    members = [
        windings.get(name, name) if kind == "line" else name
        for kind, name in zip(lost["kind"], lost["id"], strict=True)
    ]
    lost = lost.assign(id=pd.Series(members, lost.index, object)).explode("id")[_COLUMNS]
    if twice := int(lost.duplicated().sum()):
        notes.append(f"{counted(twice, 'exact duplicate')} dropped")
    lost = lost.drop_duplicates()
    idle = (lost["kind"] == "line") & lost["id"].isin(network.lines.index[~usable])
    idle |= (lost["kind"] == "unit") & ~lost["id"].isin(network.units.index)
    if idle.any():
        notes.append(f"left out, as out of service: {listed(lost['id'][idle].unique())}")
    lost = lost[~idle].reset_index(drop=True)
    several = (lost["kind"] == "line") & lost["id"].isin(network.lines.index[network.lines["circuits"] > 1])
    if several.any():
        notes.append(f"an outage takes only one of the circuits of line {listed(lost['id'][several].unique())}")
    if ((lost["kind"] == "line") & (lost["contingency"] == lost["id"])).all():
        notes.append(counted(len(lost), "line"))
        return pd.DataFrame({"line": lost["id"]})
    notes.append(f"{counted(lost['contingency'].nunique(), 'outage')} of {counted(len(lost), 'element')}")
    return lost
