"""A bus's capacitors and reactors, as the Mvar that they inject at 1 pu."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from tcr.model.parameters.parameter import Parameter

if TYPE_CHECKING:
    from tcr.arrays import Bools
    from tcr.model.network import Network


def bank_mvar(network: Network) -> float:
    """A bank is sized to its load: about half of a usual one."""
    load_mva = np.hypot(*network.own_loads(with_shunts=False))
    return 0.5 * float(load_mva[load_mva > 0].mean() if load_mva.any() else network.base_mva)


def load_buses(network: Network) -> Bools:
    """Where a generator holds the voltage, a bank moves nothing but that generator's Mvar."""
    return (network.buses["role"] == "pq").to_numpy(bool)


PARAMETER = Parameter(
    "shunt",
    column="shunt_mvar",
    model="dc",
    seen_by=("flow_mvar", "voltage_pu"),
    table="buses",
    scale=bank_mvar,
    is_additive=True,
    fault_share=0.01,
    may_move=load_buses,
)
