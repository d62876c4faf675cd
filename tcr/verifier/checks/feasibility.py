"""Whether a repair keeps its bounds, balances, couplings and limits."""

from __future__ import annotations

from typing import Annotated

import numpy as np

from tcr.arrays import Bools, Floats
from tcr.verifier.couplings.coupling import Coupling
from tcr.verifier.flows import RepairFlows
from tcr.verifier.grouping import keys, marked
from tcr.verifier.tolerances import EASED, SOLVER, TOLERANCE
from tcr.verifier.verdict import Verdict


def check_moves(flows: RepairFlows, verdict: Verdict) -> None:
    """What holds even in an infeasible hour: each control's bounds and taps, and the rules of curative moves."""
    task, repair, moves = flows.task, flows.repair, flows.repair.moves
    names = [repair.title + name for name in task.control_names]
    is_outside = (moves < task.lower - TOLERANCE) | (moves > task.upper + TOLERANCE)
    verdict.cells(is_outside, names, "its setpoint is outside its bounds")
    step = task.controls.step
    if step.any() and repair.keeps_to_taps:
        taps = moves / np.where(step > 0, step, np.inf)
        off_tap = abs(taps - np.round(taps)) * step
        for control, stops in task.controls.stops(task.schedule).items():
            off_tap[:, control] = np.nanmin(abs(moves[:, control, None] - stops), axis=1)
        verdict.cells(off_tap > TOLERANCE, names, "its angle lies between two taps")
    if len(repair.curative):
        _check_curative_moves(flows, names, verdict)


def _check_curative_moves(flows: RepairFlows, names: list[str], verdict: Verdict) -> None:
    task, curative = flows.task, flows.repair.curative

    def place(row: int) -> str:
        return f"{names[curative.unit[row]]} after the outage of {task.contingency_names[curative.contingency[row]]}"

    def report(faulty: Bools, what: str) -> None:
        verdict.rows(faulty, curative.hour, place, what)

    is_too_large = abs(curative.move_mw) > task.curative_mw[curative.unit] + SOLVER
    report(is_too_large, "its move is beyond its curative_mw")

    cell = curative.hour, curative.unit
    total_mw = flows.repair.moves[cell] + curative.move_mw
    is_outside = (total_mw < task.lower[cell] - TOLERANCE) | (total_mw > task.upper[cell] + TOLERANCE)
    report(is_outside, "it ends outside its bounds")

    is_running = flows.is_running(curative.hour, curative.contingency)
    report(~is_running[np.arange(len(curative)), curative.unit], "it is lost or cut off, and cannot move")
    report(_opens_unbalanced_outage(flows), "the curative moves do not add up to zero in each island")


def _opens_unbalanced_outage(flows: RepairFlows) -> Annotated[Bools, "n_move"]:
    """The first move of each hour and contingency whose moves do not cancel."""
    task, curative, islands = flows.task, flows.repair.curative, flows.repair.networks.islands
    code = curative.hour * task.n_contingency + curative.contingency
    _, first_move, outage_of_move = np.unique(code, return_index=True, return_inverse=True)
    n_equation = len(islands.coefficients)
    added_mw = curative.move_mw[:, None] * islands.coefficients.T[curative.unit]
    sum_mw: Annotated[Floats, "n_outage n_equation"] = np.zeros((len(first_move), n_equation))
    np.add.at(sum_mw, outage_of_move, added_mw)
    holds = np.zeros((task.n_hour, n_equation), bool)
    holds[islands.hour, islands.equation] = True
    is_unbalanced = (abs(sum_mw) > TOLERANCE + EASED) & holds[curative.hour[first_move]]
    return marked(first_move[is_unbalanced.any(axis=1)], len(curative))


class Violations:
    """The hours in which a repair breaks something: `surely`, and `possibly` within the rounding of the flows.

    `is_overloaded` and `may_be_overloaded` mark the rows of `flows.tight`.
    """

    def __init__(self, flows: RepairFlows) -> None:
        self._flows = flows
        task, repair = flows.task, flows.repair
        excess = flows.tight["level"] - flows.tight["bound"]
        self.is_overloaded: Annotated[Bools, "n_tight"] = excess > TOLERANCE + task.noise
        self.may_be_overloaded: Annotated[Bools, "n_tight"] = excess > TOLERANCE - task.noise
        self._imbalance_mw = abs(repair.networks.islands.surplus_mw(repair.moves))
        self._coupling_excess = {coupling: self._excess(coupling) for coupling in task.couplings}
        self.surely = self._hours(self.is_overloaded, TOLERANCE + SOLVER)
        self.possibly = self._hours(self.may_be_overloaded, TOLERANCE - SOLVER)

    def report(self, verdict: Verdict, is_certified: Annotated[Bools, "n_hour"]) -> None:
        """Name everything that breaks in the hours that are certified."""
        flows, networks = self._flows, self._flows.repair.networks
        islands = networks.islands
        is_unbalanced = is_certified[islands.hour] & (self._imbalance_mw > TOLERANCE + SOLVER)
        verdict.rows(is_unbalanced, islands.hour, islands.name, "generation does not meet its target")
        for coupling, excess in self._coupling_excess.items():
            is_broken = is_certified[:, None] & (excess > TOLERANCE + SOLVER)
            verdict.cells(is_broken, coupling.names, coupling.broken)
        verdict.hours(is_certified & flows.has_diverged, "the AC power flow diverges")
        hour = networks.hour[flows.tight["pair"]]
        verdict.rows(is_certified[hour] & self.is_overloaded, hour, flows.tight_name, "the limit is broken")

    def _excess(self, coupling: Coupling) -> Annotated[Floats, "n_hour n_coupled"]:
        task, repair = self._flows.task, self._flows.repair
        excess = coupling.excess(repair.moves)
        if not repair.is_published:
            # It starts from its own setpoints of the hour before, and those are not at hand.
            excess[task.lacks_neighbour & ~task.follows] = np.nan
        return excess

    def _hours(self, is_overloaded: Annotated[Bools, "n_tight"], tolerance: float) -> Annotated[Bools, "n_hour"]:
        flows = self._flows
        is_broken = flows.has_diverged | flows.hours_with(is_overloaded)
        is_broken[flows.repair.networks.islands.hour[self._imbalance_mw > tolerance]] = True
        for excess in self._coupling_excess.values():
            is_broken |= (excess > tolerance).any(axis=1)
        return is_broken


def check_divergence(flows: RepairFlows, verdict: Verdict) -> None:
    """The `ac_flow` rows name the AC flows that have no solution. Version 1 has them for the intact grid alone."""
    rows, diverged = flows.repair.rows, flows.diverged
    if not rows.is_divergence.any() and not len(diverged["pair"]):
        return
    has_row = rows.by_hour(rows.is_divergence) > 0
    place = f"{flows.repair.title}decision"
    verdict.hours(flows.has_diverged & ~has_row, "an AC flow diverges, and no row says so", place)

    has_solution = ~keys(rows.pair, rows.contingency).isin(keys(diverged["pair"], diverged["contingency"]))
    diverged_intact = diverged["pair"][diverged["contingency"] < 0]
    was_tried = (rows.contingency < 0) | ~np.isin(rows.pair, diverged_intact)
    rows.report(verdict, rows.is_divergence & has_solution & was_tried, "that AC flow has a solution")
