"""A store's energy stays in its range, and ends the day no lower than the candidate's would."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from tcr.model.case import Case
from tcr.model.schedule import Schedule
from tcr.model.storage import Stores
from tcr.repair.couplings import Coupling, Kink, running_sums


def energy(case: Case) -> Callable[[Schedule], Coupling] | None:
    stores = Stores.of(case.network.units)
    if not len(stores):
        return None

    def coupling(schedule: Schedule) -> Coupling:
        """The schedule is one day. A row is the MWh in store at the end of its interval."""
        n_hour = len(schedule.times)
        candidate_mw = schedule.candidate[:, stores.unit]
        drawn_mwh = np.cumsum(stores.drawn_mw(candidate_mw), axis=0) * case.step_h
        candidate_mwh = schedule.initial_mwh[0] - drawn_mwh
        if np.isnan(candidate_mwh).any():
            raise ValueError("the energy is known only at the start of a schedule, so its days are repaired in turn")

        lower_mwh = np.tile(stores.min_mwh, (n_hour, 1))
        upper_mwh = np.tile(stores.max_mwh, (n_hour, 1))
        final_mwh = np.where(np.isnan(schedule.least_mwh[-1]), candidate_mwh[-1], schedule.least_mwh[-1])
        lower_mwh[-1] = np.clip(final_mwh, stores.min_mwh, stores.max_mwh)
        turning_point = Kink(
            move=-candidate_mw,
            slope_below=-case.step_h * stores.efficiency_in,
            slope_above=-case.step_h / stores.efficiency_out,
        )
        across = running_sums(n_hour)
        return Coupling(
            "energy", stores.unit, across, candidate_mwh, lower_mwh, upper_mwh, turning_point, stated_as="energy_mwh"
        )

    return coupling
