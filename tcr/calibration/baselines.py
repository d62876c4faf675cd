"""The methods that fix their margins in advance: the paper's, and the baselines it compares with."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated

import numpy as np
import pandas as pd
from scipy.special import ndtri

from tcr.arrays import Floats, Ints
from tcr.calibration.ratings.hourly import exposure_of
from tcr.calibration.shrinkage import sure_trust
from tcr.discovery import statistics
from tcr.discovery.history import Readings
from tcr.discovery.ratings.history import RatingHistory
from tcr.discovery.results import Residuals
from tcr.model.belief import HourlyRatings
from tcr.model.network import Network
from tcr.model.settings import Settings
from tcr.physics.lindistflow import FeederFlow

if TYPE_CHECKING:
    from tcr.physics.ampacity.ratings import WeatherRatings


@dataclass(frozen=True, eq=False)
class Regimes:
    """Ratings and margins by line and weather regime. The edges split air temperature and wind."""

    lines: Annotated[Ints, "n_rated"]
    temp_edges_c: Annotated[Floats, "n_rated n_edge"]
    wind_edges_m_s: Annotated[Floats, "n_rated n_edge"]
    rating_mw: Annotated[Floats, "n_rated n_regime"]
    margin_mw: Annotated[Floats, "n_rated n_regime"]


@dataclass(frozen=True, eq=False)
class FixedMargins:
    """A margin for every line and every bus. Lines with `regimes` take their rating and a further margin from there."""

    margin_mw: Annotated[Floats, "n_line"]
    margin_pu: Annotated[Floats, "n_bus"]
    regimes: Regimes | None = None

    def rate(
        self, network: Network, weather: WeatherRatings | None, times: pd.DatetimeIndex, step_h: float
    ) -> HourlyRatings:
        rating_mw = np.tile(network.lines["rating_mw"].to_numpy(float), (len(times), 1))
        margin_mw = np.tile(self.margin_mw, (len(times), 1))
        if (regimes := self.regimes) is not None:
            air = exposure_of(network, weather, regimes.lines, times, step_h)
            regime = _regime(air.temp_air_c, air.wind_speed_m_s, regimes.temp_edges_c, regimes.wind_edges_m_s)
            rated = np.arange(len(regimes.lines))
            rating_mw[:, regimes.lines] = regimes.rating_mw[rated, regime]
            margin_mw[:, regimes.lines] += regimes.margin_mw[rated, regime]
        return HourlyRatings(rating_mw, np.minimum(margin_mw, rating_mw))


def uniform_margins(network: Network, share: float) -> FixedMargins:
    """That share of each rating, and of the way from the middle of each voltage band to its edges."""
    rating_mw = network.lines["rating_mw"].to_numpy(float)
    half_band_pu = (network.buses["v_max_pu"] - network.buses["v_min_pu"]).to_numpy(float) / 2
    return FixedMargins(share * np.nan_to_num(rating_mw, posinf=0), share * np.nan_to_num(half_band_pu, posinf=0))


def quantile_margins(network: Network, residuals: Residuals, risk: float) -> FixedMargins:
    """Tighten each metered limit by the quantile of its own nominal residual, whatever the weather or the cause."""
    margins, history = uniform_margins(network, 0.0), residuals.history

    def quantile(adverse: Annotated[Floats, "n_interval n_meter"]) -> Floats:
        return pd.DataFrame(adverse).quantile(1 - risk).fillna(0).clip(lower=0).to_numpy()

    for kind, residual in residuals.nominal.items():
        readings = history.readings[kind]
        if kind == "rating_mw":
            margins.margin_mw[readings.positions] += quantile(-residual)
        elif kind == "flow_mw":
            margins.margin_mw[readings.positions] += quantile(residual * np.sign(readings.value))
        elif kind == "voltage_pu" and history.traits.limits_voltage:
            margins.margin_pu[readings.positions] += quantile(abs(residual))
    return margins


def paper_margins(network: Network, findings: pd.DataFrame, z: float) -> FixedMargins:
    """The paper's equation 10, z (1 - trust) |estimate - nominal|, carried from each parameter to its limits."""
    margins = uniform_margins(network, 0.0)
    for kind, rows in findings[findings["discovered"]].groupby("kind"):
        share = np.zeros(len(network.lines))
        relative_error = abs(rows["estimate"] / rows["nominal"] - 1)
        share[network.lines.index.get_indexer(rows["id"])] = z * (1 - rows["trust"]) * relative_error
        if kind == "resistance":
            feeder = FeederFlow(network)
            load_mw = abs(network.own_loads(with_shunts=True)[0])
            extra_drops = share * feeder.r_pu * feeder.changes(-load_mw[None])
            margins.margin_pu[:] += abs(feeder.squared_changes(extra_drops)[0]) / 2
        else:
            margins.margin_mw[:] += np.nan_to_num(share) * uniform_margins(network, 1.0).margin_mw
    return margins


def paper_z(settings: Settings) -> float:
    return float(-ndtri(settings.risk)) if settings.method == "paper" else 0.0


def fit_regimes(
    network: Network, readings: Readings, found: Ints, weather: WeatherRatings | None, settings: Settings
) -> Regimes | None:
    """The paper's estimate, trust and margin in each regime. One with no readings takes those of the whole history."""
    history, bins = RatingHistory.of(network, readings, weather, settings.min_effect), settings.regime_bins
    meters = np.flatnonzero(np.isin(readings.positions, found) & (history.weathered.sum(axis=0) > 1))
    if history.exposure is None or not len(meters):
        return None
    air = history.exposure.take(slice(None), (np.cumsum(history.rated) - 1)[meters])
    has_weather = history.weathered[:, meters]

    def edges(values: Floats) -> Annotated[Floats, "n_rated n_edge"]:
        quantiles = np.nanquantile(np.where(has_weather, values, np.nan), np.arange(1, bins) / bins, axis=0)
        return quantiles.reshape(-1, len(meters)).T

    temp_edges_c, wind_edges_m_s = edges(air.temp_air_c), edges(air.wind_speed_m_s)
    regime = _regime(air.temp_air_c, air.wind_speed_m_s, temp_edges_c, wind_edges_m_s)
    static_mw, stated_mw = history.base_mw[meters], readings.sigma[meters]
    rating_mw, margin_mw = np.zeros((2, len(meters), bins**2))
    for number in range(bins**2):
        is_inside = has_weather & (regime == number)
        is_used = np.where(is_inside.sum(axis=0) > 1, is_inside, has_weather)
        value_mw = np.where(is_used, history.value[:, meters], np.nan)
        difference_mw = statistics.mean(value_mw) - static_mw
        sigma_mw = np.where(np.isnan(stated_mw), np.nanstd(value_mw, axis=0, ddof=1), stated_mw)
        trust = sure_trust(difference_mw, sigma_mw / np.sqrt(statistics.count(value_mw)))
        rating_mw[:, number] = static_mw + trust * difference_mw
        margin_mw[:, number] = paper_z(settings) * (1 - trust) * abs(difference_mw)
    return Regimes(readings.positions[meters], temp_edges_c, wind_edges_m_s, rating_mw, margin_mw)


def _regime(temp_c: Floats, wind_m_s: Floats, temp_edges_c: Floats, wind_edges_m_s: Floats) -> Ints:
    temp_bin = (temp_c[..., None] > temp_edges_c).sum(axis=-1)
    wind_bin = (wind_m_s[..., None] > wind_edges_m_s).sum(axis=-1)
    return temp_bin * (wind_edges_m_s.shape[1] + 1) + wind_bin
