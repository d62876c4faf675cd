"""From the score of earlier certificates to the margins of the next.

The ledger keeps a running surplus of broken hours over those that the stated risks allowed:

    surplus = max(0, surplus + broke - chance)      after each scored hour

Margins grow with the surplus and shrink as good hours wear it down, so the long-run rate of broken hours comes back to
the risk, whatever made it leave. Adaptive conformal inference steers a quantile in the same way.
"""

from __future__ import annotations

from itertools import accumulate

import numpy as np
import pandas as pd

from tcr.calibration.feedback.margins import Feedback
from tcr.calibration.feedback.score import Score
from tcr.names import counted, listed

# The surplus that is put down to chance: what a week of independent hours passes once in a hundred times.
CHANCE_HOURS, CHANCE_SIGMAS = 168, 2.33
# However bad the past was, this many days without a breach bring the margins back to the calibration's own.
MEMORY_DAYS = 31
LEDGER_DAYS = 366
# Stretching a normal error by this much makes its 2% tail four times rarer.
STRETCH = 1.25


def carry_on(before: Feedback | None, score: Score | None, risk: float) -> Feedback:
    """The feedback for a run.

    Args:
        before: The feedback of the run before it, with the ledger so far.
        score: The latest certificates, scored on this run's readings. It replaces what the ledger said of those hours.
        risk: The risk that the run asks for.
    """
    hours, breaches = (None, None) if before is None else (before.hours, before.breaches)
    if score is not None and score.breaches is not None:
        stated = score.hours[score.hours["stated"].notna()]
        new = score.breaches[score.breaches["time"].isin(stated["time"])]
        hours, breaches = _replaced(hours, stated, stated["time"]), _replaced(breaches, new, stated["time"])
    if hours is None or breaches is None or hours.empty:
        return Feedback(score=score)

    tolerated = CHANCE_SIGMAS * np.sqrt(CHANCE_HOURS * risk * (1 - risk))
    last = hours["time"].max()
    hours = hours[hours["time"] > last - pd.Timedelta(days=LEDGER_DAYS)].reset_index(drop=True)
    hours["surplus"] = surplus(hours, most=tolerated + 24 * MEMORY_DAYS * risk)
    breaches = breaches[breaches["time"] > last - pd.Timedelta(days=MEMORY_DAYS)].reset_index(drop=True)
    pressure = hours["surplus"].iloc[-1] / tolerated - 1
    if pressure <= 0:
        relaxed = ("Earlier certificates hold again, and margins are no longer widened.",)
        return Feedback(score=score, hours=hours, breaches=breaches, notes=relaxed * bool(before and before.widens))

    # Widening reaches every limit, but cannot help where the samples are nil. Holding back what was missing can.
    spell = hours.iloc[np.flatnonzero(np.r_[True, hours["surplus"] == 0])[-1] :]
    can_be_held_back = breaches["kind"].isin(("flow", "voltage"))
    missing = (
        breaches[can_be_held_back & (breaches["time"] >= spell["time"].min())].groupby(["kind", "id"])["missing"].max()
    )
    held = min(pressure, 1.0) * missing
    held_back = {str(kind): part.droplevel("kind") for kind, part in held.groupby("kind")}
    widening = float(STRETCH**pressure)
    return Feedback(widening, held_back, score, hours, breaches, warnings=(_widened(spell, widening, held),))


def surplus(hours: pd.DataFrame, most: float) -> list[float]:
    """The surplus after each row of a ledger, in hours, and never above `most`."""
    steps = (hours["broke"] - hours["chance"]) * hours["step_h"]
    return list(accumulate(steps, lambda total, step: min(max(total + step, 0.0), most), initial=0.0))[1:]


def _replaced(old: pd.DataFrame | None, new: pd.DataFrame, times: pd.Series) -> pd.DataFrame:
    kept = [] if old is None else [old.loc[~old["time"].isin(times), new.columns]]
    parts = [part for part in (*kept, new) if len(part)] or [new]
    return pd.concat(parts).sort_values("time", kind="stable", ignore_index=True)


def _widened(spell: pd.DataFrame, widening: float, held: pd.Series) -> str:
    places = [
        f"line {name} by {size:.3g} MW" if kind == "flow" else f"bus {name} by {size:.2g} pu"
        for (kind, name), size in held.sort_values(ascending=False).items()
    ]
    tighter = f", and the limits that broke are tightened: {listed(places, 3, str)}" if places else ""
    return (
        f"Margins are widened: since {spell['time'].min():%Y-%m-%d}, {int(spell['broke'].sum()):,} of "
        f"{counted(len(spell), 'certified interval')} broke a limit ({spell['broke'].mean():.1%}), at a risk of "
        f"{spell['risk'].mean():.1%}. Sampled errors count {widening:.2f} times{tighter}. That eases as more hold."
    )
