"""Each island's balance of generation and load, over a span of hours."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Annotated, TypeAlias

import numpy as np

from tcr.arrays import Bools, Floats, Ints
from tcr.limits.parts import SpanRows

# A candidate this close to its load or its bounds was only rounded on its way into a file.
ROUNDING_MW = 1e-4

ByIsland: TypeAlias = Annotated[Floats, "n_hour n_island"]


@dataclass(frozen=True, eq=False)
class Balances:
    """A span's balance rows. An island that several parts have alike has one row.

    Attributes:
        rows: for each part, the row of each of its balanced islands.
        matrix: what each control adds to each row's generation.
        generation_mw: what the candidate generates.
        imbalance_mw: how much more it must, or NaN in an hour that has no such island.
    """

    rows: list[Ints]
    matrix: Annotated[Floats, "n_island n_control"]
    generation_mw: ByIsland
    imbalance_mw: ByIsland

    @classmethod
    def of(cls, span: SpanRows) -> Balances:
        case = span.grid.case
        rows, matrix, load_mw = _islands(span)
        n_unit = len(case.network.units)
        generation_mw = span.schedule.candidate[:, :n_unit] @ matrix[:, :n_unit].T
        imbalance_mw: ByIsland = load_mw - generation_mw
        if case.settings.balance == "keep":
            imbalance_mw = _keeping_totals(span, rows, generation_mw, imbalance_mw)
        elif case.physics == "ac":
            has_surplus = np.any(imbalance_mw < -ROUNDING_MW, axis=1)
            losses_mw = _losses(span, rows, has_surplus, len(matrix))
            imbalance_mw = _allowing_for_losses(imbalance_mw, losses_mw)
        imbalance_mw[abs(imbalance_mw) < ROUNDING_MW] = 0.0
        return cls(rows, matrix, generation_mw, imbalance_mw)


def _islands(span: SpanRows) -> tuple[list[Ints], Floats, ByIsland]:
    """Each part's rows, their matrix, and their load net of the links.

    Islands are alike if they have the same buses and controls, and the same load in any hour that has them both.
    """
    alike: dict[bytes, list[int]] = {}
    rows: list[Ints] = []
    matrix: list[Floats] = []
    loads_mw: list[Floats] = []
    for part in span.parts:
        topology, holds = part.topology, part.holds
        island_load_mw = (span.schedule.load_mw - part.link_injection_mw) @ topology.members.T
        own = []
        for members, balance, load_mw in zip(topology.members, topology.balance, island_load_mw.T, strict=True):
            known = alike.setdefault(members.tobytes() + (balance + 0.0).tobytes(), [])
            row = next((row for row in known if not (abs(loads_mw[row] - load_mw)[holds] > 1e-9).any()), len(matrix))
            if row == len(matrix):
                known.append(row)
                matrix.append(balance)
                loads_mw.append(np.full(len(holds), np.nan))
            loads_mw[row][holds] = load_mw[holds]
            own.append(row)
        rows.append(np.array(own, int))
    n_row = len(matrix)
    return rows, np.reshape(matrix, (n_row, span.grid.controls.count)), np.reshape(loads_mw, (n_row, len(span.hours))).T


def _losses(span: SpanRows, rows: list[Ints], is_wanted: Annotated[Bools, "n_hour"], n_island: int) -> ByIsland:
    """The MW that lines and shunts draw in the candidate's AC flow: the most of an hour's topologies, or 0 unsolved."""
    losses_mw = np.zeros((len(is_wanted), n_island))
    for part, own in zip(span.parts, rows, strict=True):
        hours = np.flatnonzero(part.holds & is_wanted)
        if not len(hours):
            continue
        assert part.ac is not None
        solved = part.ac.solve(hours, np.zeros((len(hours), span.grid.controls.count)))
        cells = np.ix_(hours, own)
        losses_mw[cells] = np.fmax(losses_mw[cells], solved.injection_mva.real @ part.topology.members.T)
    return losses_mw


def _allowing_for_losses(imbalance_mw: ByIsland, losses_mw: ByIsland) -> ByIsland:
    """Leave alone a candidate that covers its load and some estimate of its losses.

    The slack takes all the losses of a candidate that just meets its load, and may as well take as much the other way.
    A larger surplus is no estimate of losses, and is brought down to load plus losses.
    """
    surplus_mw = -imbalance_mw
    covers_losses = (surplus_mw > 0) & (surplus_mw <= 2 * losses_mw)
    has_excess = surplus_mw > 2 * losses_mw
    return np.select([covers_losses, has_excess], [0.0, imbalance_mw + losses_mw], imbalance_mw)


def _keeping_totals(span: SpanRows, rows: list[Ints], generation_mw: ByIsland, imbalance_mw: ByIsland) -> ByIsland:
    """Keep the candidate's total, without hiding load that nothing supplies or that switching has cut off.

    A piece that switching cuts off meets its own load, and the largest piece of its island makes up the difference.
    """
    kept_mw = imbalance_mw.copy()
    for part, own in zip(span.parts, rows, strict=True):
        topology = part.topology
        unswitched_island = span.grid.network.island[topology.network.references[topology.islands]]
        n_member = topology.members.sum(axis=1)
        for island in np.unique(unswitched_island):
            is_piece = unswitched_island == island
            pieces = own[is_piece]
            largest = pieces[n_member[is_piece].argmax()]
            generates = part.holds & (generation_mw[:, pieces].sum(axis=1) != 0)
            cut_off_mw = imbalance_mw[:, pieces[pieces != largest]].sum(axis=1)
            kept_mw[generates, largest] = -cut_off_mw[generates]
    return kept_mw
