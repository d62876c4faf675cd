"""An IIDM, UCTE-DEF or CGMES case with the set points, states and parameters of another version of its network."""

from __future__ import annotations

import re
import zipfile
from pathlib import PurePosixPath
from typing import Any

import pandas as pd

from tcr.io.networks.archives import Files
from tcr.io.networks.differences import differing
from tcr.io.networks.faults import Faults
from tcr.io.networks.links import injections_mw
from tcr.io.networks.powsybl import heads
from tcr.io.networks.powsybl.cim import Profiles
from tcr.io.networks.powsybl.edits import Edit, edit_model
from tcr.io.networks.powsybl.ssh import enter_edits, enter_link_flows
from tcr.model.network import Network

_FORMATS = {".jiidm": "JIIDM", ".biidm": "BIIDM"}


def write_case(files: Files, model: Any, saved: Network, wanted: Network, faults: Faults) -> Files:
    """The `files`, of which the library made `model`, with what `wanted` has in place of `saved`."""
    edits = edit_model(model, saved, wanted, faults)
    if model.source_format == "CGMES":
        return _edited_profiles(files, edits, _converter_draws_mw(model, saved, wanted), faults)
    ((name, content),) = files.items()
    if model.source_format == "UCTE" and not heads.is_xiidm(content) and name.suffix.lower() not in _FORMATS:
        return {name: _exported(model, "UCTE", {})}
    # A file that another program wrote must go back in the version which that program reads.
    version = re.search(r"/schema/iidm/(\d+)_(\d+)", heads.text(content))
    parameters = {"iidm.export.xml.version": f"{version[1]}.{version[2]}"} if version else {}
    return {name: _exported(model, _FORMATS.get(name.suffix.lower(), "XIIDM"), parameters)}


def with_case_date(files: Files, time: pd.Timestamp) -> Files:
    """The files of a case that served several hours, as those of one of them."""
    stamp = time.tz_convert("UTC").strftime("%Y-%m-%dT%H:%M:%SZ").encode()
    dated = {}
    for name, content in files.items():
        is_dated = not heads.cim_version(name, content) or "SteadyStateHypothesis" in heads.text(content)
        pattern = rb"""(caseDate"?\s*[=:]\s*["']|Model\.scenarioTime>)[^"'<]+"""
        dated[name] = re.sub(pattern, rb"\g<1>" + stamp, content, count=1) if is_dated else content
    return dated


def _exported(model: Any, kind: str, parameters: dict[str, str]) -> bytes:
    with zipfile.ZipFile(model.save_to_binary_buffer(kind, parameters)) as archive:
        return archive.read(archive.namelist()[0])


def _converter_draws_mw(model: Any, saved: Network, wanted: Network) -> dict[str, float]:
    links = wanted.links.loc[differing(wanted.links, saved.links, "p_mw")]
    stations = model.get_hvdc_lines().loc[links.index]
    injected_mw = injections_mw(links)
    return {
        station: -injected_mw[end][link]
        for end, side in (("from", 1), ("to", 2))
        for link, station in stations[f"converter_station{side}_id"].items()
    }


def _edited_profiles(files: Files, edits: list[Edit], draws_mw: dict[str, float], faults: Faults) -> Files:
    profiles = Profiles({str(name): content for name, content in files.items()}, faults.file)
    enter_edits(profiles, edits)
    enter_link_flows(profiles, draws_mw)
    return {PurePosixPath(name): content for name, content in profiles.contents().items()}
