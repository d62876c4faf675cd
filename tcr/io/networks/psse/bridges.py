"""What a line-commutated converter takes from its AC bus (Kundur, Power System Stability and Control, chapter 10)."""

from __future__ import annotations

import math
from typing import NamedTuple


class Bridges(NamedTuple):
    """A converter of some `bridges` in series. Its angle is a rectifier's firing or an inverter's extinction angle."""

    bridges: float
    max_angle_deg: float
    min_angle_deg: float
    resistance_ohm: float
    reactance_ohm: float
    valve_kv: float  # the AC voltage behind the converter's transformer

    def loss_mw(self, current_ka: float) -> float:
        return 2 * self.bridges * self.resistance_ohm * current_ka**2

    def drawn_mva(self, dc_kv: float, current_ka: float, *, rectifier: bool) -> complex:
        """The power that it draws from the AC grid. An inverter draws negative MW, and Mvar as a rectifier does."""
        dc_mw = dc_kv * current_ka
        drawn_mw = (dc_mw if rectifier else -dc_mw) + self.loss_mw(current_ka)
        if current_ka <= 0 or dc_kv <= 0:
            return complex(drawn_mw)
        commutation_kv = self.bridges * 3 / math.pi * self.reactance_ohm * current_ka
        needed_kv = abs(drawn_mw) / current_ka + commutation_kv  # V_d0 cos(angle)
        no_load_kv = self.bridges * 3 * math.sqrt(2) / math.pi * self.valve_kv
        angle = math.acos(min(needed_kv / no_load_kv, 1.0)) if no_load_kv > 0 else 0.0
        # Where the saved tap does not fit, as in a case that was never solved, the tap changer would keep this range.
        angle = max(min(angle, math.radians(self.max_angle_deg)), math.radians(self.min_angle_deg))

        end = math.acos(max(math.cos(angle) * (1 - 2 * commutation_kv / needed_kv), -1.0))
        overlap = end - angle
        if overlap < 1e-6:
            return complex(drawn_mw, abs(drawn_mw) * math.tan(angle))
        reactive = 2 * overlap + math.sin(2 * angle) - math.sin(2 * end)
        active = math.cos(2 * angle) - math.cos(2 * end)
        return complex(drawn_mw, abs(drawn_mw * reactive / active))
