"""Handing a netCDF file or a folder of CSV files to PyPSA."""

from __future__ import annotations

import csv
import io
import logging
import re
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from tempfile import TemporaryDirectory
from typing import Any

from tcr.errors import InputError, Problem
from tcr.io.networks.archives import Files, check_unpacked_size
from tcr.io.networks.faults import listed
from tcr.io.networks.formats import library
from tcr.io.tabular.text import decode

_DECIMAL_COMMA = re.compile(r"[+-]?[\d.]+,\d+([eE][+-]?\d+)?$")
_CURE = "Write it again with PyPSA's export_to_netcdf or export_to_csv_folder."


def holds_pypsa(files: Files) -> bool:
    return bool(_marks(files))


def load_pypsa(files: Files, file: str) -> Any:
    """The one `pypsa.Network` among the files."""
    mark, *others = _marks(files)
    if others:
        what = f"it holds several PyPSA networks: {listed([mark, *others])}"
        raise InputError(Problem(file, "", what, "Give the one that is meant."))
    with quietly():
        pypsa = library("pypsa", file)
    # PyPSA would otherwise ask the internet for its latest version.
    with TemporaryDirectory() as folder, quietly(), pypsa.option_context("general.allow_network_requests", False):
        try:
            source = _netcdf(files[mark], Path(folder), file) if mark.name != "buses.csv" else Path(folder)
            if mark.name == "buses.csv":
                _write_tables({name: files[name] for name in files if name.parent == mark.parent}, Path(folder), file)
            return pypsa.Network(source)
        except InputError:
            raise
        except Exception as error:  # PyPSA, pandas and netCDF each raise what they meet.
            reason = " ".join(f"{type(error).__name__}: {error}".replace(folder, "").split())[:300]
            raise InputError(Problem(file, "", f"PyPSA cannot read it ({reason})", _CURE)) from None


@contextmanager
def quietly() -> Iterator[None]:
    """Keep PyPSA's progress and its warnings of future versions off the terminal."""
    logger, root = logging.getLogger("pypsa"), logging.getLogger()
    level, root_level, root_handlers = logger.level, root.level, root.handlers[:]
    logger.setLevel(logging.CRITICAL)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    finally:
        logger.setLevel(level)
        # Making a network configures the root logger.
        root.setLevel(root_level)
        root.handlers[:] = root_handlers


def _marks(files: Files) -> list[PurePosixPath]:
    return [name for name in files if name.name == "buses.csv" or name.suffix.lower() == ".nc"]


def _netcdf(content: bytes, folder: Path, file: str) -> Path:
    import xarray  # It comes with PyPSA.

    path = folder / "grid.nc"
    path.write_bytes(content)
    # netCDF is compressed too. Opening it reads only the shapes.
    with xarray.open_dataset(path, decode_cf=False, create_default_indexes=False) as dataset:
        check_unpacked_size(file, dataset.nbytes)
        _refuse_piecewise(map(str, dataset.variables), file)
        if "buses_i" not in dataset.variables:
            raise InputError(Problem(file, "", "is a netCDF file, but has no PyPSA buses", _CURE))
    return path


def _refuse_piecewise(names: Iterable[str], file: str) -> None:
    for name in names:
        if re.fullmatch(r"links(-efficiency\d*-pw|_pw_efficiency\d*)", name):
            what = "a link's piecewise efficiency is not modelled"
            raise InputError(Problem(file, name, what, "Give the link one efficiency a snapshot."))


def _write_tables(tables: Files, folder: Path, file: str) -> None:
    _refuse_piecewise((name.stem for name in tables), file)
    for name, content in tables.items():
        if name.suffix == ".csv":
            text = decode(content, f"{file}, {name.name}")[0]
            (folder / name.name).write_text(_as_exported(text, name, file), encoding="utf-8")


def _as_exported(text: str, name: PurePosixPath, file: str) -> str:
    """A table that a spreadsheet has saved, as PyPSA writes it: with commas, no empty rows, and the names first."""
    header = text.partition("\n")[0]
    delimiter = next((mark for mark in ",;\t" if mark in header), ",")
    is_series = "-" in name.stem
    if is_series and delimiter == ",":
        return text
    cells = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=f"{delimiter} " in header)
    rows = [row for row in cells if any(row)]
    if delimiter != "," and (number := next((cell for row in rows for cell in row if _DECIMAL_COMMA.match(cell)), "")):
        raise InputError(Problem(file, name.name, f"the number {number} has a comma", "Save it with decimal points."))
    if rows and not is_series:
        rows[0] = [cell.strip() for cell in rows[0]]
        if "name" in rows[0] and rows[0][0] and name.stem != "snapshots":
            at = rows[0].index("name")
            rows = [[*(row[at : at + 1] or [""]), *row[:at], *row[at + 1 :]] for row in rows]
    written = io.StringIO()
    csv.writer(written, lineterminator="\n").writerows(rows)
    return written.getvalue()
