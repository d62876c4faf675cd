"""Reads one table of a study as `tcr.model.inputs` declares it, for the library and the pipeline alike."""

from __future__ import annotations

import pkgutil
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import pandas as pd

from tcr.io import study as readers
from tcr.io.study.contingencies import as_contingencies, every_contingency, require_dc_model
from tcr.io.study.gather import Source, gather
from tcr.io.study.layout import expected_names
from tcr.io.study.lists import has_lists, read_lists
from tcr.io.study.own_series import Series, own_bounds, own_loads, own_rows, series_of
from tcr.io.study.paths import OWN_SERIES
from tcr.io.study.rows import Rows, Table
from tcr.io.study.schemas import schema_of
from tcr.io.study.study_file import Description, StudyFile
from tcr.io.study.switching import ever_in_service
from tcr.io.tabular.excerpt import may_touch
from tcr.io.tabular.window import Window
from tcr.model.inputs import INPUTS, STUDY_NEEDS, earlier_tables
from tcr.model.network import Network

Period = tuple[pd.Timestamp, pd.Timestamp]


@dataclass(eq=False)
class TableReader:
    """Where a study's tables come from, and what has been read of them so far.

    Attributes:
        sources: the files or DataFrame of each table that the study names, or None where a file is missing.
        series: the network's own series, which serve as the tables `from_series`.
        frames: the earlier tables. `faulty` names those that could not be read.
        times: the candidates' times, once they are known.
    """

    study: Description
    file: str
    sources: Mapping[str, Source | None]
    series: Series | None = None
    from_series: Collection[str] = ()
    all_contingencies: bool = False
    frames: dict[str, pd.DataFrame] = field(default_factory=dict)
    faulty: set[str] = field(default_factory=set)
    times: pd.DatetimeIndex | None = None

    def read(self, name: str, network: Network, window: Period | None = None) -> Table | None:
        """The table, or None where the study has none. Of readings, only those within `window` are read."""
        if name == "contingencies" and (self.all_contingencies or name in self.sources):
            require_dc_model(self.study.model, self.file)
        if name == "contingencies" and self.all_contingencies:
            return every_contingency(network, self._need("usable", network))
        if name == "loads" and name in self.from_series:
            return own_loads(self.series, network, self.study, self.times)
        if name in self.from_series:
            rows: Rows | None = own_rows(self.series, name, self.study)
        elif has_lists(name, self.sources.get(name)):
            rows = self._gather_lists(name, network)
        else:
            rows = self.gather(name, window)
        if rows is None:
            return None
        table = INPUTS[name]
        for earlier in earlier_tables(table):
            if INPUTS[earlier].rewrite and earlier in self.frames:
                function_named(INPUTS[earlier].rewrite)(rows, self.frames[earlier])
        needs = [self._need(need, network) for need in table.needs]
        return function_named(table.check)(rows, network, *needs)

    def gather(self, name: str, window: Period | None = None) -> Rows | None:
        """The rows of a table's files, with each cell checked on its own."""
        source = self.sources.get(name)
        if source is None or has_lists(name, source):  # what a list means depends on the network
            return None
        options = self.study.reading.options(name)
        schema = schema_of(name)
        if "tags" in self.frames or "tags" in self.faulty:
            schema = replace(schema, tags=frozenset(self.frames["tags"]["tag"] if "tags" in self.frames else ()))
        return gather(source, schema, self.study.timezone, options, window and Window(*window))

    def _gather_lists(self, name: str, network: Network) -> Rows:
        """The rows that other programs' contingency lists give this table, with those of plain files beside them."""
        source = self.sources[name]
        assert source is not None
        listed = read_lists(name, source, network, self.study)
        rows = gather(listed.source, schema_of(name), self.study.timezone, self.study.reading.options(name))
        rows.notes += listed.notes
        rows.warnings += listed.warnings
        return rows

    def _need(self, need: str, network: Network) -> Any:
        if need in INPUTS:
            return self.frames.get(need)
        if need == "times":
            return self.times
        if need == "usable":
            switches = self.frames.get("switches")
            may_close = switches is not None and network.lines.index.isin(switches["line"])
            return ever_in_service(network, self.frames.get("switching")) | may_close
        if need == "own_bounds":
            return None if "candidates" in self.from_series else own_bounds(self.series, network, self.study)
        if need == "own_outputs":
            return self.series["candidates"] if self.series and network.files is not None else None
        if need == "units_known":
            return "units" not in self.faulty
        return getattr(self.study if need in STUDY_NEEDS else self.study.settings, need)


def function_named(name: str) -> Callable[..., Any]:
    """A declaration's "module:function"."""
    return pkgutil.resolve_name(f"{readers.__name__}.{name}")


def amended(network: Network, name: str, table: Table | None) -> Network:
    """The network as later readers see it, once the table `name` has been read or found absent."""
    amend = INPUTS[name].amend
    return function_named(amend)(network, table) if amend else network


def as_held(name: str, frame: pd.DataFrame) -> Any:
    """A checked table as `Study` and `Case` hold it."""
    return as_contingencies(frame) if name == "contingencies" else frame


def series_tables(study_file: StudyFile) -> list[str]:
    """The tables for which the study names its network's own series."""
    inputs = study_file.inputs
    return [name for name in OWN_SERIES if getattr(inputs, name) == (inputs.network,)]


def read_input(
    study_file: StudyFile,
    name: str,
    network: Network,
    frames: Mapping[str, pd.DataFrame] | None = None,
    *,
    times: pd.DatetimeIndex | None = None,
    window: Period | None = None,
    series: Series | None = None,
) -> Table | None:
    """One table of a study file, given the `frames` of the earlier tables that it needs.

    `series` are the network's own, where they have been read already.
    """
    inputs = study_file.inputs
    paths = getattr(inputs, name)
    from_series = series_tables(study_file)
    reads_series = name in from_series or "own_bounds" in INPUTS[name].needs
    reader = TableReader(
        study_file,
        str(study_file.path),
        sources={name: paths} if paths else {},
        series=series or (series_of(inputs.network) if reads_series else None),
        from_series=from_series,
        all_contingencies=inputs.all_contingencies,
        frames=dict(frames or {}),
        times=times,
    )
    return reader.read(name, network, window)


def files_in_window(study_file: StudyFile, name: str, window: Period) -> tuple[Path, ...]:
    """Those files of a table of readings that may hold a row in the window. The others are never parsed."""
    paths = getattr(study_file.inputs, name)
    if len(paths) < 2:
        return paths
    expected, options = expected_names(schema_of(name)), study_file.reading.options(name)
    return tuple(path for path in paths if may_touch(path, expected, options, Window(*window)))
