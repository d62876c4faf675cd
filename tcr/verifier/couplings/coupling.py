"""What a coupling between hours has to say about itself."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Annotated, ClassVar

import numpy as np

if TYPE_CHECKING:
    from tcr.arrays import Bools, Floats, Ints
    from tcr.verifier.lagrangian import Charges
    from tcr.verifier.rows import StatedRows
    from tcr.verifier.task import Task
    from tcr.verifier.verdict import Verdict


class Coupling(ABC):
    """In each hour, each of some `units` has a value that depends on its moves of several hours, and must keep it.

    Attributes:
        name: the `kind` of its rows in `constraints` and `proofs`.
        echoes: kinds of rows that only repeat one of those in another hour.
        is_symmetric: whether a row states its limit as a size, whatever its side.
        stated_as: the column of `setpoints` that states its values, if any.
        broken: the fault where a value is outside its bounds.
        misstated: the fault where a row's value is wrong.
        unknown: what goes unchecked where a value is NaN.
        units: their positions. A study that has no such coupling leaves it empty.
    """

    name: ClassVar[str]
    echoes: ClassVar[tuple[str, ...]] = ()
    is_symmetric: ClassVar[bool] = False
    stated_as: ClassVar[str | None] = None
    broken: ClassVar[str]
    misstated: ClassVar[str]
    unknown: ClassVar[str]

    units: Annotated[Ints, "n_coupled"]
    lower: Annotated[Floats, "n_hour n_coupled"]
    upper: Annotated[Floats, "n_hour n_coupled"]

    def __init__(self, task: Task) -> None:
        self.task = task

    @abstractmethod
    def values(self, moves: Annotated[Floats, "n_hour n_control"]) -> Annotated[Floats, "n_hour n_coupled"]:
        """NaN where a value depends on an hour that is not at hand."""

    @abstractmethod
    def charge(self, charges: Charges, rows: StatedRows, duals: Annotated[Floats, "n_dual n_row"]) -> None:
        """Add to the Lagrangian what its own `rows` charge for the moves: dual · side · value."""

    def row_values(self, rows: StatedRows, moves: Floats) -> Annotated[Floats, "n_row"]:
        return self.values(moves)[rows.hour, rows.element]

    def row_limits(self, rows: StatedRows) -> Annotated[Floats, "n_row"]:
        """The signed limit on each row's side."""
        cell = rows.hour, rows.element
        return np.where(rows.side > 0, self.upper[cell], self.lower[cell])

    def excess(self, moves: Annotated[Floats, "n_hour n_control"]) -> Annotated[Floats, "n_hour n_coupled"]:
        """How far each value lies outside its bounds, and less than zero within them."""
        values = self.values(moves)
        return np.maximum(values - self.upper, self.lower - values)

    def check_echoes(self, rows: StatedRows, duals: Annotated[Floats, "n_dual n_row"], verdict: Verdict) -> None:
        """Hold the rows that repeat others to those."""
        if self.echoes:
            raise NotImplementedError(f"nothing checks the rows of the kinds {self.echoes}")

    def owns(self, kind: Annotated[np.ndarray, "n_row"]) -> Annotated[Bools, "n_row"]:
        return np.isin(kind, (self.name, *self.echoes))

    @property
    def names(self) -> list[str]:
        return [self.task.control_names[unit] for unit in self.units]
