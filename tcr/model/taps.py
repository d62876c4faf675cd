"""The taps of phase shifters, as a network file lists them.

A tap may bring another reactance or ratio along with its angle. A repair is linear in the angle alone, so it chooses
such a shifter's tap first, and is then made again on the network `with_turned_taps`.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np
import pandas as pd

from tcr.arrays import Bools, Floats, Ints
from tcr.model.case import Case
from tcr.model.changes import over_time, spans, with_changes

# The share by which a file's rounding may part two equal values.
_ROUNDING = 1e-5


@dataclass(frozen=True, eq=False)
class Taps:
    """One shifter's taps, by angle. Its reactance and its ratio are in proportion to their factors."""

    shift_deg: Annotated[Floats, "n_tap"]
    x_factor: Annotated[Floats, "n_tap"]
    tap_factor: Annotated[Floats, "n_tap"]

    def nearest(self, shift_deg: Annotated[Floats, "n_hour"]) -> Annotated[Ints, "n_hour"]:
        return abs(shift_deg[:, None] - self.shift_deg).argmin(axis=1)

    def alike(self, tap: Annotated[Ints, "n_hour"]) -> Annotated[Bools, "n_hour n_tap"]:
        """The taps that differ from each hour's in their angle alone."""
        same_reactance = np.isclose(self.x_factor, self.x_factor[tap, None], rtol=_ROUNDING, atol=0)
        same_ratio = np.isclose(self.tap_factor, self.tap_factor[tap, None], rtol=_ROUNDING, atol=0)
        return same_reactance & same_ratio

    @property
    def moves_impedance(self) -> bool:
        return not self.alike(np.zeros(1, int)).all()


def shortest_step_deg(shift_deg: Floats) -> float:
    """What stands as the `step_deg` of uneven taps."""
    return float(np.diff(np.unique(shift_deg)).min())


def listed_taps(case: Case) -> dict[str, Taps]:
    """By line, the taps of the shifters that a repair may turn. One for which the study gives another step has none."""
    table, own = case.shifters, case.network.taps
    if table is None or own is None or "step_deg" not in table:
        return {}
    step_deg = dict(zip(table["line"].astype(str), table["step_deg"], strict=True))
    found = {}
    for line, rows in own[own["line"].isin(step_deg)].groupby("line"):
        taps = Taps(*(rows[name].to_numpy(float) for name in ("shift_deg", "x_factor", "tap_factor")))
        own_steps_deg = [shortest_step_deg(taps.shift_deg), case.network.lines.at[line, "shift_step_deg"]]
        if np.isclose(own_steps_deg, step_deg[line], rtol=_ROUNDING).any():
            found[str(line)] = taps
    return found


def with_angles_alone(case: Case) -> Case:
    """The case in which no tap changes a reactance or a ratio."""
    assert case.network.taps is not None
    return replace(case, network=replace(case.network, taps=case.network.taps.assign(x_factor=1.0, tap_factor=1.0)))


def with_turned_taps(case: Case, actions: pd.DataFrame) -> Case:
    """The case in which each shifter that `actions` turn has that tap's reactance and ratio, and that tap alone."""
    network, changes = case.network, []
    for line, taps in listed_taps(case).items():
        turned = actions[(actions["kind"] == "shift_deg") & (actions["id"] == line)].sort_values("time")
        if turned.empty or not taps.moves_impedance:
            continue
        times, position = pd.DatetimeIndex(turned["time"]), network.lines.index.get_loc(line)
        before = taps.nearest(over_time(network, "lines", "shift_deg", times)[:, position])
        after = taps.nearest(turned["value"].to_numpy(float))
        values = {
            column: over_time(network, "lines", column, times)[:, position] * factor[after] / factor[before]
            for column, factor in (("x_pu", taps.x_factor), ("tap", taps.tap_factor))
        }
        values |= dict.fromkeys(["shift_min_deg", "shift_max_deg"], taps.shift_deg[after])
        ends = times + pd.Timedelta(hours=case.step_h)
        changes += [spans("lines", column, [line] * len(times), own, times, ends) for column, own in values.items()]
    return replace(case, network=with_changes(network, *changes)) if changes else case
