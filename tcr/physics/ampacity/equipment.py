"""What the breakers, transformers and other elements in series with a line bear, by air temperature."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Annotated

import numpy as np
import pandas as pd

from tcr.arrays import Bools, Floats


@dataclass(frozen=True, eq=False)
class Curve:
    """A rating by air temperature, through points that are sorted by it. One point holds at any temperature."""

    temp_c: Annotated[Floats, "n_point"]
    rating_mw: Annotated[Floats, "n_point"]

    def at(self, air_c: Floats) -> Floats:
        """Straight between the points, level below them, and falling on above them. Unknown air is the hottest."""
        if len(self.temp_c) == 1:
            return np.full(np.shape(air_c), self.rating_mw[0])
        air_c = np.where(np.isnan(air_c), self.temp_c[-1], air_c)
        last_slope = (self.rating_mw[-1] - self.rating_mw[-2]) / (self.temp_c[-1] - self.temp_c[-2])
        beyond_c = np.maximum(air_c - self.temp_c[-1], 0.0)
        rating_mw = np.interp(air_c, self.temp_c, self.rating_mw) + last_slope * beyond_c
        return np.maximum(rating_mw, 0.0)


class Element:
    """One element's rows of the `equipment` table, as curves by how long they may last and by day or night."""

    def __init__(self, name: str, rows: pd.DataFrame) -> None:
        self.name = name
        self._curves: dict[float, dict[bool, list[Curve]]] = {}
        for minutes, lasting in rows.groupby(rows["duration_min"].fillna(np.inf)):
            by_day = _curves(lasting[lasting["daytime"] != 0])
            by_night = _curves(lasting[lasting["daytime"] != 1])
            # What holds in the sun holds in the dark too, but not the other way round.
            self._curves[minutes] = {True: by_day, False: by_night or by_day}

    def rating_mw(self, air_c: Floats, by_day: Bools, minutes: float = np.inf) -> Floats:
        """What it bears for that long. `by_day` broadcasts against `air_c`."""
        day_mw = self._rating_mw(air_c, minutes, by_day=True)
        night_mw = self._rating_mw(air_c, minutes, by_day=False)
        return np.where(by_day, day_mw, night_mw)

    @property
    def emergency_minutes(self) -> list[float]:
        """The durations of its emergency ratings, shortest first."""
        return [minutes for minutes in self._curves if np.isfinite(minutes)]

    def _rating_mw(self, air_c: Floats, minutes: float, *, by_day: bool) -> Floats:
        """By the shortest rating that lasts long enough. Where none does, the longest still bounds it."""
        stated = [duration for duration, curves in self._curves.items() if curves[by_day]]
        duration = min((each for each in stated if each >= minutes), default=max(stated))
        return np.min([curve.at(air_c) for curve in self._curves[duration][by_day]], axis=0)


def _curves(rows: pd.DataFrame) -> list[Curve]:
    """A curve for the rows with a temperature and one for those with none, by their `daytime`. The lowest holds."""
    groups = rows.sort_values("temp_c").groupby([rows["temp_c"].isna(), rows["daytime"]], dropna=False)
    return [Curve(points["temp_c"].to_numpy(), points["rating_mw"].to_numpy()) for _, points in groups]


def elements_by_line(equipment: pd.DataFrame) -> dict[str, list[Element]]:
    numbers = equipment.reindex(columns=["rating_mw", "temp_c", "duration_min", "daytime"]).astype(float)
    elements: dict[str, list[Element]] = {}
    for (line, name), rows in numbers.groupby([equipment["line"].astype(str), equipment["element"].astype(str)]):
        elements.setdefault(line, []).append(Element(name, rows))
    return elements
