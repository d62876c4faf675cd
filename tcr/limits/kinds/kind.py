"""What a kind of limit has to say about itself."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Annotated, ClassVar

import pandas as pd
import scipy.sparse as sp

from tcr.arrays import Floats, Ints
from tcr.limits.conditions import Conditions, Stage
from tcr.limits.models import GridModel
from tcr.model.belief import Belief
from tcr.model.case import Case


class LimitKind(ABC):
    """Some quantities, each a weighted sum of the grid's state, and the bounds that they must keep.

    Outage screening, curative moves, the AC correction, margins, prices and the certificate's rows all follow from
    `monitored` and `bounds`.

    Attributes:
        name: the `kind` of its rows in a certificate.
        ids: the `id` of each quantity there. A case that has no such limits has none.
        only_after: for each quantity, the name of the one contingency after which it is limited, or None. It is then
            limited even in an hour in which that contingency takes nothing.
        exempt: a quantity's position with the name of a contingency after which its limit is not enforced. With None
            for the name, it never is.
        rated_lines: if the bounds are ratings of lines, the position of each quantity's line. The bound then holds for
            that line's current or MVA, is as uncertain as its rating, and shrinks when it loses a circuit.
    """

    name: ClassVar[str]
    ids: Annotated[pd.Index, "n_quantity"]
    only_after: Sequence[str | None] | None = None
    exempt: Sequence[tuple[int, str | None]] = ()
    rated_lines: Annotated[Ints, "n_quantity"] | None = None

    @abstractmethod
    def __init__(self, case: Case) -> None: ...

    @abstractmethod
    def monitored(self, model: GridModel) -> Annotated[sp.csr_array, "n_quantity n_state"]:
        """The weights in one topology, built on `model.select`. An empty row has no limit in that topology."""

    @abstractmethod
    def bounds(self, conditions: Conditions, stage: Stage) -> tuple[Floats | float, Floats | float]:
        """The lower and the upper bounds, infinite for none. Each must broadcast to hours by quantities."""

    def fixed_margin(self, conditions: Conditions, belief: Belief, stage: Stage) -> Floats | float:
        """What a method that fixes its margins in advance holds back on both sides."""
        return 0.0

    def evidence(self, belief: Belief) -> pd.Series | None:
        """By id, whether readings "calibrated" or "confirmed" the limit. An id that is left out is unverified."""
        return None

    def stated(self, values: Floats) -> tuple[Floats, Floats | float]:
        """Its quantities' values in the unit that a certificate states, and what one more of that unit adds to them."""
        return values, 1.0
