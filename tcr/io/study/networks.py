"""A study's network, from its one file or from a file for each hour. It is read before any table."""

from __future__ import annotations

import datetime as dt
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NoReturn

import pandas as pd

from tcr.errors import InputError, Missing, Problem
from tcr.io.networks.hourly.cases import CaseFile, find_cases
from tcr.io.networks.hourly.plan import Held, Plan, plan_given_hours, plan_own_hours, with_history
from tcr.io.study.aliases import alias_pairs
from tcr.io.study.ids import Ids
from tcr.io.study.own_series import Series
from tcr.io.study.paths import may_have_series, unnamed_series
from tcr.io.study.rows import Rows
from tcr.io.study.steps import check_steps, step_h
from tcr.io.study.study_file import StudyFile
from tcr.io.study.tables import TableReader, series_tables
from tcr.io.tabular.problems import Problems
from tcr.model.aliases import renamed
from tcr.model.inputs import FILE_INPUTS, INPUTS
from tcr.model.network import Network
from tcr.model.switchgear import couplers_of, separated
from tcr.names import bare_name

if TYPE_CHECKING:
    from tcr.io.networks.hourly.originals import Originals

# The tables in which a switch or a busbar may be named.
_NAMING = ("switching", "switches", "contingencies")
_BUSBAR_KINDS = ("bus", "busbar")


@dataclass(frozen=True, eq=False)
class Naming:
    """What a study's tables say of ids: the `aliases`, and each `id` that may be a switch's, or is a `busbar`'s."""

    aliases: pd.DataFrame | None
    named: pd.DataFrame

    @classmethod
    def of(cls, reader: TableReader) -> Naming:
        """A table at fault says nothing here. Its own reader refuses it."""
        rows = _gathered(reader, "aliases")
        aliases = rows and Problems().attempt(alias_pairs, rows)
        parts = [_named_in(rows) for name in _NAMING if name in INPUTS and (rows := _gathered(reader, name))]
        named = pd.concat(parts) if parts else pd.DataFrame({"id": [], "busbar": []}).astype({"busbar": bool})
        if aliases is not None:
            for one, other in (("old", "new"), ("new", "old")):
                twins = named.merge(aliases, left_on="id", right_on=one)
                named = pd.concat([named, twins[[other, "busbar"]].set_axis(["id", "busbar"], axis=1)])
        return cls(aliases, named.drop_duplicates().reset_index(drop=True))

    def key_parts(self) -> list[object]:
        return [self.aliases, self.named]

    def renamed(self, network: Network) -> Network:
        return network if self.aliases is None else renamed(network, self.aliases)

    def switches(self, network: Network) -> list[str]:
        """The switches that must be lines: those that are named, and those that couple a named busbar to another."""
        if network.switches is None or network.nodes is None:
            return []

        def among(known: pd.Index, written: pd.Series) -> pd.Index:
            positions = Ids("switch", known).positions(written.astype("category"))
            return known[positions[positions >= 0]]

        is_busbar = self.named["busbar"].to_numpy(bool)
        busbars = among(network.nodes.index, self.named["id"][is_busbar])
        return [*among(network.switches.index, self.named["id"][~is_busbar]), *couplers_of(network, busbars)]

    def separated(self, network: Network) -> Network:
        return separated(network, self.switches(network))


def files_reader(study: StudyFile) -> TableReader:
    """A reader of the study's tables that are files, for a look at them before there is a network."""
    own = series_tables(study)
    sources = {name: paths for name in FILE_INPUTS if (paths := getattr(study.inputs, name)) and name not in own}
    return TableReader(study, str(study.path), sources)


