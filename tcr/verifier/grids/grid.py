"""What every linear model of the grid gives: its state, and that state's sensitivities.

The state is each line's MW at its from end and then, if the model has voltages, each bus's `VOLTAGE_SCALE` · v².
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Annotated, ClassVar

import numpy as np
import pandas as pd
import scipy.sparse as sp

from tcr.arrays import Bools, Floats, Ints
from tcr.model.contingency import Contingency
from tcr.model.network import Network
from tcr.physics.ac import AcState
from tcr.physics.slack import Headroom
from tcr.verifier.grouping import no_positions


@dataclass(frozen=True, eq=False)
class Outage:
    """The positions of the lines, units and links that are lost together."""

    lines: Ints = field(default_factory=no_positions)
    units: Ints = field(default_factory=no_positions)
    links: Ints = field(default_factory=no_positions)

    @classmethod
    def of(cls, network: Network, contingency: Contingency) -> Outage:
        def located(table: pd.DataFrame, ids: tuple[str, ...]) -> Ints:
            return np.array([table.index.get_loc(name) for name in ids], int)

        return cls(
            lines=located(network.lines, contingency.lines),
            units=located(network.units, contingency.units),
            links=located(network.links, contingency.links),
        )


@dataclass(frozen=True, eq=False)
class Operation:
    """How the intact grid is run in some hours. `headroom` is each unit's room for its share of the AC losses."""

    injection_mw: Annotated[Floats, "n_hour n_bus"]
    injection_mvar: Annotated[Floats, "n_hour n_bus"]
    unit_mw: Annotated[Floats, "n_hour n_unit"]
    unit_mvar: Annotated[Floats, "n_hour n_unit"]
    link_mw: Annotated[Floats, "n_hour n_link"]
    shift_deg: Annotated[Floats, "n_hour n_line"]
    load_mvar: Annotated[Floats, "n_hour n_bus"]
    supply_pu: Annotated[Floats, "n_hour n_bus"]
    headroom: Headroom


@dataclass(frozen=True, eq=False)
class GridState:
    """A solved power flow. `beyond_mw` is what a line's current or MVA adds to the size of its MW."""

    value: Annotated[Floats, "n_hour n_state"]
    beyond_mw: Annotated[Floats, "n_hour n_line"] | None = None
    flow_mvar: Annotated[Floats, "n_hour n_line"] | None = None
    ac: AcState | None = None


@dataclass(frozen=True, eq=False)
class Sensitivities:
    """How some weighted sums of the state change.

    Attributes:
        by_mw: for one MW more injected at a bus (the PTDF).
        by_mvar: for one Mvar more.
        by_lost_unit: what a unit that is lost adds to the sensitivity at its bus.
        by_lost_link: the same for a link.
        by_series: for a source in series with a line, as a phase shifter or a wrong parameter makes one.
        by_lost_line: for one MW more on a lost line before it tripped (the LODF).
    """

    by_mw: Annotated[Floats, "n_sum n_bus"]
    by_mvar: Annotated[Floats, "n_sum n_bus"]
    by_lost_unit: Annotated[Floats, "n_sum n_unit"]
    by_lost_link: Annotated[Floats, "n_sum n_link"]
    by_series: Annotated[Floats, "n_sum n_line"]
    by_lost_line: Annotated[Floats, "n_sum n_lost_line"]


class Grid(ABC):
    """One network under a linear model, either intact or as an `outage` leaves it.

    `share_left` is the share of each line's circuits that is in service. A bus `is_secured` unless it is cut off.
    """

    has_voltages: ClassVar[bool]
    has_outages: ClassVar[bool]

    def __init__(self, network: Network) -> None:
        self.intact = network
        self.outage = Outage()
        self.share_left: Annotated[Floats, "n_line"] = network.live.astype(float)
        self.is_secured: Annotated[Bools, "n_bus"] = np.ones(len(network.buses), bool)

    @property
    def is_line_secured(self) -> Annotated[Bools, "n_line"]:
        return self.is_secured[self.intact.from_index] & self.is_secured[self.intact.to_index]

    @staticmethod
    @abstractmethod
    def is_supplied(network: Network) -> Annotated[Bools, "n_island"]:
        """The islands that need no balance, since a substation supplies whatever their units do not."""

    @abstractmethod
    def solve(self, operation: Operation) -> GridState:
        """The state of the intact grid."""

    @abstractmethod
    def sensitivities(self, weights: Annotated[sp.csr_array, "n_sum n_state"]) -> Sensitivities: ...

    @abstractmethod
    def by_supply_pu(
        self, weights: Annotated[sp.csr_array, "n_sum n_state"], buses: Ints
    ) -> Annotated[Floats, "n_sum n_supply"]:
        """The sensitivity to the voltage that these reference buses hold."""

    @abstractmethod
    def series_source(self, column: str, state: GridState) -> Annotated[Floats, "n_hour n_line"] | None:
        """The series source that stands for a relative error of one in a column of the lines table.

        None says that the model does not depend on that column. A column that it does not know raises.
        """

    @property
    @abstractmethod
    def series_source_per_deg(self) -> Annotated[Floats, "n_line"]:
        """The series source that stands for one degree of phase shift."""

    def after(self, outage: Outage) -> Grid | None:
        """What `outage` leaves, or None if it takes nothing that is in service."""
        raise NotImplementedError(f"{type(self).__name__} has no outages")

    def solve_after(
        self, operation: Operation, intact: GridState, curative_mw: Annotated[Floats, "n_hour n_unit"] | None
    ) -> GridState:
        """The state after the outage, and after any curative moves."""
        raise NotImplementedError(f"{type(self).__name__} has no outages")

    def rebalanced(self, change_mw: Annotated[Floats, "n_row n_bus"]) -> Annotated[Floats, "n_row n_bus"]:
        """Changes of the injections, with what each island then lacks made up by its running units."""
        raise NotImplementedError(f"{type(self).__name__} has no outages")


def at_buses(network: Network, by_unit: Annotated[Floats, "n_row n_unit"]) -> Annotated[Floats, "n_row n_bus"]:
    by_bus = np.zeros((len(network.buses), len(by_unit)))
    np.add.at(by_bus, network.unit_index, by_unit.T)
    return by_bus.T


def link_losses_mw(network: Network, links: Ints) -> Annotated[Floats, "n_bus"]:
    """The fixed losses of these links, at their to ends."""
    chosen = network.links.iloc[links]
    to_bus = network.buses.index.get_indexer(chosen["to_bus"])
    return np.bincount(to_bus, chosen["loss_mw"], len(network.buses)).astype(float)
