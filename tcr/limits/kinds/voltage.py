"""Each bus's voltage band, under a model that limits voltages."""

from __future__ import annotations

import numpy as np
import pandas as pd
import scipy.sparse as sp

from tcr.arrays import Floats
from tcr.limits.conditions import Conditions, Stage
from tcr.limits.kinds.kind import LimitKind
from tcr.limits.models import GridModel
from tcr.limits.models.feeder import VOLTAGE_SCALE
from tcr.model.belief import Belief
from tcr.model.case import Case


class VoltageLimits(LimitKind):
    """The state holds a voltage as `VOLTAGE_SCALE` times its square."""

    name = "voltage"

    def __init__(self, case: Case) -> None:
        buses = case.network.buses.index
        self.ids = buses if case.traits.limits_voltage else buses[:0]

    def monitored(self, model: GridModel) -> sp.csr_array:
        """No unit can move the voltage that a substation holds."""
        is_free = np.ones(model.n_bus, bool)
        is_free[model.network.references] = False
        return model.select("voltage_pu") * is_free[:, None]

    def bounds(self, conditions: Conditions, stage: Stage) -> tuple[Floats, Floats]:
        lowest_pu = conditions.highest("buses", "v_min_pu")
        highest_pu = conditions.lowest("buses", "v_max_pu")
        return VOLTAGE_SCALE * lowest_pu**2, VOLTAGE_SCALE * highest_pu**2

    def fixed_margin(self, conditions: Conditions, belief: Belief, stage: Stage) -> Floats | float:
        margin_pu = belief.voltage_margin_pu
        return 0.0 if margin_pu is None else 2 * VOLTAGE_SCALE * margin_pu

    def evidence(self, belief: Belief) -> pd.Series | None:
        return belief.bus_evidence

    def stated(self, values: Floats) -> tuple[Floats, Floats]:
        voltage_pu = np.sqrt(abs(values) / VOLTAGE_SCALE)
        return voltage_pu, 2 * VOLTAGE_SCALE * voltage_pu
