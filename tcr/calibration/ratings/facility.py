"""A facility's rating: the lowest of its conductor's and those of the equipment in series with it."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Annotated
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from tcr.arrays import Floats, Ints
from tcr.calibration.ratings.air_errors import AirErrors, HourlyAir
from tcr.calibration.ratings.emergency import stated_ratios
from tcr.discovery.ratings.curve import LEAST_MW
from tcr.model.belief import HourlyRatings
from tcr.model.case import Case
from tcr.model.network import Network
from tcr.physics.ampacity.equipment import Element, elements_by_line

if TYPE_CHECKING:
    from tcr.physics.ampacity.ratings import WeatherRatings


class Facilities:
    """`Belief.facilities`: holds the conductors' ratings to those of a case's `equipment`."""

    def __init__(self, weather: WeatherRatings | None, errors: AirErrors | None) -> None:
        self._weather, self._errors = weather, errors
        self._equipment: WeakKeyDictionary[Case, _Equipment] = WeakKeyDictionary()

    def __reduce__(self) -> tuple[type[Facilities], tuple[WeatherRatings | None, AirErrors | None]]:
        """Weak references cannot be pickled, and what they keep is soon worked out again."""
        return Facilities, (self._weather, self._errors)

    def __call__(self, conductors: HourlyRatings, case: Case, times: pd.DatetimeIndex, step_h: float) -> HourlyRatings:
        if case not in self._equipment:
            self._equipment[case] = _Equipment(case, self._weather)
        equipment = self._equipment[case]
        air = HourlyAir(self._weather, self._errors, equipment.ids, times, step_h)
        return _FacilityRatings(equipment, air, conductors, case.network, times, step_h).hourly()


class _Equipment:
    """The lines that have equipment, each with its elements and with how long its rates B and C last."""

    def __init__(self, case: Case, weather: WeatherRatings | None) -> None:
        by_line = elements_by_line(case.equipment)
        self.ids = pd.Index(list(by_line))
        self.elements = list(by_line.values())

        minutes = case.network.lines.loc[self.ids, ["emergency_minutes", "short_term_minutes"]]
        if weather is not None:
            transient = weather.lines.set_index("line").reindex(columns=["emergency_temp_c", "emergency_min"]).dropna()
            transient_minutes = transient["emergency_min"].reindex(self.ids)
            minutes = minutes.apply(transient_minutes.fillna)
        self._minutes: Annotated[Floats, "n_facility 2"] = minutes.to_numpy(float)

    def durations(self, facility: int, element: Element) -> list[float]:
        """Minutes of rates B and C. Where nothing says, they are the element's longest and shortest emergency."""
        own = element.emergency_minutes or [np.inf]
        stated = self._minutes[facility]
        return np.where(np.isnan(stated), [own[-1], own[0]], stated).tolist()


