"""Reading the files of a plan as one network, with each hour's schedules beside it."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from tcr.errors import InputError, Problem
from tcr.io.networks.archives import Files, unpack
from tcr.io.networks.checks import check_network
from tcr.io.networks.hourly.buses import on_common_buses
from tcr.io.networks.hourly.cases import CaseFile
from tcr.io.networks.hourly.plan import Plan
from tcr.io.networks.hourly.superset import ranking, refuse_other_grids, superset
from tcr.io.networks.powsybl.cgmes import CURE
from tcr.io.networks.read import read_files
from tcr.io.tabular import limits
from tcr.io.tabular.problems import Problems, refuse
from tcr.model.network import WARNING, Network
from tcr.model.settings import Model
from tcr.names import counted, listed

_MOST_PROBLEMS = 20


def read_plan(
    plan: Plan,
    renamed: Callable[[Network], Network],
    named_switches: Callable[[Network], Iterable[str]],
    *,
    model: Model,
    with_shunts: bool,
) -> tuple[Network, dict[str, pd.DataFrame]]:
    """The network, and the tables "candidates" and "loads" that its files hold for the plan's times.

    Each file's network is `renamed`, and its `named_switches` become lines. `with_shunts` is as in `Network.own_loads`.
    """
    cases = [each.case for each in plan.every]
    starts = pd.DatetimeIndex([each.start for each in plan.every])

    def checked(case: CaseFile) -> Network:
        network = read_case(case)
        check_network(network, model, case.name)
        return renamed(network)

    problems, read = Problems(), []
    for case in cases:
        read.append(problems.attempt(checked, case))
        if len(problems) > _MOST_PROBLEMS:
            break
    refuse(problems)

    order = ranking(len(cases), len(plan.past))
    ranked = [network for position in order if (network := read[position]) is not None]
    refuse_other_grids(ranked, [cases[position].name for position in order])
    ranked = on_common_buses(ranked, {name for network in ranked for name in named_switches(network)})
    networks = [ranked[rank] for rank in np.argsort(order)]
    network = superset(networks, starts, len(plan.past))

    is_past = np.arange(len(cases)) < len(plan.past)
    files = pd.DataFrame({"start": starts, "name": [Path(case.name).name for case in cases], "past": is_past})
    count = f"{counted(len(plan.ahead), 'network file')} for the hours to repair, and {len(plan.past)} for the history."
    notes = [count, *plan.notes, *_notes(ranked)]
    if network.remodelled:
        what = "the history's files have another reactance, so no finding corrects today's, for"
        notes.append(f"{WARNING}{what} {listed(network.remodelled)}.")
    network = replace(network, files=files, notes=tuple(notes))
    holding = [networks[position] for position in starts.searchsorted(plan.times, "right") - 1]
    return network, _schedules(network, holding, plan.times, with_shunts)


def read_case(case: CaseFile) -> Network:
    if case.fault:
        raise InputError(Problem(case.name, "", case.fault, CURE))
    return read_files(case_files(case), case.name)


def case_files(case: CaseFile) -> Files:
    """The content of a case's files, each under its whole path."""
    files: Files = {}
    for path in case.paths:
        limits.check_network_size(path)
        members = [member for member in case.members if member.path == path]
        names = [member.name for member in members]
        unpacked = unpack(path, only=names)
        if lacking := [name for name in names if name not in unpacked]:
            raise InputError(Problem(str(path), "", f"it holds no {lacking[0]}", "Pack or fetch it again."))
        files |= {member.whole_name: unpacked[member.name] for member in members}
    return files


def _notes(networks: Sequence[Network]) -> Iterator[str]:
    """Each kind of note once. Those of a kind differ only in their figures, and in the ids that they end with."""
    seen = set()
    for network in networks:
        kinds = {note: "".join(filter(str.isalpha, note.rpartition(": ")[0] or note)) for note in network.notes}
        yield from (note for note, kind in kinds.items() if kind not in seen)
        seen |= set(kinds.values())


def _schedules(
    network: Network, holding: Sequence[Network], times: pd.DatetimeIndex, with_shunts: bool
) -> dict[str, pd.DataFrame]:
    """Every unit's output and every loaded bus's load, at each time from the network that holds then."""
    outputs = [each.units[["p_mw", "q_mvar"]].reindex(network.units.index, fill_value=0.0) for each in holding]
    loads = [
        pd.DataFrame(np.column_stack(each.own_loads(with_shunts=with_shunts)), each.buses.index, ["p_mw", "q_mvar"])
        for each in holding
    ]
    is_loaded = network.buses.index.isin([bus for each in loads for bus in each.index[(each != 0).any(axis=1)]])
    is_loaded |= network.buses["load_mw"].to_numpy() != 0  # as in the history alone
    loads = [each.reindex(network.buses.index[is_loaded], fill_value=0.0) for each in loads]
    return {
        "candidates": pd.concat(outputs, keys=times, names=["time", "unit"]).reset_index(),
        "loads": pd.concat(loads, keys=times, names=["time", "bus"]).reset_index(),
    }
