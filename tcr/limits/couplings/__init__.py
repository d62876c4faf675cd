"""What ties one hour's moves to another's. Each kind is one module here and one entry in `KINDS`.

A kind is a function of the case. It gives None if the case has no such limit, and else a function that makes the
`Coupling` of a schedule's hours.
"""

from __future__ import annotations

from collections.abc import Callable

from tcr.limits.couplings.energy import energy
from tcr.limits.couplings.ramps import ramps
from tcr.model.case import Case
from tcr.model.schedule import Schedule
from tcr.repair.couplings import Coupling

KINDS = (ramps, energy)


def couplings_of(case: Case) -> list[Callable[[Schedule], Coupling]]:
    return [coupling for kind in KINDS if (coupling := kind(case)) is not None]
