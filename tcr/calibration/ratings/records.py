"""The meters' readings beside one source of the weather: as the study gives it, or as it was forecast."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated

import numpy as np

from tcr.arrays import Bools, Floats, Ints
from tcr.calibration.ratings.shapes import Record
from tcr.discovery import statistics
from tcr.discovery.ratings.curve import curve_mw
from tcr.discovery.ratings.examine import RatingFit
from tcr.discovery.ratings.history import BLOCKS, blocks_of, has_weather, weather_columns
from tcr.discovery.ratings.noise import clipped
from tcr.model.network import Network

if TYPE_CHECKING:
    from tcr.physics.ampacity.exposure import Exposure
    from tcr.physics.ampacity.ratings import WeatherRatings


@dataclass(frozen=True, eq=False)
class Records:
    """`exposure` is the weather of the history on all rated lines, and `columns` are those of the meters with a curve.

    `held_out` is intervals by those meters of the θ that was fitted without each interval's block.
    """

    fit: RatingFit
    exposure: Exposure | None
    columns: Annotated[Ints, "n_curved"]
    held_out: Annotated[Floats, "n_time n_curved 4"]

    @classmethod
    def of(cls, network: Network, fit: RatingFit, weather: WeatherRatings | None) -> Records:
        columns = weather_columns(network, weather, fit.lines[fit.curved])
        exposure = None if weather is None else weather.exposure(fit.times, fit.step_h)
        block = np.zeros((len(fit.times), len(columns)), int)
        if exposure is not None:
            is_read = np.isfinite(fit.value_mw[:, fit.curved])
            block = blocks_of(has_weather(exposure)[:, columns] & is_read)
        held_out = fit.curves.held_out[block, np.arange(len(columns))]
        return cls(fit, exposure, columns, held_out)

    def record(self, meter: int) -> Record:
        """All of one meter's readings, or if it has a curve those that have weather."""
        fit, used = self.fit, np.isfinite(self.fit.value_mw[:, meter])
        if self.exposure is None or meter not in fit.curved:
            return self._record(meter, used)
        curve = int(np.searchsorted(fit.curved, meter))
        exposure = self.exposure.take(slice(None), self.columns[[curve]])
        used &= has_weather(exposure)[:, 0]
        return self._record(
            meter, used, exposure.take(used, slice(None)), fit.curves.theta[curve], self.held_out[used, curve]
        )

    def _record(
        self,
        meter: int,
        used: Bools,
        exposure: Exposure | None = None,
        theta: Floats | None = None,
        held_out: Floats | None = None,
    ) -> Record:
        fit, rows = self.fit, np.flatnonzero(used)
        readings = rows, blocks_of(used)[rows], fit.value_mw[rows, meter]
        return Record(*readings, fit.noise_mw[meter], fit.level_mw[meter], exposure, theta, held_out)

    def optimism_mw(self) -> Floats:
        """For each reading, how much higher its meter's curve or level would be without that reading's block."""
        fit = self.fit
        residual_mw = clipped(fit.value_mw - fit.level_mw)
        block = blocks_of(np.isfinite(fit.value_mw))
        without_mw = np.empty((BLOCKS, len(fit.lines)))
        for left_out in range(BLOCKS):
            kept_mw = np.where(block != left_out, residual_mw, np.nan)
            without_mw[left_out] = statistics.mean(kept_mw)
        by_block_mw = without_mw - statistics.mean(residual_mw)
        optimism_mw = np.take_along_axis(by_block_mw, block, axis=0)
        if self.exposure is not None:
            exposure = self.exposure.take(slice(None), self.columns)
            by_curve_mw = curve_mw(exposure, self.held_out) - curve_mw(exposure, fit.curves.theta)
            optimism_mw[:, fit.curved] = np.nan_to_num(by_curve_mw)
        return optimism_mw
