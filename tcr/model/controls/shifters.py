"""The angles of the phase shifters that the study lists."""

from __future__ import annotations

from typing import Annotated

import numpy as np

from tcr.arrays import Floats
from tcr.model.case import Case
from tcr.model.changes import over_time
from tcr.model.controls.control import Control, Range, one_each
from tcr.model.schedule import Schedule
from tcr.model.taps import listed_taps

_ROUNDING_DEG = 1e-6


def shifter_angle(case: Case) -> Control | None:
    table, lines = case.shifters, case.network.lines
    if table is None or not len(table):
        return None
    ids = table["line"].astype(str).to_numpy(object)
    line = lines.index.get_indexer(ids)
    lowest_deg = table["min_deg"].to_numpy(float)
    highest_deg = table["max_deg"].to_numpy(float)
    cost = table["cost"].to_numpy(float)

    taps_of = listed_taps(case)

    def scheduled(column: str, schedule: Schedule) -> Annotated[Floats, "n_hour n_shifter"]:
        return over_time(case.network, "lines", column, schedule.times)[:, line]

    def tap_moves(schedule: Schedule) -> dict[int, Annotated[Floats, "n_hour n_tap"]]:
        """The move to each tap that the hour allows, and NaN for the others."""
        start_deg, min_deg, max_deg = (scheduled(f"shift_{name}deg", schedule) for name in ("", "min_", "max_"))
        moves_deg = {}
        for shifter in np.flatnonzero(np.isin(ids, list(taps_of))).tolist():
            taps = taps_of[ids[shifter]]
            present = taps.nearest(start_deg[:, shifter])
            low_deg = np.fmax(min_deg[:, shifter], lowest_deg[shifter])[:, None] - _ROUNDING_DEG
            high_deg = np.fmin(max_deg[:, shifter], highest_deg[shifter])[:, None] + _ROUNDING_DEG
            is_chosen = (min_deg[:, shifter] == max_deg[:, shifter])[:, None]
            is_allowed = (taps.shift_deg >= low_deg) & (taps.shift_deg <= high_deg) & (taps.alike(present) | is_chosen)
            is_stuck = ~is_allowed.any(axis=1)
            is_allowed[is_stuck, present[is_stuck]] = True
            moves_deg[shifter] = np.where(is_allowed, taps.shift_deg - taps.shift_deg[present, None], np.nan)
        return moves_deg

    def angles(schedule: Schedule) -> Range:
        start_deg = scheduled("shift_deg", schedule)
        low_deg, high_deg = (np.tile(bound, (len(start_deg), 1)) for bound in (lowest_deg, highest_deg))
        for shifter, moves_deg in tap_moves(schedule).items():
            low_deg[:, shifter] = start_deg[:, shifter] + np.nanmin(moves_deg, axis=1)
            high_deg[:, shifter] = start_deg[:, shifter] + np.nanmax(moves_deg, axis=1)
        return Range(start_deg, low_deg, high_deg)

    return Control(
        kind="shift_deg",
        bound_kind="shifter",
        ids=ids,
        cost_up=cost,
        cost_down=cost,
        range=angles,
        effect=lambda network: {"shift_deg": one_each(line, len(lines))},
        step=table["step_deg"].to_numpy(float) if "step_deg" in table else None,
        stops=tap_moves if taps_of else None,
    )
