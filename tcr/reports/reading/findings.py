"""A run's findings, and how they differ from another run's."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import pandas as pd

from tcr.model.aliases import by_kind, with_new_ids
from tcr.reports.reading import words
from tcr.reports.reading.content import Field, Table, label, table
from tcr.reports.reading.words import listing, number, percent
from tcr.store.manifest import Manifest
from tcr.store.store import Store

KEY = ["kind", "id"]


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
    rows = rows.assign(off=(rows["calibrated"] / rows["nominal"] - 1).astype(float).where(rows["kind"] != "status"))
    # A line in the wrong state outweighs any wrong value.
    return rows.assign(extent=rows["off"].abs().fillna(float("inf"))).sort_values(
        ["change", "extent"], ascending=False, ignore_index=True
    )


def _tested_again(findings: pd.DataFrame, later: pd.DataFrame) -> pd.Series:
    """A span in a wrong state has a row only if it is found, so any test of the grid's parameters looks for it."""
    is_span = findings.reindex(columns=["start"])["start"].notna()
    grid_was_tested = (later["kind"] != "rating").any()
    return _keys(findings).isin(_keys(later)) | (is_span & grid_was_tested)


def _keys(findings: pd.DataFrame) -> pd.MultiIndex:
    return pd.MultiIndex.from_frame(findings[KEY].astype(str))


def changed_names(rows: pd.DataFrame, change: str) -> str:
    changed = rows[rows["change"] == change].drop_duplicates(KEY)
    return listing((f"the {row.kind} of line {row.id}" for row in changed.itertuples()), 4)


def misstated_now(rows: pd.DataFrame) -> pd.DataFrame:
    """The lines whose last readings still show another state than the switching log's."""
    status = rows[(rows["kind"] == "status") & (rows["change"] != "gone")]
    return status[status["end"].isna()] if len(status) else status


def state(closed: float) -> str:
    return "closed" if closed else "open"


def in_words(rows: pd.DataFrame, run: Manifest) -> Iterator[str]:
    """The findings that someone must correct in a log or a file: wrong states and wrong taps."""
    for row in rows[rows["change"] != "gone"].itertuples():
        if row.kind == "status":
            logged = f"though the switching log has it {state(row.nominal)}"
            yield f"Line {row.id} was {state(row.calibrated)} from {_span(row, run)}, {logged}."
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
        if row.kind == "tap":
            return f"{value:.4f}"
        return f"{number(value)} {words.rating_unit(run) if row.kind == 'rating' else 'pu'}"

    def note(row: Any) -> str:
        """A wrong status's note only repeats its row."""
        return row.note if isinstance(getattr(row, "note", None), str) and row.kind != "status" else ""

    return table(
        rows,
        label("Line", lambda row: row.id),
        label("Parameter", lambda row: row.kind),
        label("Change", lambda row: row.change),
        Field("Nominal", lambda row: amount(row, row.nominal)),
        Field("Calibrated", lambda row: amount(row, row.calibrated)),
        label("When", lambda row: _span(row, run) if row.kind == "status" else ""),
        Field("Off by", lambda row: percent(row.off, signed=True)),
        Field("Lowest", lambda row: amount(row, getattr(row, "lowest_mw", None))),
        Field("Trust", lambda row: f"{row.trust:.2f}"),
        Field("p", lambda row: "<1e-12" if row.p_value < 1e-12 else f"{row.p_value:.1e}"),
        label("Note", note),
        most=most,
    )
