"""The security analysis: each repair's power flow on each network, intact and after every contingency."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Annotated

import numpy as np

from tcr.arrays import Bools, Floats, Ints
from tcr.physics.ac_outages import outage_blocks
from tcr.verifier.axes import AFTER_MOVES, AFTER_OUTAGE, INTACT, SIDES
from tcr.verifier.flows import CutOff, RepairFlows, RowFigures
from tcr.verifier.grids.ac import AcGrid, AfterOutage
from tcr.verifier.grids.grid import GridState
from tcr.verifier.grouping import GrowingTable, groups
from tcr.verifier.hourly import HourlyNetworks
from tcr.verifier.limits.monitored import LimitBounds
from tcr.verifier.situation import Situation
from tcr.verifier.tolerances import BREACH_PU, TOLERANCE, VOLTAGE_SCALE


def analyse(
    networks: HourlyNetworks, repairs: Sequence[RepairFlows], hours: slice
) -> dict[RepairFlows, list[VariantFlows]]:
    """Solve these repairs, which share their `networks`, so that each situation is factorised once for them all."""
    task = networks.task
    solved: dict[RepairFlows, list[VariantFlows]] = {flows: [] for flows in repairs}
    for flows in repairs:
        flows.loading_mw = np.zeros((hours.stop - hours.start, task.n_line))

    for variant in networks.variants(hours):
        intact = Situation.intact(variant)
        on_variant = [VariantFlows(flows, intact) for flows in repairs]
        for each in on_variant:
            solved[each.flows].append(each)
            np.fmax.at(each.flows.loading_mw, variant.hours - hours.start, each.loading_mw)
        wanted = [number for number in range(task.n_contingency) if any(flows.solves(number) for flows in repairs)]
        for block in outage_blocks(len(wanted), variant.network, len(variant.hours)):
            situations = list(filter(None, map(intact.after, wanted[block])))
            if task.version == 1:
                # That version skipped an outage that splits the grid.
                situations = [situation for situation in situations if situation.grid.is_secured.all()]
            for each in on_variant:
                each.solve_after([own for own in situations if each.flows.solves(own.contingency)])
    return solved


class WorstLevels:
    """For each side, hour and limit, the highest levels so far and their contingencies, in no order."""

    def __init__(self, n_hour: int, n_limit: int, n_kept: int) -> None:
        shape = len(SIDES), n_hour, n_limit, n_kept
        self.level: Annotated[Floats, "n_side n_hour n_limit n_kept"] = np.full(shape, -np.inf)
        self.contingency: Annotated[Ints, "n_side n_hour n_limit n_kept"] = np.full(shape, -1, np.int32)
        self._lowest_kept = np.full(shape[:3], -np.inf)

    def add(self, contingency: int, levels: Sequence[Floats], applies: Annotated[Bools, "n_limit"]) -> None:
        for side, level in enumerate(levels):
            hour, limit = np.divmod(np.flatnonzero(level > self._lowest_kept[side]), len(applies))
            hour, limit = hour[applies[limit]], limit[applies[limit]]
            if not len(hour):
                continue
            slot = self.level[side, hour, limit].argmin(axis=1)
            self.level[side, hour, limit, slot] = level[hour, limit]
            self.contingency[side, hour, limit, slot] = contingency
            self._lowest_kept[side, hour, limit] = self.level[side, hour, limit].min(axis=1)


class VariantFlows:
    """One repair on one network, in the hours that have it. What it finds is entered into `flows`."""

    def __init__(self, flows: RepairFlows, intact: Situation) -> None:
        self.flows, self.intact, self.task = flows, intact, flows.task
        self.pairs, self.hours = intact.variant.pairs, intact.variant.hours
        self.operation = intact.variant.operation(flows.repair.moves)
        case = self.task.case
        self.ac = AcGrid(case, intact.grid, self.operation) if case.physics == "ac" else None
        self.state = intact.grid.solve(self.operation) if self.ac is None else self.ac.state
        n_kept_by_stage = flows.n_kept[: self.task.n_stage]
        self.worst = [WorstLevels(len(self.hours), self.task.limits.count, n_kept) for n_kept in n_kept_by_stage]
        self._worst_exempt = []
        if flows.repair.is_published and case.unmonitored is not None:
            self._worst_exempt = [WorstLevels(len(self.hours), self.task.limits.count, 1) for _ in self.worst]
        self._rows_after = {figures: self._rows_by_contingency(figures) for figures in flows.all_figures}
        self._record(intact, {INTACT: self.state})

    @property
    def loading_mw(self) -> Annotated[Floats, "n_hour n_line"]:
        size_mw = abs(self.state.value[:, : self.task.n_line])
        return size_mw if self.state.beyond_mw is None else size_mw + self.state.beyond_mw

    def curative_mw(self, contingency: int) -> Annotated[Floats, "n_hour n_unit"] | None:
        return self.flows.repair.curative.after(contingency, self.hours, self.task.n_unit)

    def situation(self, contingency: int) -> Situation:
        """What a contingency leaves. That is the intact grid if it takes nothing."""
        return self.intact.after(contingency) or self.intact

    def solve_after(self, situations: list[Situation]) -> None:
        cases: dict[tuple[int, int], AfterOutage] = {}
        for situation in situations:
            cases[situation.contingency, AFTER_OUTAGE] = AfterOutage(situation.grid, None)
            curative_mw = self.curative_mw(situation.contingency) if self.task.has_curative_moves else None
            if curative_mw is not None:
                cases[situation.contingency, AFTER_MOVES] = AfterOutage(situation.grid, curative_mw)
        solved = dict(zip(cases, self._states_after(list(cases.values())), strict=True))

        for situation in situations:
            contingency = situation.contingency
            states = {AFTER_OUTAGE: solved[contingency, AFTER_OUTAGE]}
            if self.task.has_curative_moves:
                states[AFTER_MOVES] = solved.get((contingency, AFTER_MOVES), states[AFTER_OUTAGE])
            self._record(situation, states)

            is_cut_off = ~situation.grid.is_secured
            if is_cut_off.any():
                units = np.flatnonzero(is_cut_off[situation.grid.intact.unit_index])
                self.flows.cut_off.append(CutOff(self.pairs, contingency, np.flatnonzero(is_cut_off), units))

    def _states_after(self, cases: list[AfterOutage]) -> list[GridState]:
        # Version 1 carried an AC flow over an outage by the DC model's factors.
        if self.ac is not None and self.task.version > 1:
            return self.ac.solve_after(cases)
        return [grid.solve_after(self.operation, self.state, curative_mw) for grid, curative_mw in cases]

    def enter_tight_limits(self, bounds: LimitBounds) -> None:
        self._enter_tight(self.worst, bounds, self.flows.tight)
        self._enter_tight(self._worst_exempt, bounds, self.flows.tight_exempt)

    def _enter_tight(self, by_stage: list[WorstLevels], bounds: LimitBounds, tight: GrowingTable) -> None:
        hours = self.hours - bounds.hours.start
        for stage, worst in enumerate(by_stage):
            bound = bounds.bound[stage][:, hours]
            fixed_margin = bounds.fixed_margin[stage][:, hours]
            level = worst.level.max(axis=3)
            cell = np.nonzero(level > bound - fixed_margin - TOLERANCE - self.task.noise)
            side, hour, limit = cell
            slot = worst.level[cell].argmax(axis=1)
            tight.add(
                pair=self.pairs[hour],
                stage=stage,
                side=SIDES[side],
                element=limit,
                contingency=worst.contingency[side, hour, limit, slot],
                level=level[cell],
                bound=bound[cell],
                fixed_margin=fixed_margin[cell],
            )

    def _rows_by_contingency(self, figures: RowFigures) -> dict[int, Ints]:
        rows = figures.rows
        own = np.flatnonzero(rows.is_monitored & np.isin(rows.pair, self.pairs))
        return {contingency: own[some] for contingency, some in groups(rows.contingency[own])}

    def _record(self, situation: Situation, states: dict[int, GridState]) -> None:
        """`states` are by stage."""
        flows, contingency = self.flows, situation.contingency
        for stage, state in states.items():
            levels = situation.levels(state)
            self.worst[stage].add(contingency, levels, situation.applies)
            if self._worst_exempt:
                self._worst_exempt[stage].add(contingency, levels, situation.is_exempt)
            self._enter_divergence(situation, state)
            for figures, rows_after in self._rows_after.items():
                if (own := rows_after.get(contingency)) is not None:
                    self._enter_levels(figures, own[figures.rows.stage[own] == stage], situation, levels)
        if (own := self._rows_after[flows.figures].get(contingency)) is not None:
            self._enter_slopes(own, situation)
        last = states[max(states)]
        if last.ac is not None and flows.repair.is_published and not situation.grid.has_voltages:
            self._enter_breaches(situation, last.ac.voltage_pu)

    def _enter_divergence(self, situation: Situation, state: GridState) -> None:
        """An outage's flow counts as diverged only where the intact one has a solution."""
        if state.ac is None or self.state.ac is None:
            return
        was_tried = self.state.ac.converged | situation.is_intact
        self.flows.diverged.add(pair=self.pairs[was_tried & ~state.ac.converged], contingency=situation.contingency)

    def _enter_levels(self, figures: RowFigures, own: Ints, situation: Situation, levels: Sequence[Floats]) -> None:
        rows = figures.rows
        limit = rows.element[own]
        cell = np.searchsorted(self.pairs, rows.pair[own]), limit
        upper, lower = levels
        level = np.where(rows.side[own] > 0, upper[cell], lower[cell])
        figures.level[own] = level
        figures.applies[own] = situation.applies[limit]
        figures.is_exempt[own] = situation.is_exempt[limit]

        # A voltage's price is for one pu at its value or, in a table that states none, at its limit.
        states_value = "value_before" in rows.table
        voltage_pu = np.sqrt(abs(level) / VOLTAGE_SCALE) if states_value else rows.column("limit")[own]
        level_per_pu = 2 * VOLTAGE_SCALE * voltage_pu
        figures.level_per_unit[own] = np.where(figures.is_voltage[own], level_per_pu, situation.scale[limit])

    def _enter_slopes(self, own: Ints, situation: Situation) -> None:
        flows, rows, duals = self.flows, self.flows.repair.rows, self.flows.repair.duals
        own = own[duals[:, own].any(axis=0)]
        if not len(own):
            return
        limits, of_row = np.unique(rows.element[own], return_inverse=True)
        by_control = situation.by_control(limits)[of_row]
        per_level = duals[:, own] * rows.side[own] / flows.figures.level_per_unit[own]
        slope: Annotated[Floats, "n_dual n_row n_control"] = per_level[:, :, None] * by_control
        np.add.at(flows.slope, (slice(None), rows.hour[own]), slope)  # type: ignore[arg-type]
        is_after_moves = rows.stage[own] == AFTER_MOVES
        if is_after_moves.any():
            flows.curative_slopes.append((own[is_after_moves], slope[:, is_after_moves, : self.task.n_unit]))

    def _enter_breaches(self, situation: Situation, voltage_pu: Annotated[Floats, "n_hour n_bus"]) -> None:
        """Gather the voltages that are outside their band by half of what makes a breach."""
        grid = situation.grid
        for side, column in zip(SIDES, ("v_max_pu", "v_min_pu"), strict=True):
            limit_pu = grid.intact.buses[column].to_numpy(float)
            is_outside = side * (voltage_pu - limit_pu) > BREACH_PU / 2
            hour, bus = np.nonzero(is_outside & grid.is_secured)
            self.flows.breaches.add(
                pair=self.pairs[hour],
                contingency=situation.contingency,
                bus=bus,
                side=side,
                limit=limit_pu[bus],
                value=voltage_pu[hour, bus],
            )
