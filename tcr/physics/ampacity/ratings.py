"""Weather ratings of overhead lines."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from tcr.arrays import Bools, Floats, Ints
from tcr.errors import InputError, Problem
from tcr.model.network import Network
from tcr.model.parameters.tap import transformers
from tcr.model.settings import Settings
from tcr.model.weather import Weather, nanoseconds, overlapping_rows
from tcr.physics.ampacity import ieee738
from tcr.physics.ampacity.conductors import PROPERTIES, Conductor
from tcr.physics.ampacity.exposure import LINE_FIELDS, WEATHER_FIELDS, Exposure
from tcr.physics.ampacity.lines import describe_lines, name_lines
from tcr.physics.ampacity.sunlight import add_sunlight

SETTINGS = (
    "reference_temp_c",
    "reference_wind_m_s",
    "reference_irradiance_w_m2",
    "unknown_wind_angle_deg",
    "cautious_sun",
    "ambient_ratings",
)

_BLOCK_CELLS = 30_000  # hours times lines worked on at once: the intermediate arrays stay in the processor's cache


@dataclass(frozen=True, eq=False)
class WeatherRatings:
    """What it takes to rate any hour. Its size is the weather's plus the lines', not their product.

    `lines`: `line`, `station` (null for the worst of all), `azimuth_deg`, `altitude_m`, the conductor's properties,
    `static_mw`, `max_mw`, `max_emergency_mw`, `reference_a`, and with `ambient_ratings` the caps of an ambient rating,
    `ambient_max_mw` and `ambient_max_emergency_mw`.
    `weather`: the stations' rows, as `add_sunlight` leaves them. `forecasts`: the same of past forecasts.
    """

    lines: pd.DataFrame
    weather: pd.DataFrame
    unknown_wind_angle_deg: float = 0.0
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    forecasts: pd.DataFrame | None = None
    reference_wind_m_s: float = 0.61

    @cached_property
    def line_ids(self) -> np.ndarray:
        return self.lines["line"].to_numpy(object)

    @cached_property
    def stations(self) -> list[str]:
        return sorted(self.weather["station"].unique())

    def at_reference_wind(self, lines: pd.Index) -> WeatherRatings:
        """Those lines in the stations' air and sun, with the reference wind across them and their ambient caps."""
        table = self.lines.set_index("line").loc[lines].rename_axis("line").reset_index()
        table = table.assign(max_mw=table["ambient_max_mw"], max_emergency_mw=table["ambient_max_emergency_mw"])
        weather = self.weather.assign(wind_speed=self.reference_wind_m_s, wind_direction=np.nan)
        return replace(self, lines=table, weather=weather, unknown_wind_angle_deg=90.0, forecasts=None)

    def exposure(self, times: pd.DatetimeIndex, step_h: float = 1.0) -> Exposure:
        """The weather on each line in the intervals that begin at `times`; of several rows, the lowest rated."""
        shape = (len(times), len(self.lines))
        whole = {name: np.full(shape, np.nan) for name in WEATHER_FIELDS} | {"filled": np.zeros(shape, bool)}
        for hours, lines, part in self._blocks(times, step_h):
            for name, array in whole.items():
                array[hours[:, None], lines] = getattr(part, name)
        return self._on_lines(np.arange(shape[1]), whole)

    def ampacity_a(self, times: pd.DatetimeIndex, step_h: float = 1.0) -> Floats:
        """The same as `exposure(times, step_h).ampacity_a()`, faster and in a fraction of the memory."""
        ampacity_a = np.full((len(times), len(self.lines)), np.nan)
        for hours, lines, part in self._blocks(times, step_h):
            ampacity_a[hours[:, None], lines] = part.ampacity_a()
        return ampacity_a

    def emergency_a(self, times: pd.DatetimeIndex, before_a: Floats, step_h: float = 1.0) -> Floats:
        """Each line's transient ampacity after it has carried `before_a`, hours by lines, in little memory."""
        emergency_a = np.full((len(times), len(self.lines)), np.nan)
        before_a = np.broadcast_to(before_a, emergency_a.shape)
        for hours, lines, part in self._blocks(times, step_h):
            emergency_a[hours[:, None], lines] = part.emergency_a(before_a[hours[:, None], lines])
        return emergency_a

    @cached_property
    def _line_arrays(self) -> dict[str, Floats]:
        """A column that `lines` lacks is NaN."""
        table = self.lines.reindex(columns=["azimuth_deg", *LINE_FIELDS, *PROPERTIES])
        return {name: table[name].to_numpy(float) for name in table}

    @cached_property
    def _stations(self) -> dict[str, dict[str, np.ndarray]]:
        table = self.weather.assign(time=nanoseconds(self.weather["time"]), end=nanoseconds(self.weather["end"]))
        groups = table.groupby("station", observed=True)
        return {station: {name: rows[name].to_numpy() for name in rows} for station, rows in groups}

    @cached_property
    def _groups(self) -> Sequence[tuple[list[dict[str, np.ndarray]], Ints]]:
        """Lines that share their stations."""
        station = self.lines["station"]
        groups = [([self._stations[name]], np.flatnonzero(station == name)) for name in station.dropna().unique()]
        if station.isna().any():
            groups.append((list(self._stations.values()), np.flatnonzero(station.isna())))
        return groups

    def _blocks(self, times: pd.DatetimeIndex, step_h: float) -> Iterator[tuple[Ints, Ints, Exposure]]:
        """Positions of hours and lines with their exposure, for the hours that have weather."""
        times_ns = nanoseconds(times)
        for stations, lines in self._groups:
            spans = [overlapping_rows(station["time"], station["end"], times_ns, step_h) for station in stations]
            covered = np.flatnonzero(np.all([span[2] for span in spans], axis=0))
            size = max(_BLOCK_CELLS // len(lines), 1)
            for hours in (covered[start : start + size] for start in range(0, len(covered), size)):
                choices = (
                    self._under(station, np.minimum(first[hours] + offset, last[hours]), lines)
                    for station, (first, last, _) in zip(stations, spans, strict=True)
                    for offset in range((last[hours] - first[hours]).max() + 1)
                )
                yield hours, lines, _worst(choices)

    def _under(self, station: dict[str, np.ndarray], rows: Ints, lines: Ints) -> Exposure:
        """The lines under some rows of one station. What is the same for all lines stays a single column."""
        row = {name: values[rows, None] for name, values in station.items()}
        azimuth_deg = self._line_arrays["azimuth_deg"][lines]
        # Both directions are axes here, so fold each into a half turn and the angle between them into a quarter.
        attack_deg = 90.0 - np.abs(90.0 - np.abs(row["wind_direction"] % 180.0 - azimuth_deg % 180.0))
        attack_deg[np.isnan(attack_deg)] = self.unknown_wind_angle_deg
        irradiance = row["ambient_w_m2"]
        if row["beam_w_m2"].any():
            sine = ieee738.incidence_sine(row["sun_elevation_deg"], row["sun_azimuth_deg"], azimuth_deg)
            irradiance = irradiance + row["beam_w_m2"] * np.where(np.isnan(azimuth_deg), 1.0, sine)
        weather = (row["temp_air"], row["wind_speed"], attack_deg, irradiance)
        return self._on_lines(lines, dict(zip(WEATHER_FIELDS, weather, strict=True), filled=row["filled"]))

    def _on_lines(self, lines: Ints, weather: dict[str, np.ndarray]) -> Exposure:
        line = {name: values[lines] for name, values in self._line_arrays.items()}
        conductor = Conductor(*(line[name] for name in PROPERTIES))
        limits: dict[str, np.ndarray] = {name: line[name] for name in LINE_FIELDS}
        return Exposure(self.line_ids[lines], conductor, **limits | weather)


def _worst(choices: Iterator[Exposure]) -> Exposure:
    worst, lowest_a = next(choices), None
    for choice in choices:
        lowest_a = worst.ampacity_a() if lowest_a is None else lowest_a
        ampacity_a = choice.ampacity_a()
        lower: Bools = ampacity_a < lowest_a
        weather = {name: np.where(lower, getattr(choice, name), getattr(worst, name)) for name in WEATHER_FIELDS}
        worst = replace(worst, filled=worst.filled | choice.filled, **weather)
        lowest_a = np.minimum(lowest_a, ampacity_a)
    return worst


def rate_lines(network: Network, lines: pd.DataFrame | None, weather: Weather, settings: Settings) -> WeatherRatings:
    """Prepare weather ratings for the lines that `lines` lists. All others keep their static rating."""
    if settings.ambient_ratings:
        weather = weather.with_wind(settings.reference_wind_m_s)
    rows = weather.complete_table()
    if rows.empty:
        raise InputError(Problem("weather", "", "no row has both temp_air and wind_speed", "Supply them."))
    rows, sun_notes, warnings = add_sunlight(rows, weather, cautious=settings.cautious_sun)
    if (forecasts := weather.complete_forecasts()) is not None:
        forecasts = add_sunlight(forecasts, weather, cautious=settings.cautious_sun)[0]
    if lines is None:
        lines = pd.DataFrame({"line": []})
        warnings.append("The weather rates no line, because the study has no lines table to say which are overhead.")
    is_transformer = lines["line"].astype(str).isin(network.lines.index[transformers(network)])
    if is_transformer.any():
        named = name_lines(lines["line"][is_transformer].astype(str))
        warnings.append(f"A transformer is no conductor, so the weather does not rate {named}. Use `equipment`.")
    lines = lines[~is_transformer]
    table, notes = describe_lines(network, lines, weather, rows["station"].unique().tolist(), settings)
    unlimited = np.isinf(table["static_mw"])
    if unlimited.any():
        warnings.append(f"The weather does not rate {name_lines(table['line'][unlimited])}: no static rating to scale.")
    table = table[~unlimited].reset_index(drop=True)
    notes += sun_notes + _direction_notes(table, rows, settings.unknown_wind_angle_deg)
    if weather.site is None:
        notes.append("The site's altitude is unknown: sea level is assumed.")
    ratings = WeatherRatings(
        table,
        rows,
        settings.unknown_wind_angle_deg,
        tuple(notes),
        forecasts=forecasts,
        reference_wind_m_s=settings.reference_wind_m_s,
    )
    return replace(ratings, warnings=(*warnings, *_overheating(ratings)))


def _direction_notes(lines: pd.DataFrame, rows: pd.DataFrame, angle_deg: float) -> list[str]:
    angle = f"the wind is taken at {angle_deg:g}° to the line" + (", where it cools least" if angle_deg == 0 else "")
    notes = []
    if count := (rows["wind_direction"].isna() & (rows["wind_speed"] > 0)).sum():
        notes.append(f"No wind direction is given in {count} weather rows: {angle}.")
    if (unknown := lines["azimuth_deg"].isna()).any():
        notes.append(f"No azimuth is given for {name_lines(lines['line'][unknown])}: {angle}, and the sun across it.")
    return notes


def _overheating(ratings: WeatherRatings) -> list[str]:
    """A warning on the lines that sun and air alone heat beyond their limit."""
    rows, lines = ratings.weather, ratings.lines
    # Still air outweighs the sun in nearly every row. A bound per metre of diameter shows that for all lines at once.
    cooling = ieee738.radiated_heat_w_m(1.0, lines["emissivity"].min(), lines["max_temp_c"].min(), rows["temp_air"])
    rise_c = np.maximum(lines["max_temp_c"].min() - rows["temp_air"], 0.0)
    diameter_m = lines["diameter_mm"].max() / 1000.0
    density = ieee738.air_density_kg_m3(lines["max_temp_c"].max(), lines["altitude_m"].max())
    cooling += ieee738.natural_convection_w_m(diameter_m, density, rise_c) / diameter_m
    heating = lines["absorptivity"].max() * (rows["beam_w_m2"] + rows["ambient_w_m2"])
    times = pd.DatetimeIndex(rows["time"][cooling <= heating].unique()).sort_values()
    dead = ratings.ampacity_a(times, step_h=1 / 3600) == 0
    if not dead.any():
        return []
    when = times[dead.any(axis=1)]
    return [
        f"Sun and air alone heat {name_lines(ratings.line_ids[dead.any(axis=0)])} beyond max_temp_c in {len(when)} "
        f"intervals, first at {when[0]:%Y-%m-%d %H:%M} UTC: the rating there is 0 A."
    ]
