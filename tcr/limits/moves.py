"""The moves open to a span's controls: their costs, bounds, balances and ramps."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated

import numpy as np

from tcr.arrays import Bools, Floats, Ints
from tcr.limits.ac import operation
from tcr.limits.grid import CaseGrid, Topology
from tcr.model.schedule import Schedule
from tcr.model.spans import follows
from tcr.repair.problem import Moves

# A candidate this close to its load or its bounds was only rounded on its way into a file.
ROUNDING_MW = 1e-4


@dataclass(frozen=True, eq=False)
class Balances:
    """A span's balance rows. An island that several topologies share has one row.

    `rows` lists, for each topology, the row of each of its balanced islands. The others are hours by rows: what the
    candidate generates, and how much more it must, or NaN in an hour that has no such island.
    """

    rows: list[Ints]
    matrix: Floats
    generation_mw: Floats
    imbalance_mw: Floats

    @classmethod
    def of(cls, grid: CaseGrid, schedule: Schedule, topologies: Sequence[tuple[Topology, Bools]]) -> Balances:
        """`topologies` pairs each with the hours in which it holds."""
        known: dict[bytes, int] = {}
        rows = [
            np.array([known.setdefault(members.tobytes(), len(known)) for members in topology.members], int)
            for topology, _ in topologies
        ]
        matrix = np.zeros((len(known), grid.controls.count))
        load_mw = np.full((len(schedule.times), len(known)), np.nan)
        net_load_mw = schedule.load_mw - grid.network.link_injection_mw
        for (topology, holds), own in zip(topologies, rows, strict=True):
            matrix[own] = topology.balance
            load_mw[np.flatnonzero(holds)[:, None], own] = net_load_mw[holds] @ topology.members.T

        units = len(grid.network.units)
        generation_mw = schedule.candidate[:, :units] @ matrix[:, :units].T
        imbalance_mw = load_mw - generation_mw
        if grid.case.settings.balance == "keep":
            imbalance_mw = _keeping_totals(grid, rows, topologies, generation_mw, imbalance_mw)
        elif grid.case.physics == "ac":
            has_surplus = (imbalance_mw < -ROUNDING_MW).any(axis=1)
            losses_mw = _losses(schedule, rows, topologies, has_surplus, len(known))
            imbalance_mw = _allowing_for_losses(imbalance_mw, losses_mw)
        imbalance_mw[abs(imbalance_mw) < ROUNDING_MW] = 0.0
        return cls(rows, matrix, generation_mw, imbalance_mw)


def _losses(
    schedule: Schedule,
    rows: list[Ints],
    topologies: Sequence[tuple[Topology, Bools]],
    wanted: Annotated[Bools, "n_hour"],
    n_island: int,
) -> Annotated[Floats, "n_hour n_island"]:
    """The MW that lines and shunts draw in the candidate's AC flow: the most of an hour's topologies, or 0 unsolved."""
    losses_mw = np.zeros((len(wanted), n_island))
    for (topology, holds), own in zip(topologies, rows, strict=True):
        hours = np.flatnonzero(holds & wanted)
        if not len(hours):
            continue
        no_moves = np.zeros((len(hours), topology.model.controls.count))
        candidate = operation(topology.model, schedule, hours, no_moves)
        solved = topology.ac.intact.solve(
            candidate.injection_mw,
            candidate.injection_mvar,
            supply_pu=schedule.supply_pu[hours],
            load_mvar=schedule.load_mvar[hours],
            headroom=candidate.headroom,
        )
        cells = np.ix_(hours, own)
        losses_mw[cells] = np.fmax(losses_mw[cells], solved.injection_mva.real @ topology.members.T)
    return losses_mw


def _allowing_for_losses(
    imbalance_mw: Annotated[Floats, "n_hour n_island"], losses_mw: Annotated[Floats, "n_hour n_island"]
) -> Annotated[Floats, "n_hour n_island"]:
    """Leave alone a candidate that covers its load and some estimate of its losses.

    The slack takes all the losses of a candidate that just meets its load, and may as well take as much the other way.
    A larger surplus is no estimate of losses, and is brought down to load plus losses.
    """
    surplus_mw = -imbalance_mw
    covers_losses = (surplus_mw > 0) & (surplus_mw <= 2 * losses_mw)
    has_excess = surplus_mw > 2 * losses_mw
    return np.select([covers_losses, has_excess], [0.0, imbalance_mw + losses_mw], imbalance_mw)


def _keeping_totals(
    grid: CaseGrid,
    rows: list[Ints],
    topologies: Sequence[tuple[Topology, Bools]],
    generation_mw: Floats,
    imbalance_mw: Floats,
) -> Floats:
    """Keep the candidate's total, without hiding load that nothing supplies or that switching has cut off.

    A part that switching cuts off meets its own load, and the rest of its island makes up the difference.
    """
    kept_mw, network = imbalance_mw.copy(), grid.network
    for (topology, holds), own in zip(topologies, rows, strict=True):
        whole = network.island[topology.network.references[topology.islands]]
        for island in np.unique(whole):
            parts = own[whole == island]
            largest = parts[topology.members[whole == island].sum(axis=1).argmax()]
            generating = holds & (generation_mw[:, parts].sum(axis=1) != 0)
            cut_off_mw = imbalance_mw[:, parts[parts != largest]].sum(axis=1)
            kept_mw[generating, largest] = -cut_off_mw[generating]
    return kept_mw


def room_to_move(start: Floats, lowest: Floats, highest: Floats) -> tuple[Floats, Floats]:
    """The bounds of each move. A start that is outside its range only by rounding need not move."""
    lower, upper = lowest - start, highest - start
    lower[(lower > 0) & (lower < ROUNDING_MW)] = 0.0
    upper[(upper < 0) & (upper > -ROUNDING_MW)] = 0.0
    return lower, upper


def span_moves(grid: CaseGrid, schedule: Schedule, balances: Balances) -> Moves:
    """The controls' costs, bounds, balances and ramps. No ramp limits an hour whose setpoints before are unknown."""
    controls = grid.controls
    lower, upper = room_to_move(*controls.range(schedule))

    candidate = schedule.candidate[:, grid.ramped]
    before = schedule.previous_mw[:, grid.ramped]
    ramp_start = ramp_limit = candidate  # hours by no units, unless some have a ramp
    if len(grid.ramped):
        chained = follows(schedule.times, grid.case.step_h)
        before[chained] = candidate[np.flatnonzero(chained) - 1]
        free = np.isnan(before)
        ramp_start = np.where(free, 0.0, candidate - before)
        ramp_limit = np.where(free, np.inf, grid.ramp_mw)
    return Moves(
        controls.cost_up,
        controls.cost_down,
        lower,
        upper,
        balances.matrix,
        balances.imbalance_mw,
        grid.ramped,
        ramp_start,
        ramp_limit,
        controls.step,
    )
