"""A branch's phase shift, which drives a flow round every loop through it.

Any branch may have one, since a file that lacks the shift often lacks the transformer too.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

from tcr.model.parameters.parameter import Parameter
from tcr.model.parameters.tap import tap_changers

if TYPE_CHECKING:
    from tcr.arrays import Bools
    from tcr.model.network import Network


def phase_shifters(network: Network) -> Bools:
    lines = network.lines
    return ((lines["shift_deg"] != 0) | lines["shift_max_deg"].notna()).to_numpy(bool)


# A wrong shift is a few taps, or a few degrees.
PARAMETER = Parameter(
    "shift",
    column="shift_deg",
    model="dc",
    seen_by=("flow_mw",),
    scale=5.0,
    is_additive=True,
    fault_share=0.001,
    likelier=tap_changers,
    may_move=phase_shifters,
)
