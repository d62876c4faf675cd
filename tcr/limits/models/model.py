"""How the state of one topology answers, linearly, to the controls and to wrong parameters."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from functools import cached_property, lru_cache
from typing import Annotated, ClassVar, TypeAlias

import numpy as np
import scipy.sparse as sp

from tcr.arrays import Floats, Ints
from tcr.limits.operation import Operation
from tcr.model.contingency import Contingency
from tcr.model.controls import Effect
from tcr.model.controls.control import one_each
from tcr.model.network import Network
from tcr.physics.ac import AcState
from tcr.physics.outages import Outages
from tcr.repair.problem import Moves

State: TypeAlias = Annotated[Floats, "n_hour n_state"]

# Entries of the sensitivities that are remembered, 160 MB for each kind.
CACHED_ENTRIES = 20_000_000
# Up to this many lines times buses, a dense product is quicker than the call into the sparse factorisation.
SMALL_GRID = 250_000
# The columns of the lines table whose errors every model's `series_sources` accounts for.
PARAMETER_COLUMNS = frozenset({"r_pu", "x_pu", "tap", "shift_deg"})


class GridModel(ABC):
    """One topology under a linear model.

    Its state begins with `n_limitable` entries that a limit may bound: the AC flow corrects them, and every source of
    error reaches them. `entries` says where each of those quantities lies, and the lines' "flow_mw" come first. The
    rest of the state is what outages and errors need.

    A wrong parameter of a line acts like a source in series with that line: on a mesh it forces MW along it, as a
    phase shifter does, and on a feeder it adds to its voltage drop.

    `gradient(entry)` is an entry's sensitivity to each control, and `series_sensitivity(entry)` that to a series source
    in each line. They are computed one at a time, so that each has the same bits whichever hours asked for it first.
    """

    # The network's columns that the model does not read, or takes from an `Operation`. Hours that differ in no others
    # share one model.
    UNREAD: ClassVar[frozenset[str]]

    entries: dict[str, slice]
    n_limitable: int
    n_state: int
    outages: Outages | None = None

    def __init__(
        self, network: Network, effect: Effect, contingencies: Sequence[Contingency], always_live: Collection[int]
    ) -> None:
        self.network, self.effect = network, effect
        self.n_control = effect.injection_mw.shape[0]
        self.n_line, self.n_bus = len(network.lines), len(network.buses)
        self.is_small = self.n_line * self.n_bus <= SMALL_GRID
        remember = lru_cache(max(CACHED_ENTRIES // (self.n_line + self.n_bus), 16))
        self.gradient = remember(self._gradient)
        self.series_sensitivity = remember(self._series_sensitivity)

    def select(self, quantity: str) -> Annotated[sp.csr_array, "n_element n_state"]:
        """The matrix that picks a quantity out of the state: each line's "flow_mw", or each bus's "voltage_pu"."""
        if quantity not in self.entries:
            raise NotImplementedError(f"the state of a {type(self).__name__} has no {quantity}")
        own = self.entries[quantity]
        return one_each(np.arange(own.start, own.stop), self.n_state)

    def changes(self, moves: Moves) -> State:
        """What these moves of the controls add to the state."""
        return moves @ self._by_control if self.is_small else self._changes(moves)

    @cached_property
    def series_sensitivities(self) -> Annotated[Floats, "n_state n_line"]:
        """Every entry's `series_sensitivity`, for a small grid."""
        return np.ascontiguousarray(self.series_response(np.eye(self.n_line)).T, np.float32)

    def slope(self, quantity: str, values: Floats) -> Floats | float:
        """What one MW or pu more of a quantity adds to its entries of the state, where those have these values."""
        return 1.0

    def voltage_pu(self, state: State) -> Annotated[Floats, "n_hour n_bus"]:
        """NaN where the model knows no voltages."""
        return np.full((len(state), self.n_bus), np.nan)

    def flow_mvar(self, state: State) -> Annotated[Floats, "n_hour n_line"] | None:
        """None where the model knows no Mvar."""
        return None

    def supply_sensitivities(self, buses: Ints, held_pu: Floats) -> Annotated[Floats, "n_state n_given"]:
        """What one pu more than `held_pu` at each of these reference buses adds to the state."""
        return np.zeros((self.n_state, len(buses)))

    @abstractmethod
    def state(self, operation: Operation) -> State:
        """The linear power flow."""

    @abstractmethod
    def ac_state(self, solved: AcState) -> Annotated[Floats, "n_hour n_limitable"]:
        """The limitable entries under the AC flow."""

    @abstractmethod
    def injected(self, injection_mw: Floats, injection_mvar: Floats, unit_mw: Floats) -> State:
        """What these changes at the buses, of which `unit_mw` are the units' own, add to the state."""

    @abstractmethod
    def series_sources(self, column: str, state: State) -> Annotated[Floats, "n_hour n_line"]:
        """The series source that a relative error of one in each line's `column` amounts to, in these states."""

    @abstractmethod
    def series_response(self, sources: Annotated[Floats, "n_case n_line"]) -> Annotated[Floats, "n_case n_state"]:
        """What these series sources add to the state."""

    @abstractmethod
    def _changes(self, moves: Moves) -> State: ...

    @abstractmethod
    def _solve_gradient(self, entry: int) -> Annotated[Floats, "n_control"]: ...

    @abstractmethod
    def _solve_series_sensitivity(self, entry: int) -> Annotated[Floats, "n_line"]: ...

    @cached_property
    def _by_control(self) -> Annotated[Floats, "n_control n_state"]:
        return np.ascontiguousarray(self._changes(np.eye(self.n_control)))

    def _gradient(self, entry: int) -> Floats:
        return self._by_control[:, entry] if self.is_small else self._solve_gradient(entry)

    def _series_sensitivity(self, entry: int) -> Floats:
        if self.is_small:
            return self.series_sensitivities[entry]
        return self._solve_series_sensitivity(entry).astype(np.float32)
