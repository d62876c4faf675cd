"""What sits at each bus, as far as it says what that bus's meters may read."""

from __future__ import annotations

from typing import Annotated

import numpy as np

from tcr.arrays import Bools
from tcr.model.network import Network


def has_unit(network: Network) -> Annotated[Bools, "n_bus"]:
    """A bus to which a unit or a load moves in some hour counts too."""
    is_unit_bus = np.isin(np.arange(len(network.buses)), network.unit_index)
    if network.changes is not None:
        is_unit_bus |= network.buses.index.isin(network.changes.loc[network.changes["column"] == "bus", "text"])
    return is_unit_bus


def has_unit_or_link(network: Network) -> Annotated[Bools, "n_bus"]:
    return has_unit(network) | np.isin(np.arange(len(network.buses)), network.link_injection.indices)
