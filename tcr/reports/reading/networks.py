"""Each hour's network with its setpoints and actions, in the files that it came from."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path, PurePosixPath
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

from tcr.io.networks.archives import Files, packed
from tcr.io.networks.hourly.originals import Originals
from tcr.io.networks.matpower_writer import write_matpower
from tcr.io.networks.powsybl.write import with_case_date
from tcr.io.networks.write import write_files
from tcr.model.changes import lowest_within
from tcr.model.network import Network
from tcr.model.schedule import bus_loads, supply_voltages
from tcr.model.taps import with_turned_taps
from tcr.model.timeline import Timeline
from tcr.reports.reading.export import check_destination
from tcr.reports.reading.selection import Selection, refuse
from tcr.store.files import replacing
from tcr.store.model import StoredModel

_CERTIFIED = ("unchanged", "repaired")
# The table and the column that each kind of action sets.
_ACTIONS = {"shift_deg": ("lines", "shift_deg"), "link_mw": ("links", "p_mw"), "in_service": ("lines", "in_service")}


def export_networks(selection: Selection, out: Path, *, corrected: bool = False) -> list[str]:
    """Write a network for each hour into the folder `out`. Returns a line to print for each file.

    With `corrected`, the files get the calibrated parameters and ratings. Nothing is written unless all can be.
    """
    if out.is_file():
        refuse(out, "networks are written into a folder, and this names a file", "Give --out a folder.")
    lines, digests = [], dict[Path, int]()
    with ExitStack() as drafts:
        for time, status, files in _hours(selection, corrected):
            for name, content in files.items():
                path = out / name
                if path not in digests:
                    check_destination(selection.store, [path])
                    drafts.enter_context(replacing(path)).write_bytes(content)
                    is_doubtful = status not in _CERTIFIED and name == next(iter(files))
                    lines.append(f"{path}  (not certified: {status})" if is_doubtful else str(path))
                if digests.setdefault(path, hash(content)) != hash(content):
                    refuse(path, f"at {time} it would differ from an earlier hour's", "Export each day by itself.")
    return lines


def _hours(selection: Selection, corrected: bool) -> Iterator[tuple[pd.Timestamp, str, Files]]:
    """Each hour's time and status, and its files by their names on disk."""
    store = selection.store
    for run in selection.runs:
        model = StoredModel.of(store, run)
        entry = store.entry(run, "network_originals")
        originals: Originals | None = entry.load() if entry else None
        for date in (date for date, own in selection.days.items() if own.run_id == run.run_id):
            tables = store.read_days({date: run}, ("decisions", "setpoints", "actions"))
            statuses = tables["decisions"].set_index("time")["status"].sort_index()
            times = pd.DatetimeIndex(statuses.index)
            hours_of_case = Counter(map(originals.case_at, times) if originals else ())
            for time, wanted in zip(times, _networks(model, times, tables, corrected), strict=True):
                if originals is None:
                    files = _as_matpower(wanted, time, f"{run.study} at {time}, with the setpoints of {run.run_id}")
                else:
                    is_shared = hours_of_case[originals.case_at(time)] > 1 or model.case.network.files is None
                    is_only_hour = len(selection.days) == len(times) == 1
                    files = _edited(originals, time, wanted, renamed=is_shared and not is_only_hour)
                yield time, statuses[time], files


def _edited(originals: Originals, time: pd.Timestamp, wanted: Network, *, renamed: bool) -> Files:
    """A file that served several hours is `renamed` after each. Several files of one hour get a folder instead."""
    case = originals.case_at(time)
    files = write_files(originals.contents(case), wanted)
    own = originals.files[originals.files["case"] == case]
    compressions = dict(zip(map(PurePosixPath, own["name"]), own["compression"], strict=True))
    on_disk = packed(with_case_date(files, time) if renamed else files, compressions)
    if not renamed:
        return on_disk
    if len(on_disk) > 1:
        return {_stamp(time) / name: content for name, content in on_disk.items()}
    ((name, content),) = on_disk.items()
    suffix = "".join(name.suffixes[-2:]) if compressions.get(name.with_suffix("")) else name.suffix
    return {name.with_name(f"{name.name.removesuffix(suffix)}_{_stamp(time)}{suffix}"): content}


def _as_matpower(wanted: Network, time: pd.Timestamp, title: str) -> Files:
    """For MATPOWER's own format, and for those that cannot be written back."""
    with TemporaryDirectory() as folder:
        path = Path(folder, f"grid_{_stamp(time)}.m")
        write_matpower(wanted, path, title)
        return {PurePosixPath(path.name): path.read_bytes()}


def _stamp(time: pd.Timestamp) -> str:
    return f"{time.tz_convert('UTC'):%Y%m%dT%H%MZ}"


def _networks(
    model: StoredModel, times: pd.DatetimeIndex, tables: dict[str, pd.DataFrame], corrected: bool
) -> Iterator[Network]:
    """The network that each interval begins in, with its loads, its setpoints and what is done beforehand."""
    case = with_turned_taps(model.case, tables["actions"])
    if corrected:
        variants = Timeline(case.switching, model.belief.seen).variants(
            model.belief.network_of(case), times, case.step_h
        )
        rating_mw = model.belief.hourly_ratings(case, times).rating_mw
    else:
        variants = Timeline(case.switching).variants(case.network, times, case.step_h)
        rating_mw = lowest_within(case.network, "lines", "rating_mw", times, case.step_h)
    loads = model.loads(times[0], times[-1] + pd.Timedelta(hours=case.step_h))
    load_mw, load_mvar = bus_loads(case, times, loads)
    supply_pu = supply_voltages(case, times)
    actions = tables["actions"][tables["actions"]["contingency"].isna()]

    for hour, time in enumerate(times):
        network = variants.networks[variants.first[hour]]
        buses = network.buses.assign(load_mw=load_mw[hour], load_mvar=load_mvar[hour])
        if network.shunts_in_dc and not case.traits.has_shunts and case.physics == "linear":
            buses["load_mw"] -= buses["shunt_mw"]  # a DC study's loads include them
        buses["v_set_pu"] = np.where(np.isnan(supply_pu[hour]), buses["v_set_pu"], supply_pu[hour])
        setpoints = tables["setpoints"][tables["setpoints"]["time"] == time]
        setpoints = setpoints.set_index(setpoints["unit"].astype(str))[["p_mw", "q_mvar"]]
        units = network.units.assign(**setpoints.reindex(network.units.index).fillna(network.units))
        edited = {"lines": network.lines.assign(rating_mw=rating_mw[hour]), "links": network.links.copy()}
        for kind, name, value in actions.loc[actions["time"] == time, ["kind", "id", "value"]].to_numpy():
            table, column = _ACTIONS[kind]
            edited[table].loc[name, column] = bool(value) if kind == "in_service" else value
        yield replace(network, buses=buses, units=units, lines=edited["lines"], links=edited["links"])
