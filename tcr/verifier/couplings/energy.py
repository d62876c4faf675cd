"""A store's energy stays in its range, and ends the day no lower than the candidate's would. The task is one day."""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated

import numpy as np

from tcr.model.storage import Stores
from tcr.verifier.axes import N_DUAL
from tcr.verifier.couplings.coupling import Coupling

if TYPE_CHECKING:
    from tcr.arrays import Floats
    from tcr.verifier.lagrangian import Charges
    from tcr.verifier.rows import StatedRows
    from tcr.verifier.task import Task


class StoredEnergy(Coupling):
    """Its value is the MWh in store at the end of each interval."""

    name = "energy"
    stated_as = "energy_mwh"
    broken = "its stored energy is out of range"
    misstated = "it is not the energy that the setpoints leave"
    unknown = "the energy of a store"

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self._stores = stores = Stores.of(task.case.network.units)
        self.units = stores.unit
        self.upper = np.tile(stores.max_mwh, (task.n_hour, 1))
        self.lower = np.tile(stores.min_mwh, (task.n_hour, 1))
        if len(stores):
            candidates_end_mwh = self.values(np.zeros(task.start.shape))[-1]
            self.lower[-1] = np.clip(candidates_end_mwh, stores.min_mwh, stores.max_mwh)

    def values(self, moves: Annotated[Floats, "n_hour n_control"]) -> Annotated[Floats, "n_hour n_coupled"]:
        task, stores = self.task, self._stores
        output_mw = task.start[:, self.units] + moves[:, self.units]
        charged_mw = np.maximum(-output_mw, 0.0) * stores.efficiency_in
        discharged_mw = np.maximum(output_mw, 0.0) / stores.efficiency_out
        gained_mwh = np.cumsum(charged_mw - discharged_mw, axis=0) * task.case.step_h
        return task.schedule.initial_mwh[0] + gained_mwh

    def charge(self, charges: Charges, rows: StatedRows, duals: Annotated[Floats, "n_dual n_row"]) -> None:
        """A row charges for the output of its own hour and of every earlier one, and more once the store discharges."""
        task, stores = self.task, self._stores
        of_row = np.zeros((task.n_hour, len(stores), N_DUAL))
        np.add.at(of_row, (rows.hour, rows.element), (duals * rows.side).T)
        of_later_rows = np.cumsum(of_row[::-1], axis=0)[::-1]
        per_mw_drawn = -np.moveaxis(of_later_rows, -1, 0) * task.case.step_h
        charges.add_kinked(
            self.units,
            kink=-task.start[:, self.units],
            slope_below=per_mw_drawn * stores.efficiency_in,
            slope_above=per_mw_drawn / stores.efficiency_out,
        )
