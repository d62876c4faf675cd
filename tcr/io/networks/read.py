"""Reading a network, in whichever format it comes."""

from __future__ import annotations

import re
from collections.abc import Mapping
from pathlib import Path, PurePosixPath

import numpy as np
import pandas as pd

from tcr.errors import InputError, Problem
from tcr.io.networks.archives import PACKED, Files, unpack
from tcr.io.networks.faults import listed
from tcr.io.networks.matpower.case import read_matpower
from tcr.io.networks.pandapower.json_file import read_tables
from tcr.io.networks.pandapower.net import from_pandapower
from tcr.io.networks.powsybl import files as powsybl
from tcr.io.networks.powsybl import heads
from tcr.io.networks.powsybl.net import from_powsybl
from tcr.io.networks.psse import net as psse
from tcr.io.networks.pypsa.files import holds_pypsa, load_pypsa
from tcr.io.networks.pypsa.net import from_pypsa
from tcr.io.networks.pypsa.series import series_tables
from tcr.io.networks.rts_gmlc import read_rts_gmlc
from tcr.io.tabular import limits
from tcr.io.tabular.text import decode, read_bytes
from tcr.model.network import Network

_FORMATS = (
    "Give a MATPOWER .m, pandapower .json, PSS/E .raw, UCTE .uct, .xiidm or PyPSA .nc file, "
    "a CGMES or PyPSA folder or zip, or an RTS-GMLC SourceData folder."
)
_OTHER_FORMATS = {
    ".mat": "In MATPOWER, savecase('grid.m', loadcase('grid.mat')) writes it as a .m file.",
    ".sav": "In PSS/E, save the case as power flow raw data of version 33 or 35.",
    ".h5": "In PyPSA, pypsa.Network('grid.h5').export_to_netcdf('grid.nc') writes it as a .nc file.",
    **dict.fromkeys([".pfd", ".dgs"], "In PowerFactory, export the case as CGMES or PSS/E."),
    **dict.fromkeys([".pwb", ".epc"], "Save the case as PSS/E raw data of version 33."),
    **dict.fromkeys([".7z", ".rar", ".tar", ".tgz"], "Unpack it, and give the file or the folder."),
    **dict.fromkeys([".p", ".pkl", ".pickle", ".sqlite"], "Save a pandapower network with to_json."),
    ".xlsx": "Save a pandapower network with to_json, and a PyPSA one with export_to_netcdf.",
}
_SINGLE_FILES = (".m", ".json", *psse.SUFFIXES, *powsybl.SUFFIXES)


def read_network(path: str | Path) -> Network:
    """Read a network. Nothing in it is run, and the result's `notes` say what was left out or approximated.

    Args:
        path: a file, a folder or an archive. The formats are MATPOWER, pandapower's JSON, PSS/E and RTS-GMLC;
            CGMES, UCTE-DEF and XIIDM with the extra `powsybl`; and PyPSA's with the extra `pypsa`.
    """
    path = Path(path)
    if not path.is_dir() and (cure := _OTHER_FORMATS.get(path.suffix.lower())):
        raise InputError(Problem(str(path), "", f"{path.suffix} networks are not read", f"{cure} {_FORMATS}"))
    # Overflow and 0/0 in a file's numbers end as values that validation refuses by name.
    with np.errstate(all="ignore"):
        if _is_rts_gmlc(path):
            return read_rts_gmlc(path)
        files = _files(path)
        if holds_pypsa(files):
            return from_pypsa(load_pypsa(files, str(path)), str(path))
        if powsybl.holds_cgmes(files):
            return powsybl.open_cgmes(files, str(path))[1]
        name = _only_network(files, path)
        return _read_single(name.suffix.lower(), files[name], str(path))


def read_files(files: Files, name: str) -> Network:
    """One case that has been unpacked: its one file, or its CGMES profiles. `name` stands for it in messages."""
    with np.errstate(all="ignore"):
        if powsybl.holds_cgmes(files):
            return powsybl.open_cgmes(files, name)[1]
        (member, content), *_ = files.items()
        return _read_single(member.suffix.lower(), content, name)


