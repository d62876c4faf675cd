"""A case's records as typed tables, with PSS/E's default wherever a field is left out."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from tcr.errors import InputError, Problem
from tcr.io.networks.psse.layouts import SHUNT_BLOCKS, TITLES

CURE = "Correct it, or save the case again in PSS/E: File > Save, Power Flow Raw Data, version 30 to 35."

# A field without which a record means nothing.
_NEEDED = None
# A field whose default depends on others.
_OPEN = np.nan


def _each(names: str, default: object) -> dict[str, Any]:
    return dict.fromkeys(names.split(), default)


def _numbered(suffixes: str, fields: Mapping[str, Any]) -> dict[str, Any]:
    """The fields of each winding or converter, whose suffix stands at the `#`."""
    return {name.replace("#", suffix): default for suffix in suffixes for name, default in fields.items()}


_RATES = _each("rate1 rate2 rate3", 0.0)
_WINDING = {
    **_each("windv# rma# rmi#", _OPEN),
    **_each("nomv# ang# wdg#rate1 wdg#rate2 wdg#rate3", 0.0),
    **{"cod#": 0, "ntp#": 33, "tab#": 0, "cont#": 0, "vma#": 1.1, "vmi#": 0.9},
}
_BRIDGE = {"ip#": _NEEDED, **_each("nb# anmx# anmn# rc# xc# ebas# xcap#", 0.0), **_each("tr# tap#", 1.0)}
_CONVERTER = {
    **_each("ibus# type#", _NEEDED),
    **{"mode#": 1, "acset#": 1.0, "maxq#": 9999.0, "minq#": -9999.0, "vsreg#": 0},
    **_each("dcset# aloss# bloss# minloss# smax# imax#", 0.0),
}

# The fields that are read. A default's type is the field's.
FIELDS: dict[str, dict[str, Any]] = {
    "bus": {
        **{"ibus": _NEEDED, "name": "", "vm": 1.0},
        **_each("ide area zone owner", 1),
        **_each("baskv gl bl va", 0.0),
        **_each("nvhi nvlo", _OPEN),
    },
    "load": {"ibus": _NEEDED, "loadid": "1", "stat": 1, "dgenm": 0, **_each("pl ql ip iq yp yq dgenp dgenq", 0.0)},
    "fixshunt": {"ibus": _NEEDED, "shntid": "1", "stat": 1, "gl": 0.0, "bl": 0.0},
    "swshunt": {
        **{"ibus": _NEEDED, "shntid": "1", "stat": 1, "modsw": 1, "binit": 0.0},
        **{"vswhi": 1.0, "vswlo": 1.0, "swreg": 0},
        **_numbered(SHUNT_BLOCKS, {"s#": 1.0, "n#": 0.0, "b#": 0.0}),
    },
    "generator": {
        **{"ibus": _NEEDED, "machid": "1", "stat": 1, "pg": 0.0, "qg": 0.0, "vs": 1.0, "ireg": 0},
        **{"qt": 9999.0, "qb": -9999.0, "pt": 9999.0, "pb": -9999.0, "wmod": 0, "wpf": 1.0},
    },
    "acline": {**_each("ibus jbus xpu", _NEEDED), "ckt": "1", "stat": 1, **_each("rpu bpu gi bi gj bj", 0.0), **_RATES},
    "sysswd": {**_each("ibus jbus", _NEEDED), "ckt": "1", "stat": 1, "xpu": 0.0001, "rsetnam": "", **_RATES},
    "transformer": {
        **_each("ibus jbus x1_2", _NEEDED),
        **{"kbus": 0, "ckt": "1", "zcod": 0, "vmstar": 1.0},
        **_each("cw cz cm stat", 1),
        **_each("mag1 mag2 r1_2 r2_3 r3_1 anstar", 0.0),
        **_each("x2_3 x3_1 sbase1_2 sbase2_3 sbase3_1", _OPEN),
        **_numbered("123", _WINDING),
    },
    "impcor": {"itable": _NEEDED, **_each("tap refact imfact", 0.0)},
    "twotermdc": {"name": "", "mdc": 0, **_each("rdc setvl vschd rcomp", 0.0), **_numbered("ri", _BRIDGE)},
    "vscdc": {"name": "", "mdc": 1, "rdc": 0.0, **_numbered("12", _CONVERTER)},
    "ntermdc": {"name": "", **_each("mdc vconv vconvn", 0)},
    "ntermdcconv": {
        **{"name": "", "ib": _NEEDED, "tr": 1.0, "tap": 1.0, "cnvcod": 1},
        **_each("n angmx angmn rc xc ebas setvl", 0.0),
    },
    "ntermdcbus": {"name": "", "idc": _NEEDED, "ib": 0, "idc2": 0, "rgrnd": 0.0},
    "ntermdclink": {"name": "", **_each("idc jdc rdc", _NEEDED)},
    "msline": {**_each("ibus jbus", _NEEDED), "mslid": "&1", **_numbered("123456789", {"dum#": 0})},
    "facts": {
        **{"name": "", "ibus": _NEEDED, "jbus": 0, "mode": 1, "vset": 1.0, "shmx": 9999.0, "fcreg": 0},
        **_each("pdes qdes imx set1 set2", 0.0),
    },
    "gne": {"name": "", "stat": 1},
    "indmach": {
        **{"ibus": _NEEDED, "imid": "1", "pset": _NEEDED, "mbase": _OPEN, "ratekv": 0.0},
        **_each("stat bcode pcode", 1),
        **_each("ra xa xm r1 x1 r2 x2 x3", _OPEN),
    },
    "sub": {"isub": _NEEDED, "lati": 0.0, "long": 0.0},
    "subnode": {**_each("isub inode ibus", _NEEDED), "stat": 1},
    "subswd": {
        **_each("isub inode jnode", _NEEDED),
        **{"swdid": "1", "type": 1, "stat": 1, "xpu": 0.0001, "rsetnam": ""},
        **_RATES,
    },
    "subterm": {**_each("isub inode ibus", _NEEDED), "type": "", "eqid": "1", "jbus": 0, "kbus": 0},
}

# A sign before a bus marks the metered end, and a bus may be given by its name and kV.
_BUS_FIELD = re.compile(r"[ijk]bus\d?|ip[ri]|ib|ireg|swreg|cont\d|fcreg|vsreg\d|vconvn?|dum\d")
_WHOLE_FIELD = re.compile(r"[ij]node|isub|[ij]dc|itable|type\d")
_NAME_WIDTH = 12


@dataclass
class Record:
    """The fields that a record states. `place` counts from 0: its lines in a RAW text, or its row in a RAWX table."""

    values: dict[str, Any]
    place: tuple[int, ...]


class BusNames:
    """Finds buses by their extended names: twelve characters of name, and then the kV."""

    def __init__(self, numbers: Iterable[int], names: Iterable[str], kv: Iterable[float]) -> None:
        self._numbers: dict[tuple[str, float], list[int]] = {}
        for bus, name, own_kv in zip(numbers, names, kv, strict=True):
            self._numbers.setdefault((name.strip().upper(), round(own_kv, 1)), []).append(bus)

    def find(self, text: str) -> float:
        """The number of the one bus of this name, else NaN."""
        text = text.removeprefix("-").upper()
        last_word = text.rstrip().rfind(" ") + 1
        for cut in (_NAME_WIDTH, last_word):
            kv = number(text[cut:])
            found = self._numbers.get((text[:cut].strip(), round(kv or 0.0, 1)), [])
            if len(found) == 1:
                return found[0]
        return np.nan


@dataclass
class Case:
    """`tables` has one for each of `FIELDS`, with the column `place` beside them.

    A RAW text has `section_ends`: the line that closes each section.
    """

    file: str
    version: int
    base_mva: float
    adds_to_another: bool
    transformers_rated_in: str
    lines_rated_in: str
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    section_ends: dict[str, int] | None = None

    def __getitem__(self, table: str) -> pd.DataFrame:
        return self.tables[table]

    @cached_property
    def bus_names(self) -> BusNames:
        return BusNames(self["bus"]["ibus"], self["bus"]["name"], self["bus"]["baskv"])


def build_case(
    file: str, version: int, header: Mapping[str, Any], records: Mapping[str, list[Record]], place_noun: str
) -> Case:
    """Type the records. `place_noun` is what their places count, for messages."""
    stated = {name: number(header.get(name)) for name in ("ic", "sbase", "xfrrat", "nxfrat")}
    if any(value is not None and math.isnan(value) for value in stated.values()):
        raise InputError(Problem(file, "first line", "it is not the first line of a PSS/E case", CURE))
    base_mva = 100.0 if stated["sbase"] is None else stated["sbase"]
    if base_mva <= 0:
        raise InputError(Problem(file, "first line", f"SBASE is {base_mva:g}, and must be positive", CURE))
    case = Case(
        file,
        version,
        base_mva,
        adds_to_another=stated["ic"] == 1,
        transformers_rated_in=_rated_in(stated["xfrrat"]),
        lines_rated_in=_rated_in(stated["nxfrat"]),
    )
    for table, fields in FIELDS.items():
        rows = records.get(table, [])
        columns = {name: _column(case, table, name, rows, place_noun) for name in fields}
        places = pd.Series([row.place for row in rows], dtype=object)
        case.tables[table] = pd.DataFrame(columns | {"place": places})
    return case


def _rated_in(code: float | None) -> str:
    """XFRRAT or NXFRAT as the lines' `rated_in`."""
    if code is None:
        return ""
    return "current" if code > 0 else "mva"


