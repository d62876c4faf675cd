"""Numbers, times and limits in words."""

from __future__ import annotations

import datetime as dt
import math
from collections.abc import Collection, Iterable
from typing import TYPE_CHECKING, Any
from zoneinfo import ZoneInfo

from tcr.names import counted
from tcr.reports.reading.content import one_line as one_line

if TYPE_CHECKING:
    import pandas as pd

    from tcr.store.manifest import Manifest

STATUS_WORDS = {
    "unchanged": "unchanged",
    "repaired": "repaired",
    "reduced_margin": "reduced margin",
    "infeasible": "infeasible",
}
ROUNDS_TO_ZERO = 5e-7
# The kinds of finding whose id names a bus. Any other names a line.
FINDINGS_OF_BUSES = ("shunt", "split")

_PLACES = {
    "flow": "line {}",
    "interface": "interface {}",
    "voltage": "voltage at bus {}",
    "ramp": "ramp of unit {}",
    "ramp_ahead": "ramp of unit {} into the next interval",
    "energy": "energy of store {}",
    "balance": "power balance (island of bus {})",
    "unit_p": "output of unit {}",
    "unit_q": "reactive output of unit {}",
}


def period(step_h: float) -> str:
    return "hour" if step_h == 1 else "interval"


def shortened(name: str, longest: int) -> str:
    name = one_line(name)
    return name if len(name) <= longest else name[: longest - 1] + "…"


def listing(names: Iterable[object], most: int = 5, *, rest: str = "") -> str:
    """The first `most` names. The others are counted, as "more" or by the noun `rest`."""
    shown = list(map(str, names))
    if (others := len(shown) - most) > 0:
        shown = [*shown[:most], counted(others, rest) if rest else f"{others:,} more"]
    return " and ".join(filter(None, [", ".join(shown[:-1]), *shown[-1:]]))


def number(value: float | None, *, signed: bool = False) -> str:
    """At least three significant digits, so that a feeder's kilowatts and a continent's costs both read well."""
    if value is None or math.isnan(value):
        return ""
    if math.isinf(value):
        return "unlimited"
    if abs(value) < ROUNDS_TO_ZERO:
        return "0"
    decimals = 0 if abs(value) >= 1000 else min(max(2 - math.floor(math.log10(abs(value))), 1), 6)
    return f"{value:{'+' * signed},.{decimals}f}"


def percent(share: float | None, *, signed: bool = False) -> str:
    if share is None or not math.isfinite(share):
        return ""
    if 0 < share < 0.0005 and not signed:
        return "<0.1%"
    return f"{100 * share:{'+' * signed}.1f}%".replace(".0%", "%")


def share(part: float, whole: float) -> str:
    return percent(part / whole) if whole > 0 else ""


def angle(degrees: float) -> str:
    return f"{round(degrees, 2) + 0.0:g}°"


def limited(run: Manifest) -> str:
    """What the run's ratings limit: "current", "mva" or "mw". Version 1 knew only MW."""
    if run.format_version == 1:
        return "mw"
    return run.settings.get("limit") or ("current" if run.physics == "ac" else "mw")


def rating_unit(run: Manifest) -> str:
    return "MW" if limited(run) == "mw" else "MVA"


def rating_meaning(run: Manifest) -> str:
    """A sentence on what a line's figures are, unless they are plain MW."""
    return {
        "current": "Ratings limit the current at both ends of a line, given as the MVA that it is at nominal voltage.",
        "mva": "Ratings limit the MVA at both ends of a line.",
    }.get(limited(run), "")


def quantity(value: float, kind: str, run: Manifest | None = None) -> str:
    """A value of a limit of this kind, with its unit. A line's unit depends on the `run`."""
    if math.isnan(value) or math.isinf(value):
        return number(value)
    if kind == "voltage":
        return f"{value:.4f} pu" if abs(value) >= 1e-3 else f"{number(value)} pu"
    if kind == "energy":
        return f"{number(value)} MWh"
    if kind == "flow" and run is not None:
        return f"{number(value)} {rating_unit(run)}"
    return f"{number(value)} {'Mvar' if kind == 'unit_q' else 'MW'}"


def place_name(kind: str, name: str) -> str:
    return _PLACES.get(kind, kind + " {}").format(name)


def limit_name(row: Any) -> str:
    """The name of the limit in a row with `kind`, `id`, `side`, `outage` and `after_moves`."""
    name = place_name(row.kind, row.id)
    if row.kind in ("voltage", "unit_p", "unit_q", "energy"):
        name = f"{'highest' if row.side > 0 else 'lowest'} {name}"
    elif row.kind == "interface" and row.side < 0:
        name = f"lowest flow on {name}"
    elif row.kind in ("ramp", "ramp_ahead"):
        name = name.replace("ramp", "ramp up" if row.side > 0 else "ramp down", 1)
    if not row.outage:
        return name
    return f"{name} after the outage of {row.outage}" + " and its curative moves" * bool(row.after_moves)


def trips(outage: str) -> str:
    """The clause after "if"."""
    return f"{outage} trips" if outage.startswith("line ") else f"contingency {outage} occurs"


def clock(time: pd.Timestamp, timezone: str, *, dated: bool = True) -> str:
    """Local time. The hour that a clock change repeats carries its offset."""
    local = time.tz_convert(timezone).to_pydatetime()
    plain = local.replace(tzinfo=ZoneInfo(timezone))
    repeated = plain.replace(fold=0).utcoffset() != plain.replace(fold=1).utcoffset()
    text = local.isoformat(sep=" ", timespec="minutes")
    return text[0 if dated else 11 : None if repeated else 16]


def date_range(dates: Collection[dt.date]) -> str:
    first, last = min(dates), max(dates)
    return str(first) if first == last else f"{first} to {last}"
