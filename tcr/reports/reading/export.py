"""Certificates as flat tables in Parquet, CSV or xlsx, written a few days at a time."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from itertools import chain
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from tcr.model.catalogue import CONTRACTS
from tcr.reports.reading.content import one_line
from tcr.reports.reading.selection import Selection, refuse
from tcr.reports.reading.words import listing
from tcr.store.days import TABLES
from tcr.store.files import file_digest, replacing, versioned
from tcr.store.store import Store
from tcr.store.writing import OWN_FOLDERS

EXPORTS = (*TABLES, "findings")
FORMATS = ("parquet", "csv", "xlsx")
WORKBOOK = "certificates.xlsx"
SHEET_ROWS = 1_048_575

Parts = Iterable[pd.DataFrame]

# A spreadsheet runs a CSV cell that begins with one of these, unless it is a plain number. The apostrophe that keeps it
# text is in the list too, so that taking one off always gives the name back.
_RUNS_AS_FORMULA = re.compile(r"^(?![+-]\d+(?:\.\d+)?\Z)(?=\s*[=+\-@]|['\t\r\n])")


def export(selection: Selection, out: Path, file_format: str | None, names: Iterable[str] = ()) -> list[Path]:
    """Write the named tables, or all, into the folder `out`; or into one workbook if `out` ends in .xlsx."""
    names = list(dict.fromkeys(names)) or list(EXPORTS)
    is_workbook = out.suffix.lower() == ".xlsx"
    file_format = (file_format or ("xlsx" if is_workbook else "parquet")).lower()
    _check_request(out, file_format, names)
    tables = {name: _parts(selection, name) for name in names}
    paths = [out / f"{name}.{file_format}" for name in names]
    if file_format == "xlsx":
        paths = [out if is_workbook else out / WORKBOOK]
    check_destination(selection.store, paths)
    if file_format == "xlsx":
        with replacing(paths[0]) as draft:
            _write_workbook(draft, tables)
        return paths
    write: Callable[[Path, str, Parts], None] = _write_csv if file_format == "csv" else _write_parquet
    with ExitStack() as drafts:
        for path, (name, parts) in zip(paths, tables.items(), strict=True):
            write(drafts.enter_context(replacing(path)), name, parts)
    return paths


def _check_request(out: Path, file_format: str, names: list[str]) -> None:
    if file_format not in FORMATS:
        every = (*FORMATS, "network", "trolie")
        refuse("--format", f"{file_format!r} is not a format", f"The formats are {listing(every)}.")
    if unknown := [name for name in names if name not in EXPORTS]:
        refuse("--table", f"{unknown[0]!r} is not a table", f"The tables are {listing(EXPORTS, len(EXPORTS))}.")
    suffix = out.suffix.lower().lstrip(".")
    if suffix == file_format == "xlsx":
        if out.is_dir():
            refuse(out, "it is a folder", "Give --out another name.")
    elif out.is_file() or (suffix in FORMATS and not out.is_dir()):
        refuse(out, f"{file_format} is written into a folder, and this names a file", "Give --out a folder.")


def check_destination(store: Store, paths: list[Path]) -> None:
    """Refuse to write among the store's own files, or over an input of one of its runs."""
    inputs = {digest for run in store.runs() for files in run.inputs.values() for digest in files.values()}
    for path in paths:
        if any(path.resolve().is_relative_to(store.root / own) for own in OWN_FOLDERS):
            refuse(path, "it lies among the store's own files", "Give --out another folder.")
        if path.is_file() and file_digest(path) in inputs:
            refuse(path, "it is an input of a run, and would be replaced", "Give --out another place.")


def _parts(selection: Selection, name: str) -> Iterator[pd.DataFrame]:
    if name == "findings":
        return (selection.store.findings(run).assign(run_id=run.run_id) for run in selection.runs)
    return (chunk.read(name)[name] for chunk in selection.chunks())


def _write_parquet(path: Path, name: str, parts: Parts) -> None:
    parts = iter(parts)
    first, declared = next(parts), CONTRACTS[name].schema
    found = pa.Schema.from_pandas(first, preserve_index=False)
    # A column with no value in the first days must still get its type.
    fields = [declared.field(field.name) if field.name in declared.names else field for field in found]
    schema = pa.schema(pa.field(field.name, pa.string() if field.name == "run_id" else field.type) for field in fields)
    with pq.ParquetWriter(path, versioned(schema), compression="zstd") as writer:
        for part in chain([first], parts):
            writer.write_table(pa.Table.from_pandas(part, schema, preserve_index=False))


def _write_csv(path: Path, name: str, parts: Parts) -> None:
    # With the byte order mark, Excel reads the file as UTF-8.
    with path.open("w", encoding="utf-8-sig", newline="") as file:
        for number, part in enumerate(parts):
            for column in part.select_dtypes(["object", "string", "category", "datetimetz"]):
                values = part[column].dropna().unique()
                part[column] = part[column].map(dict(zip(values, map(_csv_text, values), strict=True)))
            part.to_csv(file, header=number == 0, index=False, lineterminator="\r\n")


def _csv_text(value: str | pd.Timestamp) -> str:
    return value.isoformat() if isinstance(value, pd.Timestamp) else _RUNS_AS_FORMULA.sub("'", value)


def _write_workbook(path: Path, tables: dict[str, Iterator[pd.DataFrame]]) -> None:
    """One sheet a table. A table too long for one goes on in `setpoints 2` and so on."""
    from openpyxl import Workbook

    book = Workbook(write_only=True)
    for name, parts in tables.items():
        first = next(parts)
        sheet, columns = _new_sheet(book, name, first.columns), first.columns
        rows = chain.from_iterable(part.itertuples(index=False, name=None) for part in chain([first], parts))
        for number, row in enumerate(rows):
            if number and number % SHEET_ROWS == 0:
                sheet = _new_sheet(book, f"{name} {number // SHEET_ROWS + 1}", columns)
            sheet.append([_cell(sheet, value) for value in row])
    book.save(path)


def _new_sheet(book: Any, title: str, columns: pd.Index) -> Any:
    from openpyxl.utils import get_column_letter

    sheet = book.create_sheet(title)
    sheet.freeze_panes = "A2"
    for number, column in enumerate(columns, 1):
        sheet.column_dimensions[get_column_letter(number)].width = 20 if column == "time" else max(len(column) + 2, 12)
    sheet.append(list(columns))
    return sheet


def _cell(sheet: Any, value: Any) -> Any:
    """A workbook has no time zones, no NaN and no infinity, and takes text that begins with = for a formula."""
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    if isinstance(value, pd.Timestamp):
        return value.tz_convert(None).to_pydatetime()
    if isinstance(value, str) and not value.isalnum():
        from openpyxl.cell import WriteOnlyCell

        cell = WriteOnlyCell(sheet, one_line(value))
        cell.data_type = "s"
        cell.quotePrefix = value.startswith(("=", "+", "-", "@"))
        return cell
    return value
