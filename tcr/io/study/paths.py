"""Finding the files that a study names."""

from __future__ import annotations

import glob
import os
import zipfile
from collections.abc import Collection
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any

from tcr.errors import Missing, Problem
from tcr.io.contingency_lists.sniffing import FILLED_TABLES, is_crac, tables_filled_by
from tcr.io.tabular import limits
from tcr.model.inputs import FILE_INPUTS
from tcr.names import quoted, suggestion

OWN_SERIES = ("candidates", "loads")
_NETWORKS = ("network", "past_networks")


def locate_inputs(inputs: dict[str, Any], study: Path) -> list[Problem]:
    """Turn the entries of `[inputs]` into absolute paths, in place. An entry that matches nothing is a problem."""
    problems = []
    if inputs.pop("all_contingencies", None) is not None:
        cure = 'Write contingencies = "all".'
        problems.append(Problem(str(study), "key inputs.all_contingencies", "there is no such key", cure))
    if str(inputs.get("contingencies")).strip().lower() == "all":
        inputs.update(contingencies=[], all_contingencies=True)
    if inputs.pop("networks", None) is not None:
        cure = "Give a pattern or a list under network."
        problems.append(Problem(str(study), "key inputs.networks", "there is no such key", cure))
    own = [name for name in OWN_SERIES if str(inputs.get(name)).strip().lower() == "network"]
    for name in (*_NETWORKS, *FILE_INPUTS):
        entry = None if name in own else inputs.get(name)
        patterns: list[Any] = entry if isinstance(entry, list) and (entry or name != "network") else [entry]
        if not all(isinstance(pattern, str) for pattern in patterns):
            continue
        paths = []
        for pattern in patterns:
            found = _matches(pattern, study, is_table=name not in _NETWORKS)
            if not found:
                problems.append(_not_found(pattern, study, name))
            for path in found:  # before any stage runs on the other inputs
                (limits.check_network_size if name in _NETWORKS else limits.check_file_size)(path)
            paths += found or [_absolute(pattern, study)]
        inputs[name] = list(dict.fromkeys(paths))
        if name == "network":
            inputs.update(network=paths[0], networks=inputs[name])
    _add_what_lists_imply(inputs)
    if inputs.get("all_contingencies") and inputs["contingencies"]:
        what = '"all" would leave out the contingencies of the CRAC'
        problems.append(
            Problem(str(study), "key inputs.contingencies", what, "Take it out, or list others as a table.")
        )
    if isinstance(network := inputs.get("network"), Path):
        if may_have_series(network) or ("candidates" not in inputs and _holds_several(inputs["networks"])):
            own += unnamed_series(inputs)
        inputs.update({name: [network] for name in own})
    return problems


def _add_what_lists_imply(inputs: dict[str, Any]) -> None:
    """A `.con` file brings the `.sub` file of its name, and a CRAC the tables that it fills."""
    named = {name: inputs.get(name, []) for name in ("crac", *FILLED_TABLES)}
    if not all(isinstance(paths, list) and all(isinstance(path, Path) for path in paths) for paths in named.values()):
        return
    outages = named["contingencies"]
    if not any(path.suffix.lower() == ".sub" for path in outages):
        for con in [path for path in outages if path.suffix.lower() == ".con"]:
            outages += islice(filter(os.path.isfile, map(con.with_suffix, (".sub", ".SUB"))), 1)

    cracs = list(dict.fromkeys([*named["crac"], *filter(is_crac, outages)]))
    if cracs:
        inputs.update(crac=cracs, contingencies=[path for path in outages if not is_crac(path)])
    for crac in filter(is_crac, cracs[:1]):
        for name in tables_filled_by(crac):
            if name == "contingencies":
                inputs[name].append(crac)
            else:  # a study's own table says which of them move, and at what cost
                inputs[name] = named[name] or [crac]


def unnamed_series(named: Collection[str]) -> list[str]:
    """The tables that a network's own series stand in for. With `lines` and no candidates, a study only rates lines."""
    rates_only = "candidates" not in named and "lines" in named
    return [] if rates_only else [name for name in OWN_SERIES if name not in named]


def may_have_series(network: Path) -> bool:
    """Whether a network is PyPSA's, as far as names tell."""
    names = [network.name]
    with suppress(OSError, zipfile.BadZipFile):
        if network.is_dir():
            names = os.listdir(network)
        elif network.suffix.lower() == ".zip":
            with zipfile.ZipFile(network) as archive:
                names = archive.namelist()
    return any(name.lower().endswith((".nc", ".nc.gz", "buses.csv")) for name in names)


def is_plain(inputs: Any) -> bool:
    """Whether names alone tell that one network holds at all times, and that it has no switches to name."""
    network = inputs.network
    if len(inputs.networks) > 1 or inputs.past_networks:
        return False
    has_no_switches = network.suffix.lower() in (".m", ".json") or (network / "bus.csv").exists()
    return may_have_series(network) or (has_no_switches and inputs.candidates != (network,))


def _holds_several(paths: list[Path]) -> bool:
    if len(paths) > 1 or not (os.path.isdir(paths[0]) or paths[0].suffix.lower() == ".zip"):
        return len(paths) > 1
    from tcr.io.networks.hourly.cases import find_cases

    return len(find_cases(paths, "UTC")) > 1


def _spelt_out(pattern: str) -> str:
    return os.path.expanduser(pattern.strip().replace("\\", "/").replace("\0", "\ufffd"))


def _absolute(pattern: str, study: Path) -> Path:
    return study.parent / _spelt_out(pattern)


def _matches(pattern: str, study: Path, *, is_table: bool) -> list[Path]:
    path = _absolute(pattern, study)
    if pattern.strip() and (os.path.isfile(path) or (not is_table and os.path.isdir(path))):
        return [path]
    names = list(islice(glob.iglob(_spelt_out(pattern), root_dir=study.parent, recursive=True), limits.MAX_FILES + 1))
    limits.check_size(str(path), len(names), limits.MAX_FILES, "files")
    paths = (study.parent / name for name in sorted(names))
    is_wanted = os.path.isfile if is_table else os.path.exists
    # Excel keeps a lock file named ~$... beside each open workbook.
    return [path for path in paths if is_wanted(path) and not path.name.startswith("~$")]


def _not_found(pattern: str, study: Path, name: str) -> Problem:
    path = _absolute(pattern, study)
    what = f"no file matches {quoted(pattern)}"
    if pattern.strip() and os.path.isdir(path):
        cure = f"That is a folder. Name its files, as in {quoted(pattern.rstrip('/') + '/*.csv')}."
    else:
        neighbours = os.listdir(path.parent) if os.path.isdir(path.parent) and os.access(path.parent, os.R_OK) else []
        cure = f"{suggestion(path.name, sorted(neighbours))}Paths are relative to the study file."
    return Missing(str(study), f"key inputs.{name}", what, cure)