class _FacilityRatings:
    """The facilities in some intervals. Arrays are intervals by facilities, unless their type says otherwise."""

    def __init__(
        self,
        equipment: _Equipment,
        air: HourlyAir,
        conductors: HourlyRatings,
        network: Network,
        times: pd.DatetimeIndex,
        step_h: float,
    ) -> None:
        self._equipment, self._air, self._conductors = equipment, air, conductors
        self._lines = network.lines.index.get_indexer(equipment.ids)
        self._column = equipment.ids.get_indexer(network.lines.index)
        self._stated_ratios = stated_ratios(network, self._lines, times, step_h)

        self._conductor_mw = conductors.rating_mw[:, self._lines]
        self._rating_mw = self._conductor_mw.copy()
        self._limited_by = np.full(self._rating_mw.shape, "", object)
        lowest_mw = np.full(self._rating_mw.shape, np.inf)
        self._emergency_mw, self._short_term_mw = lowest_mw.copy(), lowest_mw.copy()
        warmest_c = air.temp_c + air.worst_errors()[0]
        for column, elements in enumerate(equipment.elements):
            air_c, by_day = air.temp_c[:, column], air.by_day[:, column]
            for element in elements:
                element_mw = element.rating_mw(air_c, by_day)
                is_lowest = element_mw < self._rating_mw[:, column]
                self._rating_mw[is_lowest, column] = element_mw[is_lowest]
                self._limited_by[is_lowest, column] = element.name
                _lower(lowest_mw[:, column], element.rating_mw(warmest_c[:, column], by_day))

                emergency_min, short_term_min = equipment.durations(column, element)
                _lower(self._emergency_mw[:, column], element.rating_mw(air_c, by_day, emergency_min))
                _lower(self._short_term_mw[:, column], element.rating_mw(air_c, by_day, short_term_min))

        self._lowest_conductor_mw = self._conductor_mw
        if conductors.largest_shortfall_mw is not None:
            self._lowest_conductor_mw = self._conductor_mw - conductors.largest_shortfall_mw[:, self._lines]
        _lower(lowest_mw, self._lowest_conductor_mw)
        self._largest_mw = np.maximum(self._rating_mw - lowest_mw, 0).astype(np.float32)

    def hourly(self) -> HourlyRatings:
        conductors, lines = self._conductors, self._lines
        rating_mw = np.array(conductors.rating_mw)
        rating_mw[:, lines] = self._rating_mw
        limited_by = np.full(rating_mw.shape, "", object)
        limited_by[:, lines] = self._limited_by
        ratings = replace(conductors, rating_mw=rating_mw, emergency=self._emergency, limited_by=limited_by)
        if conductors.margin_mw is not None:
            # A fixed margin is the conductor's. What the equipment already holds back counts towards it.
            margin_mw = np.nan_to_num(conductors.margin_mw, posinf=0.0)
            held_back_mw = self._conductor_mw - self._rating_mw
            margin_mw[:, lines] = np.maximum(margin_mw[:, lines] - held_back_mw, 0)
            ratings = replace(ratings, margin_mw=margin_mw)
        if conductors.largest_shortfall_mw is not None:
            largest_shortfall_mw = conductors.largest_shortfall_mw.copy()
            largest_shortfall_mw[:, lines] = self._largest_mw
            ratings = replace(ratings, largest_shortfall_mw=largest_shortfall_mw, shortfalls=self._shortfalls)
        return ratings

    def _shortfalls(self, hours: Ints, lines: Ints) -> Floats:
        assert self._conductors.shortfalls is not None
        shortfall_mw = self._conductors.shortfalls(hours, lines)
        columns = self._column[lines]
        for column in np.unique(columns[columns >= 0]):
            pairs = np.flatnonzero(columns == column)
            cells = hours[pairs, None], column
            warming_c = self._air.errors(hours[pairs], columns[pairs])[0]
            true_mw = self._conductor_mw[cells] - shortfall_mw[pairs]
            for element in self._equipment.elements[column]:
                air_c = self._air.temp_c[cells] + warming_c
                _lower(true_mw, element.rating_mw(air_c, self._air.by_day[cells]))
            shortfall_mw[pairs] = np.minimum(self._rating_mw[cells] - true_mw, self._largest_mw[cells])
        return shortfall_mw

    def _emergency(self, before_mw: Annotated[Floats, "n_time n_line"]) -> tuple[Floats, Floats]:
        """The lower of the conductor's and the equipment's emergency ratings, over the facility's continuous one.

        The ratio multiplies every sample, so the conductor is credited only with what its worst sample bears.
        """
        conductors, unknown = self._conductors, np.full(before_mw.shape, np.nan)
        ratios = (unknown, unknown) if conductors.emergency is None else conductors.emergency(before_mw)
        emergency, short_term = (ratio.copy() for ratio in ratios)
        rating_mw = np.maximum(self._rating_mw, LEAST_MW)
        headroom = np.maximum(self._lowest_conductor_mw / rating_mw, 1)
        by_equipment_mw = self._emergency_mw, self._short_term_mw
        for ratio, stated, equipment_mw in zip(
            (emergency, short_term), self._stated_ratios, by_equipment_mw, strict=True
        ):
            own = ratio[:, self._lines]
            conductor_ratio = np.where(np.isnan(own), stated, own)
            ratio[:, self._lines] = np.minimum(conductor_ratio * headroom, equipment_mw / rating_mw)
        return emergency, short_term


def _lower(values: Floats, bound: Floats) -> None:
    np.minimum(values, bound, out=values)
