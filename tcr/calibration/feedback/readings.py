"""Later readings, laid on the intervals that a run certified."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from tcr.arrays import Floats
from tcr.calibration.feedback.certified import Certified
from tcr.calibration.forecasts.pairs import actuals
from tcr.discovery.history import lay_out
from tcr.discovery.meters import UNUSABLE
from tcr.model.tables.measurements import LINE_KINDS


@dataclass(frozen=True, eq=False)
class Read:
    """Intervals by all lines or all buses. Both are NaN where nothing was read."""

    value: Floats
    sigma: Floats

    def otherwise(self, other: Read) -> Read:
        """This, and `other` where this has no value."""
        lacking = np.isnan(self.value)
        return Read(np.where(lacking, other.value, self.value), np.where(lacking, other.sigma, self.sigma))


class Later:
    """What was read in the certified intervals. `meters` is a calibration's table of that name."""

    def __init__(self, certified: Certified, readings: pd.DataFrame, meters: pd.DataFrame) -> None:
        network, times = certified.case.network, certified.times
        self._certified, self._meters = certified, meters
        self._step = pd.Timedelta(hours=certified.case.step_h)
        of_forecasts = readings["kind"].isin(["load_mw", "available_mw"])
        self._laid = lay_out(network, readings[~of_forecasts])
        came = readings[of_forecasts]
        self.load_mw = actuals("load_mw", network.buses.index, times, self._step, came, certified.load_mva.real)
        self.available_mw = actuals("available_mw", network.units.index, times, self._step, came, certified.p_mw)

    def read(self, kind: str, end: str = "from") -> Read:
        """Each interval's median reading over its meter's gain, without dropouts, stuck values and useless meters."""
        network, times = self._certified.case.network, self._certified.times
        ids = network.lines.index if kind in LINE_KINDS else network.buses.index
        value, sigma = np.full((len(times), len(ids)), np.nan), np.zeros(len(ids))
        if rows := self._laid.get(kind if end == "from" else f"{kind} to"):
            known = self._known(kind, end).reindex(ids[rows.positions])
            sign = np.select([known["verdict"].isin(UNUSABLE), known["verdict"] == "reversed"], [np.nan, -1.0], 1.0)
            gain = known["gain"].astype(float).fillna(1.0).to_numpy()
            interval = times.searchsorted(rows.times, "right") - 1
            inside = (interval >= 0) & (rows.times < times[interval] + self._step)
            medians = pd.DataFrame(rows.value[inside] * sign / gain).groupby(interval[inside]).median()
            value[np.ix_(medians.index, rows.positions)] = medians.to_numpy()
            sigma[rows.positions] = np.where(np.isnan(rows.sigma), known["sigma"].astype(float).fillna(0), rows.sigma)
        return Read(value, np.where(np.isnan(value), np.nan, sigma))

    def _known(self, kind: str, end: str) -> pd.DataFrame:
        """By id, the first word on each meter of one kind and end."""
        meters = self._meters.reindex(columns=["kind", "id", "end", "verdict", "sigma", "gain"])
        alike = (meters["kind"] == kind) & (meters["end"].isin(["to"]) == (end == "to"))
        return meters[alike].drop_duplicates("id").set_index("id")