def plan_networks(study: StudyFile, dates: Sequence[dt.date] = ()) -> Plan | None:
    """Which files a run of these local `dates`, or of all, has to read. None where one network holds at all times."""
    inputs, timezone = study.inputs, study.timezone
    is_one_path = len(inputs.networks) == 1
    if is_one_path and may_have_series(inputs.network):
        if inputs.past_networks:
            what, cure = "a PyPSA network has no past networks", "Give what differed in the past under schedules."
            raise InputError(Problem(str(study.path), "key inputs.past_networks", what, cure))
        return None
    takes_schedules = "candidates" in series_tables(study)
    cases = find_cases(inputs.networks, timezone)
    is_undated = is_one_path and all(case.time is None for case in cases)
    if not cases or not (takes_schedules or inputs.past_networks or (len(cases) > 1 and not is_undated)):
        return None if is_one_path and not inputs.past_networks else _no_network(study, "network")

    if takes_schedules or not inputs.candidates:
        plan = plan_own_hours(cases, timezone, dates)
    else:
        plan = _plan_for_table(study, cases, dates)
    if not inputs.measurements or not (inputs.past_networks or len(cases) > 1):
        return plan
    past = find_cases(inputs.past_networks, timezone) if inputs.past_networks else cases
    return with_history(plan, past or _no_network(study, "past_networks"), study.settings.history_days, timezone)


def narrowed(study: StudyFile, plan: Plan) -> StudyFile:
    """The study with only the network files of its plan. Unless it names tables, they give its loads and candidates."""

    def paths(held: Sequence[Held]) -> tuple[object, ...]:
        return tuple(dict.fromkeys(path for each in held for path in each.case.paths))

    named = [name for name in FILE_INPUTS if getattr(study.inputs, name) and name not in series_tables(study)]
    own = {*series_tables(study), *unnamed_series(named)}
    first = plan.ahead[0].case.paths[0]
    files = {"network": first, "networks": paths(plan.ahead), "past_networks": paths(plan.past)}
    inputs = study.inputs.model_copy(update=files | dict.fromkeys(own, (first,)))
    return study.model_copy(update={"inputs": inputs})


def read_planned(study: StudyFile, plan: Plan, naming: Naming) -> tuple[Network, Series]:
    """The one network of the plan's files, and their own schedules."""
    from tcr.io.networks.hourly.read import read_plan

    with_shunts = study.model == "dc" and study.physics == "linear"
    return read_plan(plan, naming.renamed, naming.switches, model=study.model, with_shunts=with_shunts)


def originals_of(study: StudyFile, plan: Plan | None) -> Originals | None:
    """The files of the hours to repair, if they are of a format that can be written back."""
    from tcr.io.networks.hourly.originals import Originals

    cases = [each.case for each in plan.ahead] if plan else find_cases(study.inputs.networks, study.timezone)
    if not cases or any(case.members[0].name.suffix.lower() in (".m", ".json") for case in cases):
        return None
    return Originals.of(cases, [each.start for each in plan.ahead] if plan else [pd.Timestamp(0, tz="UTC")])


def _plan_for_table(study: StudyFile, cases: list[CaseFile], dates: Sequence[dt.date]) -> Plan:
    window = None
    if dates:
        # A day to either side covers every zone.
        first, last = (pd.Timestamp(date, tz="UTC") for date in (min(dates), max(dates)))
        window = (first - pd.Timedelta(days=1), last + pd.Timedelta(days=2))
    rows = files_reader(study).gather("candidates", window)
    assert rows is not None
    rows.frame = rows.frame.sort_values("time", ignore_index=True)
    offered = check_steps(rows)
    days = pd.Index(offered.tz_convert(study.timezone).date)
    if lacking := sorted(set(dates) - set(days)):
        what = f"there is no candidate on {lacking[0]} ({study.timezone})"
        raise InputError(Missing(str(study.inputs.candidates[-1]), "column time", what, "Add the candidates."))
    times = offered[days.isin(dates)] if dates else offered
    return plan_given_hours(cases, study.timezone, times, pd.Timedelta(hours=step_h(offered)).round("s"))


def _no_network(study: StudyFile, key: str) -> NoReturn:
    cure = "Give XIIDM, UCTE-DEF, CGMES or PSS/E files, or folders or archives of them."
    raise InputError(Missing(str(study.path), f"key inputs.{key}", "none of its files is a network", cure))


def _gathered(reader: TableReader, name: str) -> Rows | None:
    return Problems().attempt(reader.gather, name)


def _named_in(rows: Rows) -> pd.DataFrame:
    kinds = rows.texts("kind").astype(object).map(bare_name, na_action="ignore")
    by_id = pd.DataFrame({"id": rows.texts("id").astype(object), "busbar": kinds.isin(_BUSBAR_KINDS)})
    by_line = pd.DataFrame({"id": rows.texts("line").astype(object), "busbar": False})
    return pd.concat([by_id, by_line]).dropna()
