"""The angles of the phase shifters that the study lists."""

from __future__ import annotations

from tcr.model.case import Case
from tcr.model.changes import over_time
from tcr.model.controls.control import Control, Range, one_each
from tcr.model.schedule import Schedule


def shifter_angle(case: Case) -> Control | None:
    table, lines = case.shifters, case.network.lines
    if table is None or not len(table):
        return None
    ids = table["line"].astype(str).to_numpy(object)
    line = lines.index.get_indexer(ids)
    lowest_deg = table["min_deg"].to_numpy(float)
    highest_deg = table["max_deg"].to_numpy(float)
    cost = table["cost"].to_numpy(float)

    def angles(schedule: Schedule) -> Range:
        scheduled_deg = over_time(case.network, "lines", "shift_deg", schedule.times)
        return Range(scheduled_deg[:, line], lowest_deg, highest_deg)

    return Control(
        kind="shift_deg",
        bound_kind="shifter",
        ids=ids,
        cost_up=cost,
        cost_down=cost,
        range=angles,
        effect=lambda network: {"shift_deg": one_each(line, len(lines))},
        step=table["step_deg"].to_numpy(float) if "step_deg" in table else None,
    )
