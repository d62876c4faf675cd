"""Handing a netCDF file or a folder of CSV files to PyPSA."""

from __future__ import annotations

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
            header = text.partition("\n")[0]
            # PyPSA would take such a file as one column of names, and every value as its default.
            if "," not in header and (";" in header or "\t" in header):
                raise InputError(Problem(file, name.name, "its cells are not separated by commas", _CURE))
            (folder / name.name).write_text(text, encoding="utf-8")
