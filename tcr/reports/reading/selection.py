"""Which study, days and versions a command means."""

from __future__ import annotations

import datetime as dt
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NoReturn

import pandas as pd

from tcr.errors import InputError, Problem
from tcr.reports.reading.words import date_range, listing
from tcr.store.manifest import Manifest
from tcr.store.store import Store

# Certificates are read this many bytes of Parquet at a time, which keeps memory flat over a year of a large grid.
CHUNK_BYTES = 8_000_000


@dataclass(frozen=True, eq=False)
class Selection:
    """At least one day of one study, in order, each with the run whose certificates to read."""

    store: Store
    days: dict[dt.date, Manifest]

    @classmethod
    def of_run(cls, store: Store, run: Manifest) -> Selection:
        return cls(store, dict.fromkeys(run.dates, run))

    @property
    def runs(self) -> list[Manifest]:
        return sorted({run.run_id: run for run in self.days.values()}.values(), key=lambda run: run.sequence)

    @property
    def latest(self) -> Manifest:
        return self.runs[-1]

    def between(self, first: dt.date | None, last: dt.date | None) -> Selection:
        """The days from `first` to `last`, both included."""
        if first and last and first > last:
            refuse("--from", f"{first} is after --to {last}", "Swap them.")
        days = {date: run for date, run in self.days.items() if (first or date) <= date <= (last or date)}
        if not days:
            asked = f"on {first}" if first == last else f"from {first or 'the start'} to {last or 'the end'}"
            cure = f"There are some for {date_range(self.days)}; `tcr runs` lists the days of each run."
            refuse(self.store.root, f"no certificates {asked}", cure)
        return replace(self, days=days)

    def at(self, times: pd.DatetimeIndex) -> Selection:
        """The days that hold those times."""
        dates = set(times.tz_convert(self.latest.timezone).date)
        return replace(self, days={date: run for date, run in self.days.items() if date in dates})

    def read(self, *tables: str) -> dict[str, pd.DataFrame]:
        return self.store.read_days(self.days, tables)

    def names_a_line(self, contingency: str) -> bool:
        """Whether a contingency is named by a line's id. Of a pruned run that is no longer known."""
        return self.latest.format_version == 1 or contingency in self._line_ids

    @cached_property
    def _line_ids(self) -> frozenset[str]:
        lines = self.store.field(self.latest, "network", "lines")
        return frozenset(() if lines is None else lines.index)

    @cached_property
    def unit_buses(self) -> dict[str, str]:
        """The bus of each unit. Of a pruned run that is no longer known."""
        units = self.store.field(self.latest, "network", "units")
        return {} if units is None else units["bus"].astype(str).to_dict()

    def chunks(self) -> Iterator[Selection]:
        """The same days, a few at a time."""
        days: dict[dt.date, Manifest] = {}
        size = 0
        for date, run in self.days.items():
            path = self.store.version_path(run.run_id, date)
            days[date], size = run, size + (path.stat().st_size if path.exists() else 0)
            if size >= CHUNK_BYTES:
                yield replace(self, days=days)
                days, size = {}, 0
        if days:
            yield replace(self, days=days)


def select(store: Store, study: str | None = None, run_id: str | None = None) -> Selection:
    """The days of one run, superseded or not; else the current days of the study. An only study needs no name."""
    runs = published(store, study)
    if run_id is not None:
        run = store.run(run_id)
        if study not in (None, run.study):
            refuse("--run", f"run {run.run_id} belongs to the study {run.study!r}", "Leave out --study.")
        return _certified(Selection.of_run(store, run), f"run {run.run_id}")
    if len(studies := _studies(runs)) > 1:
        refuse(store.root, f"it holds the studies {listing(map(repr, studies), 20)}", "Choose one with --study.")
    return _certified(Selection(store, store.days(runs[-1].study)), f"the study {runs[-1].study!r}")


def _certified(selection: Selection, whose: str) -> Selection:
    if not selection.days:
        cure = "Give it candidates to repair, or export its ratings with `tcr export --format trolie`."
        refuse(selection.store.root, f"{whose} has ratings only, and no certificates", cure)
    return selection


def published(store: Store, study: str | None = None) -> list[Manifest]:
    """The runs of one study or of all, oldest first: at least one."""
    runs = store.runs()
    if not runs:
        refuse(store.root, "it holds no published run", "Start one with `tcr run`.")
    if study is not None and study not in _studies(runs):
        refuse("--study", f"no study is named {study!r}", f"The store holds {listing(map(repr, _studies(runs)), 20)}.")
    return [run for run in runs if study in (None, run.study)]


def _studies(runs: Sequence[Manifest]) -> list[str]:
    return sorted({run.study for run in runs})


def parse_when(text: str, timezone: str) -> dt.date | pd.Timestamp:
    """A local day, or an instant. A time with no offset is on the study's clock."""
    try:
        return dt.date.fromisoformat(text.strip())
    except ValueError:
        pass
    try:
        stamp = pd.Timestamp(dt.datetime.fromisoformat(text.strip())).as_unit("ns")
    except ValueError:
        refuse("the time", f"{text!r} is neither a day nor a time", "Write YYYY-MM-DD or YYYY-MM-DDTHH:MM.")
    if stamp.tzinfo is None and pd.isna(stamp := stamp.tz_localize(timezone, ambiguous="NaT", nonexistent="NaT")):
        what = f"the clocks of {timezone} skip or repeat {text!r}"
        refuse("the time", what, "Add the offset from UTC, as in 2024-10-27T02:00+01:00.")
    return stamp.tz_convert("UTC")


def refuse(where: object, what: str, cure: str) -> NoReturn:
    raise InputError(Problem(str(where), "", what, cure))
