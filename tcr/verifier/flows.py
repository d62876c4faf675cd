"""What a repair's moves do to the grid, gathered over every network and every contingency."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated

import numpy as np

from tcr.arrays import Bools, Floats, Ints
from tcr.verifier.axes import AFTER_MOVES, INTACT, N_DUAL, side_position
from tcr.verifier.grouping import GrowingTable, groups
from tcr.verifier.limits.monitored import LimitBounds
from tcr.verifier.repairs import StatedRepair
from tcr.verifier.rows import StatedRows, limit_name
from tcr.verifier.task import Task
from tcr.verifier.tolerances import VOLTAGE_SCALE

_TIGHT = ("pair", "stage", "side", "element", "contingency", "level", "bound", "fixed_margin")


class RowFigures:
    """The verifier's own figures for the monitored rows of a table. They are NaN for any other row.

    Attributes:
        level, bound, nominal_bound, fixed_margin: as levels.
        level_per_unit: the level of one more MW or pu of the row as it is stated.
        applies: whether the limit holds on the row's network, and after its contingency.
        is_exempt: whether it would, but is only reported.
        has_unstated_start: whether its rating depends on a loading that the certificate does not state.
    """

    def __init__(self, rows: StatedRows, task: Task) -> None:
        self.rows = rows
        self.is_voltage = rows.of_limits(task.limits.is_voltage, False)
        self.is_symmetric = rows.of_limits(task.limits.is_symmetric, False)
        self._rated_line = rows.of_limits(task.limits.rated_line, -1)
        self.level = np.full(len(rows), np.nan)
        self.bound = np.full(len(rows), np.nan)
        self.nominal_bound = np.full(len(rows), np.nan)
        self.fixed_margin = np.full(len(rows), np.nan)
        self.level_per_unit = np.full(len(rows), np.nan)
        self.applies = np.zeros(len(rows), bool)
        self.is_exempt = np.zeros(len(rows), bool)
        self.has_unstated_start = np.zeros(len(rows), bool)

    def as_stated(self, level: Annotated[Floats, "n_row"]) -> Annotated[Floats, "n_row"]:
        """Levels of these rows as signed MW, or as pu."""
        voltage_pu = np.sqrt(abs(level) / VOLTAGE_SCALE)
        flow_mw = self.rows.side * level / self.level_per_unit
        return np.where(self.is_voltage, voltage_pu, flow_mw)

    def as_level(self, stated: Annotated[Floats, "n_row"]) -> Annotated[Floats, "n_row"]:
        """The reverse of `as_stated`."""
        unsigned = np.where(self.is_voltage, VOLTAGE_SCALE * stated**2, stated * self.level_per_unit)
        return unsigned * self.rows.side

    def enter_bounds(
        self, bounds: LimitBounds, nominal: LimitBounds, unstated_start: Annotated[Bools, "n_hour n_line"]
    ) -> None:
        rows, hours = self.rows, bounds.hours
        is_within = (rows.hour >= hours.start) & (rows.hour < hours.stop)
        own = np.flatnonzero(rows.is_monitored & is_within)
        hour = rows.hour[own] - hours.start
        cell = rows.stage[own], side_position(rows.side[own]), hour, rows.element[own]
        self.bound[own] = bounds.bound[cell]
        self.nominal_bound[own] = nominal.bound[cell]
        self.fixed_margin[own] = bounds.fixed_margin[cell]
        line = self._rated_line[own]
        is_emergency_rating = (line >= 0) & (rows.stage[own] != INTACT)
        self.has_unstated_start[own] = is_emergency_rating & unstated_start[hour, line]


@dataclass(frozen=True, eq=False)
class CutOff:
    """The `buses` and `units` that a contingency cuts off in some `pairs`."""

    pairs: Ints
    contingency: int
    buses: Ints
    units: Ints


class RepairFlows:
    """One repair's flows. `VariantFlows` fills them in, a few hours at a time.

    Attributes:
        figures: for the repair's own rows.
        other_figures: for the rows of other tables, by name.
        contingencies: the positions of those to solve, or None for all.
        n_kept: for each stage, how many of each limit's worst contingencies are kept.
        slope: what the monitored rows' dual values charge for raising each control.
        curative_slopes: rows after curative moves, each with what it charges for raising each unit then.
        loading_mw: the most that each line carries in the intact grid, for the hours last solved.
        tight: the worst row of each limit that is reached or passed, with any fixed margin taken off.
        tight_exempt: the same among the rows that are only reported, for the published repair.
        diverged: the AC flows with no solution.
        breaches: the AC voltages that are outside their band, on a model that does not limit them.
        has_unstated_start: whether that is so of any rating, as in `RowFigures`.
    """

    def __init__(self, repair: StatedRepair, n_kept: Sequence[int] = (1, 1, 1), **other_rows: StatedRows) -> None:
        self.task = task = repair.networks.task
        self.repair, self.n_kept = repair, n_kept
        self.figures = RowFigures(repair.rows, task)
        self.other_figures = {name: RowFigures(rows, task) for name, rows in other_rows.items()}
        self.contingencies: set[int] | None = None
        self.slope: Annotated[Floats, "n_dual n_hour n_control"] = np.zeros((N_DUAL, *repair.moves.shape))
        self.curative_slopes: list[tuple[Ints, Annotated[Floats, "n_dual n_row n_unit"]]] = []
        self.loading_mw: Annotated[Floats, "n_hour n_line"] = np.zeros((0, task.n_line))
        self.tight = GrowingTable(*_TIGHT)
        self.tight_exempt = GrowingTable(*_TIGHT)
        self.diverged = GrowingTable("pair", "contingency")
        self.breaches = GrowingTable("pair", "contingency", "bus", "side", "limit", "value")
        self.cut_off: list[CutOff] = []
        self.has_unstated_start = False

    @property
    def all_figures(self) -> list[RowFigures]:
        return [self.figures, *self.other_figures.values()]

    @property
    def has_diverged(self) -> Annotated[Bools, "n_hour"]:
        return self.repair.networks.hours_of(self.diverged["pair"])

    def solves(self, contingency: int) -> bool:
        return self.contingencies is None or contingency in self.contingencies

    def hours_with(self, tight_rows: Annotated[Bools, "n_tight"]) -> Annotated[Bools, "n_hour"]:
        return self.repair.networks.hours_of(self.tight["pair"][tight_rows])

    def tight_name(self, row: int, tight: GrowingTable | None = None) -> str:
        task, tight = self.task, self.tight if tight is None else tight
        limit, stage = tight["element"][row], tight["stage"][row]
        contingency = None if stage == INTACT else task.contingency_names[tight["contingency"][row]]
        return limit_name(task.limits.kind[limit], task.limits.ids[limit], contingency, stage == AFTER_MOVES)

    def is_running(
        self, hour: Annotated[Ints, "n_row"], contingency: Annotated[Ints, "n_row"]
    ) -> Annotated[Bools, "n_row n_unit"]:
        """The units that are neither lost nor cut off, in any of the hour's networks."""
        is_running = ~self.repair.networks.is_lost(hour, contingency)
        rows_after = dict(groups(contingency))
        for part in self.cut_off:
            if (after := rows_after.get(part.contingency)) is not None:
                is_then = np.isin(hour[after], self.repair.networks.hour[part.pairs])
                is_running[np.ix_(after[is_then], part.units)] = False
        return is_running
