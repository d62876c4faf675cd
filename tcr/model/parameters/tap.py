"""A transformer's turns ratio. A wrong one drives Mvar round a loop, and hardly shows in the MW."""

from __future__ import annotations

from typing import TYPE_CHECKING

from tcr.model.parameters.parameter import Parameter

if TYPE_CHECKING:
    from tcr.arrays import Bools
    from tcr.model.network import Network


def transformers(network: Network) -> Bools:
    """The branches that have a ratio or a shift, or that join two nominal voltages."""
    lines, kv = network.lines, network.buses["kv"].to_numpy(float)
    steps_voltage = abs(kv[network.from_index] - kv[network.to_index]) > 0
    return ((lines["tap"] != 1) | (lines["shift_deg"] != 0)).to_numpy(bool) | steps_voltage


def tap_changers(network: Network) -> Bools:
    """A transformer at its middle tap may show in a file only by having no line charging."""
    return transformers(network) | (network.lines["b_pu"] == 0).to_numpy(bool)


# A tap changer spans about ±10%, a tenth of what an impedance can be off by. So one step of 0.625% is a finding.
PARAMETER = Parameter(
    "tap",
    column="tap",
    model="dc",
    seen_by=("flow_mvar", "voltage_pu"),
    scale=0.1,
    elements=transformers,
    may_move=tap_changers,
)
