"""What a repair is told about the grid: the best model of it, and samples of how wrong that may still be."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Annotated

import numpy as np
import pandas as pd

from tcr.arrays import Bools, Floats, Ints
from tcr.errors import InputError, Problem
from tcr.model.case import Case
from tcr.model.changes import LIMIT_COLUMNS, lowest_within, with_correction
from tcr.model.network import Network
from tcr.model.regulators import Regulators

# The risk counts each line's intact flow and, of its flows after an outage, this many of the most loaded: those further
# down rarely fail in a sample in which these hold. Curative moves leave many right at the limit, so more of them count.
OUTAGES_A_LIMIT = 4
CURATIVE_OUTAGES_A_LIMIT = 32


@dataclass(frozen=True, eq=False)
class ErrorSamples:
    """Joint samples of truth minus the calibrated model. Column `s` of every array is one possible world.

    `parameters` is by column of the lines table, such as "x_pu": lines by samples of true / calibrated - 1.
    `misfit` is what no parameter explains, without meter noise, as true minus modelled: "flow_mw" (lines by samples,
    signed, at the from end), "loading" (lines by samples: what the limited current or MVA adds to the size of those MW)
    and "voltage_pu" (buses by samples). `supply_pu` is buses by samples of the voltage that a bus holds, less its
    setpoint; it applies in hours for which the study gives none. `shunt_mvar` and `shift_deg` are true less calibrated.
    `regulators` are those that the readings show. `with_declared` adds those of the network file.
    """

    count: int
    parameters: dict[str, Floats] = field(default_factory=dict)
    misfit: dict[str, Floats] = field(default_factory=dict)
    supply_pu: Floats | None = None
    shunt_mvar: Annotated[Floats, "n_bus n_sample"] | None = None
    shift_deg: Annotated[Floats, "n_line n_sample"] | None = None
    regulators: Regulators | None = None


@dataclass(frozen=True, eq=False)
class ForecastSamples:
    """What one hour may really bring, joint with `ErrorSamples`.

    `extra_load_mw` is `buses` by samples of the load above its forecast, and `available_mw` is `units` by samples of
    what each can give. `buses` and `units` are positions in the network; the others meet their forecast.
    """

    buses: Ints
    extra_load_mw: Floats
    units: Ints
    available_mw: Floats


@dataclass(frozen=True, eq=False)
class HourlyRatings:
    """Line ratings for some hours, as arrays of hours by all lines of the network.

    `shortfalls(hours, lines)` takes paired positions and returns pairs by samples of calibrated minus true MW, joint
    with `ErrorSamples`. It is only asked about flows within `largest_shortfall_mw` of the rating, so no sample may
    exceed that. `margin_mw` is for the methods that fix their margins in advance.

    `emergency(before_mw)` takes what each line carries before an outage, hours by lines, and returns what it may carry
    afterwards and what at once, each as a ratio to `rating_mw`. NaN leaves a line to the network's own ratio. The
    ratios never rise with `before_mw`. `by_weather` marks the lines whose rating the weather may set.
    `limited_by` names the element in series that sets a rating, and is empty where the line itself does.
    """

    rating_mw: Floats
    margin_mw: Floats | None = None
    largest_shortfall_mw: Floats | None = None
    shortfalls: Callable[[Ints, Ints], Floats] | None = None
    emergency: Callable[[Floats], tuple[Floats, Floats]] | None = None
    by_weather: Annotated[Bools, "n_line"] | None = None
    limited_by: Annotated[np.ndarray, "n_hour n_line"] | None = None

    def rescheduled(
        self, usual_mw: Annotated[Floats, "n_line"], scheduled_mw: Annotated[Floats, "n_hour n_line"]
    ) -> HourlyRatings:
        """These ratings, where the network rates a line at `scheduled_mw` in place of the `usual_mw` that they assume.

        The scheduled rating holds, less the share by which the usual one was found too high. What was found too low
        says nothing of another season's rating, or of a derating. A rating from the weather only falls to it.
        Margins and errors keep their share of the rating.
        """
        is_changed = scheduled_mw != usual_mw
        if not is_changed.any():
            return self
        found_lower = self.rating_mw < usual_mw
        only_falls = found_lower & np.isinf(usual_mw)
        if self.by_weather is not None:
            only_falls |= self.by_weather
        share_kept = np.divide(self.rating_mw, usual_mw, out=np.ones(is_changed.shape), where=found_lower & ~only_falls)
        derated_mw = np.multiply(scheduled_mw, share_kept, out=np.zeros(is_changed.shape), where=share_kept > 0)
        changed_mw = np.where(only_falls, np.minimum(self.rating_mw, scheduled_mw), derated_mw)
        rating_mw = np.where(is_changed, changed_mw, self.rating_mw)

        is_limited = np.isfinite(rating_mw)
        has_ratio = is_limited & np.isfinite(self.rating_mw) & (self.rating_mw > 0)
        ratio = np.divide(rating_mw, self.rating_mw, out=is_limited.astype(float), where=has_ratio).astype(np.float32)
        usual_shortfalls = self.shortfalls

        def shortfalls(hours: Ints, lines: Ints) -> Floats:
            assert usual_shortfalls is not None
            return usual_shortfalls(hours, lines) * ratio[hours, lines, None]

        return replace(
            self,
            rating_mw=rating_mw,
            margin_mw=None if self.margin_mw is None else np.nan_to_num(self.margin_mw, posinf=0.0) * ratio,
            largest_shortfall_mw=None if self.largest_shortfall_mw is None else self.largest_shortfall_mw * ratio,
            shortfalls=None if usual_shortfalls is None else shortfalls,
        )


@dataclass(frozen=True, eq=False)
class Belief:
    """A calibrated network with its remaining uncertainty.

    `ratings(times, step_h)` rates the intervals that begin at `times`, and gives an interval the same answer whatever
    others are asked with it. Without `samples` no risk can be stated, and only fixed margins apply. `line_evidence`
    and `bus_evidence` hold "calibrated", "confirmed" or "unverified" by id; an id left out is unverified.
    `risk_floor` is the smallest risk that the history and its fit support.

    `seen` holds the line states that the last readings showed against the switching log, as in `Timeline`.
    `forecasts(time, load_mw, available_mw)` samples one hour, given its forecast load by bus and each unit's upper
    bound. Every sampled error of a limit is multiplied by `widening`.
    `facilities(ratings, case, times, step_h)` holds ratings to those of the case's `equipment`.
    """

    network: Network
    ratings: Callable[[pd.DatetimeIndex, float], HourlyRatings]
    samples: ErrorSamples | None = None
    voltage_margin_pu: Floats | None = None
    line_evidence: pd.Series | None = None
    bus_evidence: pd.Series | None = None
    risk_floor: float = 0.0
    seen: pd.DataFrame | None = None
    forecasts: Callable[[pd.Timestamp, Floats, Floats], ForecastSamples] | None = None
    widening: float = 1.0
    facilities: Callable[[HourlyRatings, Case, pd.DatetimeIndex, float], HourlyRatings] | None = None

    def network_of(self, case: Case) -> Network:
        """The calibrated lines and buses with the case's units and links, and with what the case changes by the hour.

        A value of some hour gets the same correction as the usual one. Limits get none: see `hourly_ratings`.
        Nor does a line that was `remodelled` since the history, which may have made that very correction.
        """
        nominal = carried = case.network
        believed = self.network
        if nominal.remodelled:
            lines, cells = believed.lines.copy(), (list(nominal.remodelled), ["r_pu", "x_pu"])
            lines.loc[cells] = nominal.lines.loc[cells]
            believed = replace(believed, lines=lines)
        if nominal.changes is not None:
            numbers = nominal.changes[nominal.changes["value"].notna()]
            for table, column in numbers[["table", "column"]].drop_duplicates().itertuples(index=False):
                if table in ("lines", "buses") and column not in (*LIMIT_COLUMNS, "in_service"):
                    usual, calibrated = (getattr(each, table)[column] for each in (nominal, believed))
                    carried = with_correction(carried, table, column, usual, calibrated)
        return replace(believed, units=nominal.units, links=nominal.links, changes=carried.changes)

    def hourly_ratings(self, case: Case, times: pd.DatetimeIndex) -> HourlyRatings:
        """The calibrated ratings of these intervals, with the lowest that the case's network gives within each."""
        ratings, nominal = self.ratings(times, case.step_h), case.network
        is_unrated = np.isnan(ratings.rating_mw)
        if is_unrated.any():
            hour, line = np.argwhere(is_unrated)[0]
            what = f"line {nominal.lines.index[line]!r} has no rating"
            raise InputError(Problem("weather", str(times[hour]), what, "Give weather for every hour to repair."))
        return self.within_case(ratings, case, times, case.step_h)

    def within_case(self, ratings: HourlyRatings, case: Case, times: pd.DatetimeIndex, step_h: float) -> HourlyRatings:
        """`ratings` under what the case schedules for those intervals, and under its equipment."""
        nominal = case.network
        if nominal.changes is not None:
            scheduled_mw = lowest_within(nominal, "lines", "rating_mw", times, step_h)
            ratings = ratings.rescheduled(nominal.lines["rating_mw"].to_numpy(float), scheduled_mw)
        if case.equipment is None or case.equipment.empty:
            return ratings
        if self.facilities is None:
            raise ValueError("This belief cannot rate the study's equipment. Take one from its calibration.")
        return self.facilities(ratings, case, times, step_h)

    @classmethod
    def trusting(cls, network: Network, rating_mw: pd.DataFrame | None = None) -> Belief:
        """Take `network` as exact. `rating_mw`, times by line ids, overrides static ratings where it has a value."""
        static_mw = network.lines["rating_mw"].to_numpy(float)

        def ratings(times: pd.DatetimeIndex, step_h: float) -> HourlyRatings:
            if rating_mw is None:
                return HourlyRatings(np.broadcast_to(static_mw, (len(times), len(static_mw))))
            hourly = rating_mw.reindex(index=times, columns=network.lines.index).to_numpy(float)
            return HourlyRatings(np.where(np.isnan(hourly), static_mw, hourly))

        return cls(network, ratings)
