"""How the models of a grid differ, beyond their equations."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated

from tcr.arrays import Bools
from tcr.model.settings import Model

if TYPE_CHECKING:
    from tcr.model.network import Network


@dataclass(frozen=True)
class Traits:
    """What a model of the grid knows and assumes.

    Attributes:
        limits_voltage: the repair keeps each bus in its voltage band. Otherwise voltages are only reported.
        moves_mvar: the units' Mvar are controls.
        holds_voltages: in the AC flow, a PV bus holds its voltage.
        has_outages: contingencies are secured.
        has_shunts: the linear flow knows the buses' shunts. Otherwise their MW count as load.
        has_substation: a reference bus supplies whatever the units do not, and the losses.
    """

    limits_voltage: bool
    moves_mvar: bool
    holds_voltages: bool
    has_outages: bool
    has_shunts: bool
    has_substation: bool

    def supplied(self, network: Network) -> Annotated[Bools, "n_island"]:
        """The islands that a substation supplies. Each of the others must balance itself."""
        role = network.buses["role"].to_numpy()[network.references]
        return (role == "reference") & self.has_substation


TRAITS: dict[Model, Traits] = {
    "dc": Traits(
        limits_voltage=False,
        moves_mvar=False,
        holds_voltages=True,
        has_outages=True,
        has_shunts=False,
        has_substation=False,
    ),
    "lindistflow": Traits(
        limits_voltage=True,
        moves_mvar=True,
        holds_voltages=False,
        has_outages=False,
        has_shunts=True,
        has_substation=True,
    ),
}
