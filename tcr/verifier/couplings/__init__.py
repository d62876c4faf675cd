"""Limits that tie hours together. A coupling is a subclass of `Coupling` and a line in `COUPLINGS`."""

from tcr.verifier.couplings.coupling import Coupling
from tcr.verifier.couplings.energy import StoredEnergy
from tcr.verifier.couplings.ramps import Ramps

COUPLINGS: tuple[type[Coupling], ...] = (
    Ramps,
    StoredEnergy,
)
