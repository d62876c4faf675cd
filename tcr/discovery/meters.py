"""Verdicts on meters."""

from __future__ import annotations

import numpy as np
import pandas as pd

from tcr.arrays import Bools, Floats
from tcr.discovery.history import Readings, kind_and_end, places
from tcr.discovery.statistics import FEWEST_TO_OUTVOTE
from tcr.model.network import Network
from tcr.names import listed_ids

MEANINGS = {
    "dead": "read nothing but zero or impossible values, and are not used",
    "stuck": "were stuck on one value, and those readings are not used",
    "dropouts": "often dropped to zero or jumped to absurd values, and those readings are not used",
    "reversed": "have their sign reversed, and are corrected for it",
    "inconsistent": "disagree with the meters around them, and are corrected for it or carry next to no weight",
}
UNUSABLE = ("dead", "inconsistent")
# Any meter loses a reading now and then. One in twenty is worth a visit.
NOTABLE_SHARE = 0.05


def meter_names(network: Network, key: str, readings: Readings) -> pd.DataFrame:
    """The `kind`, `id` and `end` of each meter."""
    kind, end = kind_and_end(key)
    return pd.DataFrame({"kind": kind, "id": places(network, kind)[readings.positions], "end": end})


def meter_table(
    network: Network, key: str, readings: Readings, sigma: Floats, gain: Floats | float = np.nan, **flagged: Bools
) -> pd.DataFrame:
    """A row for each meter. The first of the `flagged` verdicts that applies overrides what screening found."""
    verdicts = flagged | {
        "dead": readings.dropouts == readings.sent,
        "stuck": flagged.get("stuck", False) | (readings.stuck > NOTABLE_SHARE * readings.sent),
        "dropouts": readings.dropouts > np.maximum(NOTABLE_SHARE * readings.sent, 2),
    }
    return meter_names(network, key, readings).assign(
        verdict=np.select(list(verdicts.values()), list(verdicts), "ok"),
        sigma=sigma,
        gain=gain,
        readings=readings.sent,
        dropped=np.where(flagged.get("stuck", False), readings.sent, readings.dropouts + readings.stuck),
    )


def sound_meters(meters: pd.DataFrame, *kinds: str) -> pd.Series:
    """The ids of the meters of these kinds that left enough usable readings to confirm anything."""
    usable = ~meters["verdict"].isin(UNUSABLE) & (meters["readings"] - meters["dropped"] >= FEWEST_TO_OUTVOTE)
    return meters["id"][usable & meters["kind"].isin(kinds)]


def meter_warnings(meters: pd.DataFrame) -> list[str]:
    bad = meters[meters["verdict"] != "ok"].groupby(["kind", "verdict"])["id"]
    return [
        f"Bad {kind} meters at {listed_ids(ids.unique())}: they {MEANINGS[verdict]}." for (kind, verdict), ids in bad
    ]
