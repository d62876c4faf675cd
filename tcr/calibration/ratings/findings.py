"""What the user is told of the ratings: a row for each meter, and warnings."""

from __future__ import annotations

import numpy as np
import pandas as pd

from tcr.arrays import Bools, Floats, Ints
from tcr.calibration.ratings.departures import Departures
from tcr.calibration.ratings.records import Records
from tcr.calibration.ratings.roles import Roles
from tcr.discovery import statistics
from tcr.discovery.ratings.curve import curve_mw
from tcr.discovery.ratings.examine import RatingFit
from tcr.names import listed_ids

GUARDED = (
    "No rating meter shows whether these lines follow the weather: {}. "
    "Each is held to the lower of its constant and its weather rating, and is unverified."
)
NO_PEERS = (
    "No metered line shows how far a span's weather departs from its station's. "
    "The stated risk takes the station's weather as that of these lines: {}."
)
DIPPING = (
    "The ratings of these lines dip far more often than meter noise explains: {}. "
    "The margins take any hour to dip as often. If the meter is at fault, remove those readings."
)
STUCK_LOW = (
    "The rating meters of these lines are stuck well under all they read before, as a posted derating would be: {}. "
    "Each line is held to that value, and is unverified. If the meter is at fault, remove those readings."
)
FEW_READINGS = (
    "These lines have too few rating readings to confirm or to raise a rating: {}. "
    "Each is held to its lowest reading, and is unverified."
)
BROKEN = (
    "Replayed against their own readings, the limits of these lines broke clearly more often than a risk of {risk:g} "
    "allows, in up to {share:.0%} of them: {lines}. They are lowered to fit, by up to {cut:.0%}."
)


def findings_table(
    records: Records, roles: Roles, departures: dict[int, Departures], trust: Floats, guarded: Bools
) -> pd.DataFrame:
    """By meter: the estimate, which for a line on a curve is its mean, the trust in it, and a note."""
    fit = records.fit
    estimate_mw = fit.level_mw.copy()
    note = np.full(len(trust), "", object)
    note[guarded] = "the history cannot show whether this rating follows the weather"
    note[fit.varies & roles.found] = "varies in a way that the weather given does not explain"
    note[roles.found & ~roles.may_rise & (fit.level_mw > fit.base_mw)] = "too little evidence to raise the rating"
    if records.exposure is not None and len(fit.curved):
        exposure = records.exposure.take(slice(None), records.columns)
        mean_mw = statistics.mean(curve_mw(exposure, fit.curves.theta))
        for curve in np.flatnonzero(roles.follows[fit.curved]):
            meter = fit.curved[curve]
            scale, wind, warmth, _ = fit.curves.theta[curve]
            estimate_mw[meter] = mean_mw[curve]
            note[meter] = (
                f"follows the weather: scale {np.exp(scale):.2f}, {np.exp(wind):.0%} of the wind, air {warmth:+.1f} °C"
            )
            note[meter] += f"; departs {departures[meter].shape.path.name}" if meter in departures else ""
    for meter in np.flatnonzero((fit.since > 0) & roles.found):
        changed = f"changed at {fit.times[fit.since[meter]]:%Y-%m-%d %H:%M} UTC"
        note[meter] = f"{changed}; {note[meter]}" if roles.follows[meter] else changed
    trust = np.where(roles.follows, roles.found, trust)
    return pd.DataFrame({"estimate": estimate_mw, "trust": trust, "note": note})


def rating_warnings(
    ids: pd.Index, fit: RatingFit, roles: Roles, guarded: Ints, broken_share: Floats, derating: Floats, risk: float
) -> tuple[str, ...]:
    """`ids` are the network's lines and `guarded` positions among them. The other arrays are by meter."""
    named = {
        GUARDED: guarded,
        NO_PEERS: guarded if len(fit.lines) and not roles.follows.any() else guarded[:0],
        DIPPING: fit.lines[fit.dips & ~roles.by_weather],
        STUCK_LOW: fit.lines[roles.stuck_low],
        FEW_READINGS: fit.lines[roles.few],
    }
    warnings = [text.format(listed_ids(ids[lines])) for text, lines in named.items() if len(lines)]
    if (lowered := derating < 1).any():
        share, cut = broken_share[lowered].max(), 1 - derating.min()
        lowered_ids = listed_ids(ids[fit.lines[lowered]])
        warnings.append(BROKEN.format(risk=risk, share=share, lines=lowered_ids, cut=cut))
    return tuple(warnings)
