"""What a kind of control has to say about itself."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, NamedTuple

import numpy as np
import scipy.sparse as sp

from tcr.arrays import Floats, Ints

if TYPE_CHECKING:
    from tcr.model.controls.segments import Segments
    from tcr.model.network import Network
    from tcr.model.schedule import Schedule


class Range(NamedTuple):
    """Where each control starts, and its bounds. A kind may give one value a control for all hours."""

    start: Annotated[Floats, "n_hour n_control"]
    lowest: Annotated[Floats, "n_hour n_control"]
    highest: Annotated[Floats, "n_hour n_control"]


class Effect(NamedTuple):
    """What one unit more of each control adds to the operation of a network."""

    injection_mw: Annotated[sp.csr_array, "n_control n_bus"]
    injection_mvar: Annotated[sp.csr_array, "n_control n_bus"]
    shift_deg: Annotated[sp.csr_array, "n_control n_line"]
    unit_mw: Annotated[sp.csr_array, "n_control n_unit"]
    link_mw: Annotated[sp.csr_array, "n_control n_link"]


@dataclass(frozen=True, eq=False)
class Control:
    """The controls of one kind.

    Attributes:
        kind: names their moves in a certificate.
        bound_kind: names their bounds there.
        ids: the elements that they move.
        cost_up: the price of one unit more for an hour.
        cost_down: the price of one unit less.
        range: their starts and bounds in the hours of a schedule.
        effect: the fields of `Effect` that they have, on the network of some hour.
        step: where this is above zero, the control lands on its start plus whole steps.
        stops: for some controls with a step, by position, the moves that they land on instead. NaN is none.
        segments: prices in steps or by the hour, in place of the two costs. A control moves no further than they go.
    """

    kind: str
    bound_kind: str
    ids: Annotated[np.ndarray, "n_control"]
    cost_up: Annotated[Floats, "n_control"]
    cost_down: Annotated[Floats, "n_control"]
    range: Callable[[Schedule], Range]
    effect: Callable[[Network], dict[str, sp.csr_array]]
    step: Annotated[Floats, "n_control"] | None = None
    stops: Callable[[Schedule], dict[int, Annotated[Floats, "n_hour n_stop"]]] | None = None
    segments: Callable[[Schedule], Segments] | None = None


def one_each(positions: Ints, n_column: int) -> sp.csr_array:
    """A row for each position, with a one in that column."""
    n_row = len(positions)
    return sp.csr_array((np.ones(n_row), positions, np.arange(n_row + 1)), shape=(n_row, n_column))
