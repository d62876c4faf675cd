"""What a power flow is given."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Annotated

from tcr.arrays import Floats, Ints
from tcr.model.controls import Effect
from tcr.repair.problem import Moves


@dataclass(frozen=True, eq=False)
class Operation:
    """Injections are generation less load, with the links' MW. `supply_pu` is NaN where a bus keeps its setpoint."""

    injection_mw: Annotated[Floats, "n_hour n_bus"]
    injection_mvar: Annotated[Floats, "n_hour n_bus"]
    unit_mw: Annotated[Floats, "n_hour n_unit"]
    link_mw: Annotated[Floats, "n_hour n_link"]
    shift_deg: Annotated[Floats, "n_hour n_line"]
    supply_pu: Annotated[Floats, "n_hour n_bus"]

    def moved(self, hours: Ints, moves: Moves, effect: Effect) -> Operation:
        """These hours after these moves."""
        return Operation(
            self.injection_mw[hours] + moves @ effect.injection_mw,
            self.injection_mvar[hours] + moves @ effect.injection_mvar,
            self.unit_mw[hours] + moves @ effect.unit_mw,
            self.link_mw[hours] + moves @ effect.link_mw,
            self.shift_deg[hours] + moves @ effect.shift_deg,
            self.supply_pu[hours],
        )
