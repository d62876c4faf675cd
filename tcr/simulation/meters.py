"""Simulated meter readings."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from tcr.arrays import Floats
from tcr.simulation.scenario import Scenario

TAIL_DEGREES = 4
MISSING_SHARE = 0.05
DROPOUT_SHARE = 0.002


@dataclass(frozen=True, eq=False)
class Meters:
    """True values of one kind, hours by ids. Without `sigma` they are read exactly, as settlement data are."""

    kind: str
    ids: pd.Index
    values: Floats
    sigma: Floats | float | None = None


def read_meters(times: pd.DatetimeIndex, meters: list[Meters], scenario: Scenario) -> pd.DataFrame:
    """The measurements table. Kinds and ids are categoricals, so that ten million rows stay small."""
    kinds = pd.Index([meter.kind for meter in meters])
    ids = pd.Index(np.concatenate([meter.ids for meter in meters])).unique()
    parts = []
    for number, meter in enumerate(meters):
        values, sigma = _read(meter, scenario)
        hour, place = np.nonzero(np.isfinite(values))
        part = {
            "time": times[hour],
            "kind": pd.Categorical.from_codes(np.full(len(hour), number), kinds),
            "id": pd.Categorical.from_codes(ids.get_indexer(meter.ids)[place], ids),
            "value": values[hour, place],
        }
        parts.append(pd.DataFrame(part if scenario.field else part | {"sigma": sigma[place]}))
    return pd.concat(parts, ignore_index=True)


def _read(meter: Meters, scenario: Scenario) -> tuple[Floats, Floats]:
    """Readings, NaN where missing, and each meter's standard deviation."""
    shape, random = meter.values.shape, scenario.random(meter.kind)
    if meter.sigma is None:
        return meter.values, np.full(shape[1], np.nan)
    sigma = scenario.noise * np.broadcast_to(meter.sigma, shape[1])
    if not scenario.field:
        return meter.values + sigma * random.standard_normal(shape), sigma
    values = meter.values + sigma * random.standard_t(TAIL_DEGREES, shape) * np.sqrt(1 - 2 / TAIL_DEGREES)
    chance = random.random(shape)
    values[chance < MISSING_SHARE + DROPOUT_SHARE] = 0.0
    values[(chance < MISSING_SHARE) | np.isnan(meter.values)] = np.nan
    return values, sigma
