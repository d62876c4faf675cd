"""Limits on the state of the grid. A kind of limit is a subclass of `LimitKind` and a line in `LIMIT_KINDS`."""

from tcr.verifier.limits.flow import FlowLimits
from tcr.verifier.limits.interface import InterfaceLimits
from tcr.verifier.limits.kind import LimitKind
from tcr.verifier.limits.voltage import VoltageLimits

LIMIT_KINDS: tuple[type[LimitKind], ...] = (
    FlowLimits,
    VoltageLimits,
    InterfaceLimits,
)
