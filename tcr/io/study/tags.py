"""The tags table, and a historian's export that is read through it."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from tcr.arrays import Ints
from tcr.errors import InputError, Problem
from tcr.io.study.ids import Ids
from tcr.io.study.layout import spells_kind
from tcr.io.study.rows import Rows, Table
from tcr.io.study.schemas import Schema, schema_from
from tcr.io.tabular.raw import RawTable, recoded
from tcr.io.tabular.unit_names import unit_named
from tcr.model.network import Network
from tcr.model.tables.measurements import BY_TAG, LINE_KINDS, TAG
from tcr.names import bare_name, counted, listed, quoted, suggestion

END_SYNONYMS = {"1": "from", "one": "from", "f": "from", "2": "to", "two": "to", "t": "to"}

_METER = ["kind", "id", "end"]
_TAG_HEADERS = {bare_name(name) for name in (TAG.name, *TAG.aliases)}
_PREFIXED = re.compile(r"([kMG]?)(W|var|VA|A|V)")
_PREFIXES = {"": 1.0, "k": 1e3, "M": 1e6, "G": 1e9}


def check_tags(rows: Rows, network: Network) -> Table:
    """Every tag with its scale. Its id is held against the network with its readings, as its element may be gone."""
    rows.choose("kind", "a kind of reading")
    rows.choose("end", "an end of a line", END_SYNONYMS)
    frame = rows.frame
    frame["end"] = frame["end"].where(frame["kind"].isin(LINE_KINDS)).fillna("from")
    rows.fill("scale", 1.0)
    rows.fill("estimated", 0.0)
    rows.flag(frame["scale"] == 0, "scale", "would make every reading zero", "Correct it, or leave it empty for 1.")
    rows.sort_and_merge_duplicates()
    rows.frame["estimated"] = rows.frame["estimated"] > 0
    rows.notes.append(counted(len(rows.frame), "tag"))
    return rows.finish()


def form_of(table: RawTable, schema: Schema) -> Schema:
    """The schema of a file of readings by tag if this is one, and else `schema`."""
    if schema.name != "measurements":
        return schema
    headers = list(table.frame.columns)
    names = set(map(bare_name, headers))
    if "kind" in names and "id" in names:
        return schema
    has_tag_column = bool(names & _TAG_HEADERS)
    if schema.tags is None:
        if has_tag_column and "kind" not in names:
            cure = "Name a tags table under [inputs], with the columns tag, kind and id."
            raise InputError(
                Problem(table.file, "header", "the readings go by tag, and nothing says what those mean", cure)
            )
        return schema
    names_meters = "kind" in names or any(spells_kind(header, schema) for header in headers)
    if has_tag_column or schema.tags.intersection(headers) or not names_meters:
        return replace(schema_from(BY_TAG), tags=schema.tags)
    return schema


def resolve_tags(rows: Rows, tags: pd.DataFrame | None) -> None:
    """Give each row that goes by tag its meter and its scaled value. Rows of other tags are left out."""
    if tags is None or "tag" not in rows.frame:
        return
    position = Ids("tag", tags["tag"]).positions(rows.frame["tag"])
    by_tag = rows.frame["tag"].notna().to_numpy()
    _report_unmatched(rows, tags, position)
    estimated = np.append(tags["estimated"].to_numpy(bool), False)[position]
    if estimated.any():
        names = listed(tags["tag"][np.unique(position[estimated])])
        rows.notes.append(f"passed over, since a state estimator's results are no test of its model: tag {names}")
    kept = ~by_tag | ((position >= 0) & ~estimated)
    rows.keep(kept)
    position, by_tag, frame = position[kept], by_tag[kept], rows.frame
    _check_units(rows, tags, position)

    for name in _METER:
        written = rows.texts(name).cat
        codes = np.where(by_tag, position, np.where(written.codes < 0, -1, written.codes.astype(int) + len(tags)))
        frame[name] = recoded(codes, [*tags[name], *written.categories])
    frame["value"] *= np.append(tags["scale"].to_numpy(float), 1.0)[position]
    for name in ("sigma", "accuracy_pct"):
        if name in tags:
            rows.fill(name, np.append(tags[name].to_numpy(float), np.nan)[position])
    _average_twins(rows, tags, position)
    rows.frame = frame.drop(columns=["tag", "unit"], errors="ignore")


def _report_unmatched(rows: Rows, tags: pd.DataFrame, position: Ints) -> None:
    unknown = rows.frame["tag"][position < 0].dropna().unique()
    silent = tags["tag"][np.bincount(position + 1, minlength=len(tags) + 1)[1:] == 0]
    if len(unknown) and len(silent) == len(tags):
        what = f"no tag is in the tags table, first {quoted(unknown[0])}"
        cure = f"{suggestion(unknown[0], tags['tag'])}The tags table has {listed(tags['tag']) or 'none'}."
        raise InputError(*rows.problems, Problem(rows.file, "tags", what, cure))
    if len(unknown):
        rows.warnings.append(
            f"not in the tags table, so not read: {counted(len(unknown), 'tag')}, {listed(unknown, 20)}"
        )
    if len(silent):
        rows.warnings.append(f"in the tags table, with no reading: {counted(len(silent), 'tag')}, {listed(silent, 20)}")


def _check_units(rows: Rows, tags: pd.DataFrame, position: Ints) -> None:
    """Where the export says that a tag is in kW, its scale must make that MW."""
    if "unit" not in rows.frame:
        return
    pairs = pd.DataFrame({"tag": position, "unit": rows.frame["unit"]}).dropna().drop_duplicates()
    wanted = {}
    for row, tag, unit in pairs.itertuples():
        kind, scale = tags["kind"].iloc[tag], tags["scale"].iloc[tag]
        given, own = (_PREFIXED.fullmatch(unit_named(text) or "") for text in (unit, kind.rpartition("_")[2]))
        if given and own and given[2] == own[2]:
            factor = _PREFIXES[given[1]] / _PREFIXES[own[1]]
            # A scale may also hold a meter's correction, but none of a factor of ten.
            if not 0.1 < abs(scale) / factor < 10:
                wanted[row] = f"Give tag {quoted(tags['tag'].iloc[tag])} the scale {factor:g}, or correct this column."
    rows.flag(np.array(list(wanted), int), "unit", "does not fit its tag's kind and scale", wanted.__getitem__)


def _average_twins(rows: Rows, tags: pd.DataFrame, position: Ints) -> None:
    """Two tags of one quantity, such as a main and a check meter, count as one meter that reads their mean."""
    has_twin = np.append(
        tags[~tags["estimated"]].duplicated(_METER, keep=False).reindex(tags.index, fill_value=False), False
    )
    twins = rows.frame[has_twin[position]]
    if twins.empty:
        return
    at_once = twins.groupby(["time", *_METER], observed=True)
    for name in twins.columns.intersection(["value", "sigma", "accuracy_pct"]):
        rows.frame.loc[twins.index, name] = at_once[name].transform("mean")
    rows.notes.append(f"tags of one quantity are averaged: {listed(twins['tag'].unique())}")
