"""The aliases table: an old id is read as its new one in every other table."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from tcr.io.study.rows import Rows, Table
from tcr.io.tabular.problems import refuse
from tcr.io.tabular.raw import recoded
from tcr.model.aliases import applicable, by_kind, ids_of, renamed
from tcr.model.network import Network
from tcr.model.tables import measurements, schedules
from tcr.model.tables.aliases import KINDS
from tcr.names import bare_name, counted, listed, quoted

_SYNONYMS = {"branch": "line", "transformer": "line", "switch": "line", "busbar": "bus"}
_SYNONYMS |= {"generator": "unit", "gen": "unit", "hvdc": "link"}
# What the `id` of a row names, by the row's `kind`.
_NAMED_BY: dict[str, tuple[str, ...]] = {kind: (kind,) for kind in KINDS}
_NAMED_BY |= {word: (kind,) for word, kind in _SYNONYMS.items()}
_NAMED_BY |= {
    bare_name(kind): (element, "load") if kind in measurements.LOAD_KINDS else (element,)
    for table in (measurements, schedules)
    for element, kinds in table.KINDS_BY_ELEMENT.items()
    for kind in kinds
}


def alias_pairs(rows: Rows) -> pd.DataFrame:
    """`old`, `new` and `kind`. What was renamed twice gets its last id."""
    rows.choose("kind", "a kind of element", _SYNONYMS)
    refuse(rows.problems)
    rows.keep(rows.frame["old"].astype(object).to_numpy() != rows.frame["new"].astype(object).to_numpy())
    pairs = rows.frame[["old", "new", "kind"]].astype(object)
    is_rival = pairs.duplicated(["old", "kind"]) & ~pairs.duplicated()
    rows.flag(is_rival.to_numpy(), "old", "is given two new ids", "Keep one of its rows.")
    steps = {(old, kind if kind in KINDS else ""): new for old, new, kind in pairs.itertuples(index=False)}
    pairs["new"] = [_last_id(steps, old, kind) for old, _, kind in pairs.itertuples(index=False)]
    rows.flag(pairs["new"].isna().to_numpy(), "old", "is renamed in a circle", "Give each element one last id.")
    refuse(rows.problems)
    return pairs


def check_aliases(rows: Rows, network: Network) -> Table:
    """A row for each kind of element that an alias holds for."""
    pairs = alias_pairs(rows)
    table = applicable(network, pairs).drop_duplicates(["old", "kind"])
    ids = {kind: ids_of(network, kind) for kind in KINDS}
    is_present = [old in ids[kind] or new in ids[kind] for old, new, kind in table.itertuples(index=False)]
    present = table[np.array(is_present, bool)]
    every_id = set().union(*ids.values())

    unused = ~pairs["old"].isin(present["old"])
    both = unused & pairs["old"].isin(every_id) & pairs["new"].isin(every_id)
    cure = "Delete the row, or remove one of the two from the network."
    rows.flag(both.to_numpy(), "old", lambda row: f"is in the network, and so is {quoted(pairs['new'][row])}", cure)
    renaming = (
        present[[old in ids[kind] for old, _, kind in present.itertuples(index=False)]] if len(present) else present
    )
    clashing = pairs["old"].isin(renaming["old"][renaming.duplicated(["new", "kind"])])
    rows.flag(clashing.to_numpy(), "new", "would be the id of two elements of the network", "Give each its own.")
    rows.notes.append(f"{counted(len(pairs), 'id')} renamed")
    if unused.any():
        rows.notes.append(f"the network file has neither id of {listed(pairs['old'][unused])}")
    return rows.finish(table)


def with_aliases(network: Network, aliases: Table | None) -> Network:
    """The network under its new ids. It keeps the table, by which earlier days are matched with today."""
    if aliases is None or aliases.frame.empty:
        return network
    return replace(renamed(network, aliases.frame), aliases=aliases.frame)


def rewrite_ids(rows: Rows, aliases: pd.DataFrame) -> None:
    """Put the new ids in every column of a table that names an element."""
    renames, frame = by_kind(aliases), rows.frame
    for name in (name for name in rows.schema.labels if name in frame):
        element = rows.schema.contract.column(name).refers_to or name
        if element in renames:
            written = frame[name].cat
            frame[name] = recoded(written.codes, [renames[element].get(text, text) for text in written.categories])
    if "id" not in frame or "kind" not in frame:
        return
    ids, kinds = frame["id"].cat, frame["kind"].cat
    codes, names = ids.codes.to_numpy().astype(np.int32), list(ids.categories)
    for kind_code, kind in enumerate(kinds.categories):
        own = {old: new for element in _NAMED_BY.get(bare_name(kind), ()) for old, new in renames[element].items()}
        if ids.categories.isin(own).any():
            codes[(kinds.codes == kind_code) & (ids.codes >= 0)] += len(names)
            names += [own.get(text, text) for text in ids.categories]
    frame["id"] = recoded(codes, names).remove_unused_categories()


def _last_id(steps: dict[tuple[str, str], str], name: str, kind: object) -> str | None:
    """None if the renamings never end."""
    for _ in range(len(steps) + 1):
        following = steps.get((name, str(kind))) or steps.get((name, ""))
        if following is None:
            return name
        name = following
    return None
