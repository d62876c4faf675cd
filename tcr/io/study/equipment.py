"""The table of what lies in series with each line."""

from __future__ import annotations

from tcr.io.study.ids import line_ids
from tcr.io.study.rows import Rows, Table
from tcr.model.network import Network
from tcr.names import counted

# The rows that together give one rating by air temperature.
_CURVE = ["line", "element", "duration_min", "daytime"]


def check_equipment(rows: Rows, network: Network) -> Table:
    line_ids(network).replace(rows, "line")
    rows.sort_and_merge_duplicates()
    frame = rows.frame.reindex(columns=[*_CURVE, "temp_c", "rating_mw"])

    by_temperature = frame.dropna(subset="temp_c").sort_values("temp_c", kind="stable")
    rise_mw = by_temperature.groupby(_CURVE, dropna=False, observed=True)["rating_mw"].diff()
    rows.flag(
        (rise_mw > 0).reindex(frame.index, fill_value=False).to_numpy(),
        "rating_mw",
        "is more than the same element bears in cooler air",
        "No rating rises with heat: correct it, or its temp_c, which is in °C.",
    )

    by_night = frame["daytime"].eq(False)
    only_by_night = by_night.groupby([frame["line"], frame["element"]], observed=True).transform("all")
    rows.flag(only_by_night.to_numpy(), "element", "has no rating by day", "Add one, or leave daytime empty.")

    elements = len(frame[["line", "element"]].drop_duplicates())
    rows.notes.append(f"{counted(elements, 'element')} in series with {counted(frame['line'].nunique(), 'line')}")
    return rows.finish()