def number(value: object) -> float | None:
    """None for a field that is left out, and NaN for one that is no finite number."""
    text = "" if value is None else str(value).strip()
    if not text:
        return None
    try:
        parsed = float(text.upper().replace("D", "E"))  # Fortran may write 1.0D-3
    except ValueError:
        return np.nan
    return parsed if math.isfinite(parsed) else np.nan


def _column(case: Case, table: str, name: str, rows: list[Record], place_noun: str) -> np.ndarray:
    default = FIELDS[table][name]
    stated = [row.values.get(name) for row in rows]
    if isinstance(default, str):
        return np.array(
            [default if value is None or not str(value).strip() else str(value) for value in stated], object
        )

    def refusal(row: int, what: str) -> InputError:
        place = f"{TITLES[table]} data, {place_noun} {rows[row].place[0] + 1}"
        return InputError(Problem(case.file, place, f"{name.upper()} {what} (read as version {case.version})", CURE))

    is_bus = bool(_BUS_FIELD.fullmatch(name))
    is_whole = is_bus or isinstance(default, int) or bool(_WHOLE_FIELD.fullmatch(name))
    values = []
    for row, text in enumerate(stated):
        value = number(text)
        if value is None:
            if default is _NEEDED:
                raise refusal(row, "is missing")
            values.append(default)
            continue
        if math.isnan(value) and is_bus and table != "bus":
            value = case.bus_names.find(str(text))
        if math.isnan(value) or (is_whole and (value % 1 or abs(value) > 1e9)):
            kind = "bus" if is_bus else "whole number" if is_whole else "number"
            raise refusal(row, f"is {str(text)[:40]!r}, which is no {kind}")
        values.append(abs(value) if is_bus or name == "jdc" else value)
    return np.array(values, int if is_whole else float)
