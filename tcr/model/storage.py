"""The units whose stored energy the repair keeps in range."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Annotated

import numpy as np
import pandas as pd

from tcr.arrays import Floats, Ints

# The columns of `Network.units` that describe a store. Any other unit has no `max_mwh`.
COLUMNS = ("min_mwh", "max_mwh", "initial_mwh", "efficiency_in", "efficiency_out")


@dataclass(frozen=True, eq=False)
class Stores:
    """A store discharges when its output is positive. `unit` is its position among the units."""

    unit: Annotated[Ints, "n_store"]
    min_mwh: Annotated[Floats, "n_store"]
    max_mwh: Annotated[Floats, "n_store"]
    initial_mwh: Annotated[Floats, "n_store"]
    efficiency_in: Annotated[Floats, "n_store"]
    efficiency_out: Annotated[Floats, "n_store"]

    @classmethod
    def of(cls, units: pd.DataFrame) -> Stores:
        unit = np.flatnonzero(units["max_mwh"].notna())
        return cls(unit, *(units[name].to_numpy(float)[unit] for name in COLUMNS))

    def __len__(self) -> int:
        return len(self.unit)

    def drawn_mw(self, output_mw: Annotated[Floats, "n_hour n_store"]) -> Annotated[Floats, "n_hour n_store"]:
        """How fast each store empties at this output. It is negative while the store fills."""
        return np.where(output_mw > 0, output_mw / self.efficiency_out, output_mw * self.efficiency_in)
