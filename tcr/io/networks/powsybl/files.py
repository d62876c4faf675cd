"""Handing a file to pypowsybl, and turning what it cannot read into a message with a cure."""

from __future__ import annotations

import io
import logging
import re
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import PurePosixPath
from tempfile import TemporaryDirectory
from typing import Any

import pandas as pd

from tcr.errors import InputError, Problem
from tcr.io.networks.archives import Files
from tcr.io.networks.faults import Faults, listed
from tcr.io.networks.formats import library
from tcr.io.networks.powsybl import cgmes, heads
from tcr.io.networks.powsybl.cim import Profiles
from tcr.io.networks.powsybl.net import convert
from tcr.model.network import Network

SUFFIXES = (*heads.IIDM_SUFFIXES, ".xml", ".uct", ".ucte")

# The library's model, and the network that is made of it.
Opened = tuple[Any, Network]

# CGMES 2.4 is built on CIM 16, and CGMES 3 on CIM 100.
_READ_CIM = {"16", "100"}
_OUTSIDE_REFERENCE = re.compile(r"<!(?:DOCTYPE|ENTITY)[^>\[]*\s(?:SYSTEM|PUBLIC)\s")
_BANNER = re.compile(r"PSS/E [\w ]+ (\.\.\.|end\.)$")


def holds_cgmes(files: Files) -> bool:
    return any(heads.cim_version(name, content) for name, content in files.items())


def open_cgmes(files: Files, file: str) -> Opened:
    versions = {name: version for name, content in files.items() if (version := heads.cim_version(name, content))}
    if unread := set(versions.values()) - _READ_CIM:
        what = f"it is written in CIM {listed(sorted(unread))}, and only CGMES 2.4 (CIM 16) and 3 (CIM 100) are read"
        raise InputError(Problem(file, "", what, "Export the model as CGMES 2.4.15 or 3.0 from the tool that made it."))
    profiles = {name.name: files[name] for name in versions}
    if any(profiles[name.name] != files[name] for name in versions):
        raise InputError(Problem(file, "", "two different profiles in it have one name", cgmes.CURE))
    headers = " ".join(map(heads.text, profiles.values()))
    if "SteadyStateHypothesis" not in headers and "StateVariables" not in headers:
        what = "it has no SSH profile, which holds the loads, the outputs and the positions of switches and taps"
        raise InputError(Problem(file, "", what, cgmes.CURE))

    for name, content in profiles.items():
        _refuse_outside_references(content, file, name)
    faults, case = Faults(file), Profiles(profiles, file)
    cgmes.prepare(case, faults)
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w") as packed:
        for name, content in sorted(case.contents().items()):
            packed.writestr(zipfile.ZipInfo(str(PurePosixPath(name).with_suffix(".xml"))), content)
    # Left to itself the library takes a missing boundary set from the user's home, where no cache key would see it.
    with TemporaryDirectory() as nowhere:
        model = load(archive, faults, "CGMES", cgmes.CURE, {"iidm.import.cgmes.boundary-location": nowhere})
    cgmes.check_import(case, model, faults)
    limits = cgmes.dropped_limits(case, faults)
    slopes = cgmes.slopes_kv_per_mvar(case)
    return model, convert(_Sorted(model), faults, more_limits=limits, places=cgmes.places(case), slopes=slopes)


def open_iidm(content: bytes, suffix: str, file: str) -> Opened:
    _refuse_outside_references(content, file, "")
    faults = Faults(file)
    cure = "If it is of a newer version, upgrade pypowsybl, or export it with iidm.export.xml.version set to 1.12."
    suffix = suffix if suffix in (".jiidm", ".biidm") else ".xiidm"
    model = load(_zipped(suffix, content), faults, "IIDM", cure)
    return model, convert(model, faults)


def open_ucte(text: str, file: str) -> Opened:
    faults = Faults(file)
    if described := re.search(r"^##TT.*\n\s*([^#\s].{18})", text, re.MULTILINE):
        what = "its taps have impedances and angles of their own, under ##TT, which are not read"
        faults.add(
            f"transformer {described[1]}", what, "Put its present tap's values under ##T and ##R, and delete ##TT."
        )
        faults.stop_if_any()
    cure = "Export it again as UCTE-DEF 02, which begins with ##C 2007.05.01, and keep its columns where they are."
    model = load(_zipped(".uct", text.lstrip().encode()), faults, "UCTE-DEF", cure)
    return model, convert(model, faults)


def _refuse_outside_references(content: bytes, file: str, place: str) -> None:
    if _OUTSIDE_REFERENCE.search(heads.text(content)):
        raise InputError(Problem(file, place, "its DOCTYPE refers to another file", "Remove the DOCTYPE."))


def _zipped(suffix: str, content: bytes) -> io.BytesIO:
    """The library takes bytes only as a zip."""
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w") as packed:
        packed.writestr(f"grid{suffix}", content)
    return archive


def load(archive: io.BytesIO, faults: Faults, kind: str, cure: str, parameters: Mapping[str, str] = {}) -> Any:
    with library_warnings():  # Its import complains of extras of its own, which are not used here.
        pypowsybl = library("pypowsybl", faults.file)
    try:
        with library_warnings() as complaints:
            model = pypowsybl.network.load_from_binary_buffer(archive, dict(parameters))
    except pypowsybl.PyPowsyblError as error:
        reason = " ".join(str(error).split())[:300]
        raise InputError(Problem(faults.file, "", f"pypowsybl cannot read it as {kind} ({reason})", cure)) from None
    _note_complaints(complaints, faults)
    return model


class _Sorted:
    """A model whose tables come sorted by id. The library merges CGMES areas in another order at each reading."""

    def __init__(self, model: Any) -> None:
        self._model = model

    def __getattr__(self, name: str) -> Any:
        member = getattr(self._model, name)

        def sorted_table(*arguments: Any, **options: Any) -> Any:
            result = member(*arguments, **options)
            return result.sort_index() if isinstance(result, pd.DataFrame) else result

        return sorted_table if callable(member) else member


class _Listener(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.messages: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.messages.append(" ".join(str(record.msg).split()))


@contextmanager
def library_warnings() -> Iterator[list[str]]:
    """Collect the library's warnings, and keep them off the terminal."""
    logger, listener = logging.getLogger("powsybl"), _Listener()
    level, propagate = logger.level, logger.propagate
    logger.addHandler(listener)
    logger.setLevel(logging.WARNING)
    logger.propagate = False
    try:
        yield listener.messages
    finally:
        logger.removeHandler(listener)
        logger.setLevel(level)
        logger.propagate = propagate


def _note_complaints(messages: list[str], faults: Faults, most: int = 20) -> None:
    """One note for each kind of warning. Those of a kind differ only in words with digits: ids and values."""
    kinds: dict[str, list[str]] = {}
    for message in sorted(message for message in messages if not _BANNER.match(message)):
        kinds.setdefault(re.sub(r"\S*\d\S*", "", message)[:60], []).append(message)
    for first, *others in list(kinds.values())[:most]:
        more = f" (and {len(others)} more like it)" if others else ""
        faults.notes.append(f"pypowsybl warns: {first[:200].rstrip('.')}{more}.")
    if len(kinds) > most:
        faults.notes.append(f"pypowsybl gives {len(kinds) - most} more kinds of warning.")
