"""A unit's setpoint changes by at most its ramp from one interval to the next.

A `ramp` row stands in the hour that the ramp leads into, and a `ramp_ahead` row repeats it in the hour before.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated

import numpy as np

from tcr.verifier.axes import N_DUAL, SIDES, side_position
from tcr.verifier.couplings.coupling import Coupling
from tcr.verifier.tolerances import SOLVER

if TYPE_CHECKING:
    from tcr.arrays import Floats
    from tcr.verifier.lagrangian import Charges
    from tcr.verifier.rows import StatedRows
    from tcr.verifier.task import Task
    from tcr.verifier.verdict import Verdict


class Ramps(Coupling):
    name = "ramp"
    echoes = ("ramp_ahead",)
    is_symmetric = True
    broken = "it moves faster than its ramp allows"
    misstated = "it is not the ramp between the setpoints"
    unknown = "a ramp to or from an hour whose setpoints were not given"

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        ramp_mw = task.case.network.units["ramp_mw_per_h"].to_numpy(float) * task.case.step_h
        self.units = np.flatnonzero(np.isfinite(ramp_mw))
        self.upper = np.tile(ramp_mw[self.units], (task.n_hour, 1))
        self.lower = -self.upper
        self._has_next_hour = np.append(task.follows[1:], False)

    def values(self, moves: Annotated[Floats, "n_hour n_control"]) -> Annotated[Floats, "n_hour n_coupled"]:
        task = self.task
        setpoint_mw = task.start[:, self.units] + moves[:, self.units]
        hour_before_mw = np.roll(setpoint_mw, 1, axis=0)
        published_mw = task.schedule.previous_mw[:, self.units]
        return setpoint_mw - np.where(task.follows[:, None], hour_before_mw, published_mw)

    def row_values(self, rows: StatedRows, moves: Floats) -> Annotated[Floats, "n_row"]:
        is_ahead = rows.kind == "ramp_ahead"
        is_known = ~is_ahead | self._has_next_hour[rows.hour]
        arrival = rows.hour + (is_ahead & is_known)
        return np.where(is_known, self.values(moves)[arrival, rows.element], np.nan)

    def charge(self, charges: Charges, rows: StatedRows, duals: Annotated[Floats, "n_dual n_row"]) -> None:
        """A ramp charges the hour that it leads into, and credits the one before."""
        hour, unit, signed = rows.hour, self.units[rows.element], duals * rows.side
        arrives = rows.kind == "ramp"
        charges.add(hour[arrives], unit[arrives], signed[:, arrives])
        within = arrives & self.task.follows[hour]
        charges.add(hour[within] - 1, unit[within], -signed[:, within])
        # A ramp into an hour that is not at hand has only its echo.
        leaves = ~arrives & ~self._has_next_hour[hour]
        charges.add(hour[leaves], unit[leaves], -signed[:, leaves])

    def check_echoes(self, rows: StatedRows, duals: Annotated[Floats, "n_dual n_row"], verdict: Verdict) -> None:
        """A ramp less its echo must be zero: in its price, in its weight and in the count of its rows."""
        task = self.task
        is_ahead = rows.kind == "ramp_ahead"
        figures = np.column_stack([*duals, np.ones(len(rows))])
        figures[is_ahead] *= -1
        difference = np.zeros((task.n_hour + 1, len(self.units), len(SIDES), N_DUAL + 1))
        np.add.at(difference, (rows.hour + is_ahead, rows.element, side_position(rows.side)), figures)
        is_uneven = (abs(difference[:-1]) > SOLVER).any(axis=(2, 3))
        is_uneven &= task.follows[:, None]
        verdict.cells(is_uneven, self.names, "its ramp has two different prices, or lacks a row")
