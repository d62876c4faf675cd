"""Other programs' contingency lists as sources of a study's tables."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from tcr.errors import InputError, Problem
from tcr.io.contingency_lists import con
from tcr.io.contingency_lists.crac import read_crac
from tcr.io.contingency_lists.crac_file import load_crac
from tcr.io.contingency_lists.sniffing import FILLED_TABLES, is_crac
from tcr.io.study.gather import Source
from tcr.io.study.study_file import Description, StudyFile
from tcr.model.network import Network


@dataclass(frozen=True)
class Listed:
    """A table's plain files, and the rows that the lists beside them give it."""

    source: list[Path | pd.DataFrame]
    notes: list[str]
    warnings: list[str]


def has_lists(name: str, source: Source | None) -> bool:
    if name not in ("crac", *FILLED_TABLES) or source is None or isinstance(source, pd.DataFrame):
        return False
    return any(is_crac(path) or (name == "contingencies" and _is_con(path)) for path in source)


def read_lists(name: str, paths: Source, network: Network, study: Description) -> Listed:
    assert isinstance(study, StudyFile)
    assert not isinstance(paths, pd.DataFrame)
    cons = [path for path in paths if name == "contingencies" and _is_con(path)]
    cracs = [path for path in paths if is_crac(path)]
    listed = Listed([path for path in paths if path not in (*cons, *cracs)], [], [])
    if cons:
        frame, notes = con.read_con(cons, network, shunts_matter=study.physics == "ac")
        listed.source.append(_named(frame, cons[0], "PSS/E contingency list"))
        listed.notes.extend(notes)
    if cracs and (len(cracs) > 1 or tuple(cracs) != study.inputs.crac):
        what = "a study has one CRAC, for all its hours"
        raise InputError(Problem(str(study.path), f"key inputs.{name}", what, "Name one, under the key crac."))
    for path in cracs:
        crac = read_crac(load_crac(path, study.inputs.networks), network)
        listed.source.append(_named(crac.tables[name], path, "CRAC"))
        listed.warnings.extend(crac.warnings if name == "crac" else ())
    return listed


def _named(frame: pd.DataFrame, path: Path, form: str) -> pd.DataFrame:
    frame.attrs.update(file=str(path), form=form)
    return frame


def _is_con(path: Path) -> bool:
    return path.suffix.lower() in con.SUFFIXES