def open_powsybl(files: Files, name: str) -> powsybl.Opened:
    """As `read_files` for a CGMES, IIDM or UCTE-DEF case, with pypowsybl's model of it."""
    if powsybl.holds_cgmes(files):
        return powsybl.open_cgmes(files, name)
    ((member, content),) = files.items()
    if member.suffix.lower() in heads.IIDM_SUFFIXES or heads.is_xiidm(content):
        return powsybl.open_iidm(content, member.suffix.lower(), name)
    return powsybl.open_ucte(_text(content, name, names_matter=False), name)


def network_from(model: object) -> Network | None:
    """Convert a network of pandapower, PyPSA or pypowsybl, which is left unchanged. Anything else gives None."""
    if _is_from(model, "pypsa"):
        return from_pypsa(model)
    if _is_from(model, "pypowsybl"):
        return from_powsybl(model)
    return from_pandapower(model) if isinstance(model, Mapping) else None


def own_series(source: object) -> dict[str, pd.DataFrame] | None:
    """The series of a PyPSA network, given as a path or in memory, as in `series_tables`. Other formats give None."""
    if _is_from(source, "pypsa"):
        return series_tables(source, "PyPSA network")
    if not isinstance(source, str | Path):
        return None
    path = Path(source)
    if _is_rts_gmlc(path) or not (path.is_dir() or path.suffix.lower() in (".nc", *PACKED)):
        return None
    files = _files(path)
    return series_tables(load_pypsa(files, str(path)), str(path)) if holds_pypsa(files) else None


def _is_from(model: object, package: str) -> bool:
    return any(kind.__name__ == "Network" and kind.__module__.split(".")[0] == package for kind in type(model).__mro__)


def _is_rts_gmlc(path: Path) -> bool:
    return (path / "bus.csv").exists() or (path / "SourceData" / "bus.csv").exists()


def _files(path: Path) -> Files:
    if not path.is_dir():
        read_bytes(path, 0)
        limits.check_network_size(path)
    return unpack(path)


def _only_network(files: Files, path: Path) -> PurePosixPath:
    if not path.is_dir() and path.suffix.lower() not in PACKED:
        return next(iter(files))
    names = [name for name in files if name.suffix.lower() in _SINGLE_FILES]
    if len(names) > 1:
        what = f"it holds several files that may be a network: {listed(name.name for name in names)}"
        raise InputError(Problem(str(path), "", what, "Give the one that is meant."))
    if not names:
        rts = any(name.name == "bus.csv" for name in files)
        cure = "Unpack it, and give the SourceData folder." if rts else _FORMATS
        raise InputError(Problem(str(path), "", "it has no bus.csv, buses.csv, CGMES profile or network file", cure))
    return names[0]


def _read_single(suffix: str, content: bytes, file: str) -> Network:
    """The suffix tells the format, and where it is not a known one, the content."""
    if suffix in heads.IIDM_SUFFIXES or heads.is_xiidm(content):
        return powsybl.open_iidm(content, suffix, file)[1]
    text = _text(content, file, names_matter=suffix not in (".m", ".raw", ".uct", ".ucte"))
    if suffix in psse.SUFFIXES:
        return psse.read_psse(text, file)
    if suffix in (".uct", ".ucte") or re.match(r"\s*##C", text):
        return powsybl.open_ucte(text, file)[1]
    if suffix == ".json" or text.lstrip().startswith("{"):
        return from_pandapower(read_tables(text, file), file)
    if suffix == ".m" or "baseMVA" in text:
        return read_matpower(text, file)
    raise InputError(Problem(file, "", "is not a network in a known format", _FORMATS))


def _text(content: bytes, file: str, *, names_matter: bool) -> str:
    try:
        return decode(content, file)[0]
    except InputError:
        if names_matter:
            raise
        # These formats have only ASCII outside their comments and labels, so the encoding of those does not matter.
        return decode(content, file, "latin-1")[0]
