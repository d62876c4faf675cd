"""How far a unit's output may change from one interval to the next."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from tcr.model.case import Case
from tcr.model.schedule import Schedule
from tcr.model.spans import follows
from tcr.repair.couplings import Coupling, changes


def ramps(case: Case) -> Callable[[Schedule], Coupling] | None:
    ramp_mw = case.network.units["ramp_mw_per_h"].to_numpy(float) * case.step_h
    units = np.flatnonzero(np.isfinite(ramp_mw))
    if not len(units):
        return None

    def coupling(schedule: Schedule) -> Coupling:
        """No ramp limits an hour whose setpoints before are unknown."""
        candidate_mw = schedule.candidate[:, units]
        before_mw = schedule.previous_mw[:, units]
        chained = np.flatnonzero(follows(schedule.times, case.step_h))
        before_mw[chained] = candidate_mw[chained - 1]
        is_free = np.isnan(before_mw)
        change_mw = np.where(is_free, 0.0, candidate_mw - before_mw)
        most_mw = np.where(is_free, np.inf, ramp_mw[units])
        across = changes(len(schedule.times))
        return Coupling("ramp", units, across, change_mw, -most_mw, most_mw, kind_ahead="ramp_ahead")

    return coupling
