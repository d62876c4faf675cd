"""A run's findings, and how they differ from another run's."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import pandas as pd

from tcr.model.aliases import by_kind, with_new_ids
from tcr.model.tables.findings import BUS_KINDS, TOPOLOGY_KINDS
from tcr.reports.reading import words
from tcr.reports.reading.content import Field, Table, label, table
from tcr.reports.reading.words import listing, number, percent
from tcr.store.manifest import Manifest
from tcr.store.store import Store

KEY = ["kind", "id"]
# The kinds that are wrong by a difference, and not by a ratio.
_UNITS = {"shunt": "Mvar", "shift": "degrees"}


def earlier_findings(store: Store, before: Manifest, after: Manifest) -> pd.DataFrame:
    """The findings of `before`, under the ids that `after` gives their elements."""
    network = store.load(after, "network")
    return with_new_ids(store.findings(before), by_kind(network and network.aliases))


def compare_findings(before: pd.DataFrame | None, after: pd.DataFrame) -> pd.DataFrame:
    """Every parameter that either run found wrong. `change` is "new", "gone" or empty; the changed come first.

    A finding is gone only if the later run tested that parameter again.
    """
    found = after[after["discovered"].astype(bool)]
    if before is None:
        rows = found.assign(change="")
    else:
        was = before[before["discovered"].astype(bool)]
        new = ~_keys(found).isin(_keys(was))
        gone = was[_tested_again(was, after) & ~_keys(was).isin(_keys(found))]
        rows = found.assign(change=pd.Series("new", found.index).where(new, ""))
        if len(gone):
            gone = gone.assign(change="gone", note="values from the earlier run")
            rows = pd.concat([rows, gone]) if len(rows) else gone
    has_ratio = ~rows["kind"].isin([*TOPOLOGY_KINDS, *_UNITS])
    rows = rows.assign(off=(rows["calibrated"] / rows["nominal"].where(has_ratio) - 1).astype(float))
    # A wrong topology, shunt or shift outweighs any wrong impedance.
    return rows.assign(extent=rows["off"].abs().fillna(float("inf"))).sort_values(
        ["change", "extent"], ascending=False, ignore_index=True
    )


def _tested_again(findings: pd.DataFrame, later: pd.DataFrame) -> pd.Series:
    """Some kinds have a row only if they are found, so any test of the grid's parameters looks for them."""
    is_span = findings.reindex(columns=["start"])["start"].notna() | findings["kind"].isin(_UNITS)
    grid_was_tested = (later["kind"] != "rating").any()
    return _keys(findings).isin(_keys(later)) | (is_span & grid_was_tested)


def _keys(findings: pd.DataFrame) -> pd.MultiIndex:
    return pd.MultiIndex.from_frame(findings[KEY].astype(str))


def changed_names(rows: pd.DataFrame, change: str) -> str:
    changed = rows[rows["change"] == change].drop_duplicates(KEY)
    return listing((f"the {row.kind} of {_element(row)}" for row in changed.itertuples()), 4)


def _element(row: Any) -> str:
    return f"bus {row.id}" if row.kind in BUS_KINDS else f"line {row.id}"


def misstated_now(rows: pd.DataFrame) -> pd.DataFrame:
    """The lines whose last readings still show another state than the switching log's."""
    return _lasting(rows, "status")


def split_now(rows: pd.DataFrame) -> pd.DataFrame:
    """The buses whose last readings still show them split."""
    return _lasting(rows, "split")


def _lasting(rows: pd.DataFrame, kind: str) -> pd.DataFrame:
    spans = rows[(rows["kind"] == kind) & (rows["change"] != "gone")]
    return spans[spans["end"].isna()] if len(spans) else spans


def state(closed: float) -> str:
    return "closed" if closed else "open"


def in_words(rows: pd.DataFrame, run: Manifest) -> Iterator[str]:
    """The findings that someone must correct in a log or a file: wrong topologies, taps, shunts and shifts."""
    for row in rows[rows["change"] != "gone"].itertuples():
        if row.kind == "status":
            logged = f"though the switching log has it {state(row.nominal)}"
            yield f"Line {row.id} was {state(row.calibrated)} from {_span(row, run)}, {logged}."
        elif row.kind == "split":
            yield f"Bus {row.id} was split from {_span(row, run)}, off the log: {row.note.partition(' from ')[0]}."
        elif str(getattr(row, "note", "")).startswith("moved"):
            yield f"The {row.kind} of {_element(row)} {row.note}."
        elif row.kind in _UNITS:
            values = f"{number(row.calibrated)} {_UNITS[row.kind]}, not {number(row.nominal)}"
            yield f"The {row.kind} of {_element(row)} is {values} as the network says."
        elif row.kind == "tap":
            ratios = f"its turns ratio is {row.calibrated:.4f}, not {row.nominal:.4f}"
            yield f"Transformer {row.id} is on another tap than the network says: {ratios}."


def _span(row: Any, run: Manifest) -> str:
    until = "the last reading" if pd.isna(row.end) else words.clock(row.end, run.timezone)
    return f"{words.clock(row.start, run.timezone)} to {until}"


def findings_table(rows: pd.DataFrame, run: Manifest, most: int) -> Table:
    def amount(row: Any, value: float | None) -> str:
        if value is None or pd.isna(value):
            return ""
        if row.kind == "status":
            return state(value)
        if row.kind == "split":
            return "split" if value > 1 else "whole"
        if row.kind == "tap":
            return f"{value:.4f}"
        if row.kind in _UNITS:
            return f"{number(value)} {_UNITS[row.kind]}"
        return f"{number(value)} {words.rating_unit(run) if row.kind == 'rating' else 'pu'}"

    def note(row: Any) -> str:
        """A wrong status's note only repeats its row."""
        return row.note if isinstance(getattr(row, "note", None), str) and row.kind != "status" else ""

    return table(
        rows,
        label("Line", lambda row: _element(row) if row.kind in BUS_KINDS else row.id),
        label("Parameter", lambda row: row.kind),
        label("Change", lambda row: row.change),
        Field("Nominal", lambda row: amount(row, row.nominal)),
        Field("Calibrated", lambda row: amount(row, row.calibrated)),
        label("When", lambda row: _span(row, run) if row.kind in TOPOLOGY_KINDS else ""),
        Field("Off by", lambda row: percent(row.off, signed=True)),
        Field("Lowest", lambda row: amount(row, getattr(row, "lowest_mw", None))),
        Field("Trust", lambda row: f"{row.trust:.2f}"),
        Field("p", lambda row: "<1e-12" if row.p_value < 1e-12 else f"{row.p_value:.1e}"),
        label("Note", note),
        most=most,
    )
