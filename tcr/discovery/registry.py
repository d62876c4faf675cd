"""The kinds of model error that a run looks for."""

from __future__ import annotations

from tcr.discovery.kinds.rating import Rating
from tcr.discovery.kinds.reactance import Reactance
from tcr.discovery.kinds.resistance import Resistance
from tcr.discovery.results import Kind

_KINDS: tuple[Kind, ...] = (Rating(), Reactance(), Resistance())
KINDS = {kind.name: kind for kind in _KINDS}
