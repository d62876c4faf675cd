"""The network, as the study's tables amend it: with the study's units in place of its own, and its links added."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import pandas as pd

from tcr.model import storage
from tcr.model.inputs import INPUTS, STUDY_NEEDS
from tcr.model.settings import Settings
from tcr.store.entry import Entry, Output
from tcr_tasks.stage import Job, stage

if TYPE_CHECKING:
    from tcr.io.networks.hourly.plan import Plan
    from tcr.io.study.networks import Naming

# What only a repair reads of a unit, and the values that stand in for it before.
REPAIR_ONLY = {
    **{"cost_up": 1.0, "cost_down": 1.0, "cost_q": 1.0, "marginal_cost": 0.0, "cost_curve": ""},
    **{"ramp_mw_per_h": float("inf"), "curative_mw": 0.0},
    **dict.fromkeys(storage.COLUMNS, float("nan")),
}


_AMENDING = [table for table in INPUTS.values() if table.amend]
_NEEDS = dict.fromkeys(need for table in _AMENDING for need in table.needs)


@stage(files=["network", "past_networks"], study=["model", "physics"])
def network_files(job: Job, plan: Plan, naming: Naming) -> Output:
    """The files of several hours as one network, and their own schedules. No edit of a table has them read again."""
    from tcr.io.study.networks import read_planned

    return Output(read_planned(job.study, plan, naming))


@stage(files=["network"])
def network_originals(job: Job, plan: Plan | None) -> Output:
    """The files of the hours to repair, for `tcr export --format network`. None where they cannot be written back."""
    from tcr.io.study.networks import originals_of

    return Output(originals_of(job.study, plan))


@stage(
    files=["network", *(table.name for table in _AMENDING)],
    study=["model", *(need for need in _NEEDS if need in STUDY_NEEDS)],
    settings=[need for need in _NEEDS if need in Settings.model_fields],
)
def network(job: Job, files: Entry | None = None, naming: Naming | None = None) -> Output:
    """`files` are from `network_files`. Else the study's one file is read, with the switches of `naming` as lines."""
    from tcr.io.networks.checks import check_network
    from tcr.io.networks.read import read_network
    from tcr.io.study.cross_checks import remarks_on
    from tcr.io.study.own_series import series_of, with_own_changes
    from tcr.io.study.tables import amended, read_input
    from tcr_contracts import guards

    path = job.study.inputs.network
    if files is not None:
        network, _ = files.load()
    else:
        network = read_network(path)
        check_network(network, job.study.model, str(path))
        network = with_own_changes(naming.separated(network) if naming else network, series_of(path), job.study)
    frames: dict[str, pd.DataFrame] = {}
    checks = []
    notes: list[str] = []
    warnings: list[str] = []
    for declared in _AMENDING:
        name = declared.name
        table = read_input(job.study, name, network, frames)
        if table:
            frames[name] = table.frame
            notes += table.notes
            warnings += table.warnings
        if table and not declared.used_by:  # the others are guarded by tasks of their own
            checks += guards.input_table(name, table.frame, network, job.source(name))
        network = amended(network, name, table)
    checks += guards.network(network, path)
    facts = {"ramps": bool((network.units["ramp_mw_per_h"] < float("inf")).any())}
    if network.units["max_mwh"].notna().any():
        facts["storage"] = True
    own_notes, own_warnings = remarks_on(network)
    return Output(replace(network, notes=()), facts, checks, (*own_notes, *notes), (*own_warnings, *warnings))


@stage()
def grid(job: Job, network: Entry) -> Output:
    """The network without prices, ramps and energy. No stage before the repair follows an edit of those."""
    priced = network.load()
    # The candidates' reader must still know which units are stores.
    is_store = priced.units["max_mwh"].notna()
    units = priced.units.assign(**REPAIR_ONLY)
    units.loc[is_store, "max_mwh"] = 1.0
    return Output(replace(priced, units=units))
