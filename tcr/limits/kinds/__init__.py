"""The kinds of limit on a grid's state. Each is one module here and one entry in `KINDS`."""

from __future__ import annotations

from tcr.limits.kinds.flow import FlowLimits
from tcr.limits.kinds.interface import InterfaceLimits
from tcr.limits.kinds.kind import LimitKind
from tcr.limits.kinds.voltage import VoltageLimits
from tcr.model.case import Case
from tcr.model.tables.constraints import LIMIT_KINDS

__all__ = ["KINDS", "LimitKind", "kinds_of"]

KINDS: tuple[type[LimitKind], ...] = (FlowLimits, VoltageLimits, InterfaceLimits)


def kinds_of(case: Case) -> list[LimitKind]:
    """The kinds of which the case has any limit."""
    kinds = [kind for make in KINDS if len((kind := make(case)).ids)]
    for kind in kinds:
        if kind.name not in LIMIT_KINDS:
            raise NotImplementedError(f"a certificate cannot name a limit of the kind {kind.name!r}: see LIMIT_KINDS")
    return kinds
