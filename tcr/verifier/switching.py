"""What the certificates open and close, and what those operations cost."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Annotated

import numpy as np
import pandas as pd

from tcr.arrays import Bools, Floats
from tcr.model.belief import Belief
from tcr.model.case import Case
from tcr.model.schedule import Schedule, positions
from tcr.model.switches import Switches, switch_actions
from tcr.verifier.grouping import keys
from tcr.verifier.tolerances import differs
from tcr.verifier.verdict import Verdict


@dataclass(frozen=True, eq=False)
class StatedSwitching:
    """The sound `actions` on switches. An hour `is_active` if a switch is operated or out of its scheduled state."""

    actions: pd.DataFrame
    cost: Annotated[Floats, "n_hour"]
    is_active: Annotated[Bools, "n_hour"]


def read_switching(
    actions: pd.DataFrame, case: Case, belief: Belief, schedule: Schedule, verdict: Verdict
) -> StatedSwitching:
    """Holds each action to the table of switches, and each hour to `max_switched`."""
    rows, n_hour = switch_actions(actions), len(schedule.times)
    hour = schedule.times.get_indexer(pd.DatetimeIndex(rows["time"]))
    value = rows["value"].to_numpy(float)

    def report(faulty: Bools, what: str) -> None:
        verdict.rows(faulty, hour, lambda row: f"action on switch {rows['id'].iloc[row]}", what)

    if not case.has_switches:
        report(np.ones(len(rows), bool), "the study has no switches")
        return StatedSwitching(rows[:0], np.zeros(n_hour), np.zeros(n_hour, bool))

    switches = Switches.of(case, belief.seen, schedule.times)
    switch = positions(rows["id"], switches.ids)
    scheduled = switches.scheduled[hour, switch]
    is_allowed = (switch >= 0) & switches.is_free[hour, switch] & rows["contingency"].isna().to_numpy()
    is_change = value == ~scheduled
    is_repeated = is_allowed & keys(hour, switch).duplicated()
    report(~is_allowed, "it may not be switched then")
    report(is_allowed & ~is_change, "its value is not the opposite of its scheduled state")
    report(is_repeated, "it stands more than once")
    is_sound = is_allowed & is_change & ~is_repeated

    is_switched = np.zeros(switches.scheduled.shape, bool)
    is_switched[hour[is_sound], switch[is_sound]] = True
    verdict.hours(is_switched.sum(axis=1) > case.settings.max_switched, "more are switched than max_switched allows")

    # An operation is a change of state, unless the switch follows its schedule both before and after it.
    before = schedule.previous_in_service[0]
    was_closed = np.where(np.isnan(before), switches.scheduled[0], before == 1)
    is_closed = switches.scheduled ^ is_switched
    changes_state = is_closed != np.vstack([was_closed, is_closed[:-1]])
    was_switched = np.vstack([was_closed != switches.scheduled[0], is_switched[:-1]])
    is_operated = changes_state & (is_switched | was_switched)
    cost = is_operated * switches.price
    report(is_sound & differs(rows["delta"], value - scheduled), "its delta is not the change of its value")
    report(is_sound & differs(rows["cost"], cost[hour, switch]), "its cost is not that of its operation")
    return StatedSwitching(rows[is_sound], cost.sum(axis=1), (is_switched | is_operated).any(axis=1))
