"""The calibration stage: move discovered parameters towards the data, and describe the error that remains."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from tcr.arrays import Floats
from tcr.calibration import baselines
from tcr.calibration.ambient import with_air_errors, with_ambient_lines
from tcr.calibration.evidence import evidence_of
from tcr.calibration.forecasts.errors import ForecastErrors
from tcr.calibration.forecasts.history import forecast_errors
from tcr.calibration.ratings.calibrate import calibrate_ratings
from tcr.calibration.result import FINDING_COLUMNS, NO_READINGS, ONLY_FORECASTS, Calibration, grid_digest, sample_count
from tcr.calibration.shrinkage import sure_trust
from tcr.calibration.splits import with_splits
from tcr.calibration.uncertainty import Uncertainty, draw
from tcr.discovery.discover import PAPER_METHODS, discover
from tcr.discovery.history import history_before
from tcr.discovery.meters import meter_warnings
from tcr.discovery.residuals import compute_residuals
from tcr.discovery.results import Discovery, Residuals
from tcr.model.network import Network
from tcr.model.parameters import BY_COLUMN
from tcr.model.settings import Settings
from tcr.names import counted
from tcr.threads import single_threaded

if TYPE_CHECKING:
    from tcr.model.study import Study
    from tcr.physics.ampacity.ratings import WeatherRatings

SETTINGS = ("method", "risk", "seed", "min_effect", "robust_margin", "regime_bins", "ambient_ratings")
# Less than a day's cycle of load and weather supports no model of the errors, only a count of hours.
PARAMETRIC_HOURS = 24
UNTESTED = "No meter tests any {}: the stated risk takes each as given."


def calibrate(study: Study, *, workers: int = 1) -> Calibration:
    """Residuals, discovery and calibration in memory, on the readings before the study's first candidate.

    Args:
        study: the study, whose settings choose the method.
        workers: threads to share the work of a large grid or a long history. They change no result.
    """
    network, settings, first = study.network, study.settings, study.candidates["time"].min()
    weather_ratings, residuals = study_residuals(study, workers=workers)
    discovery = discover(network, residuals, weather_ratings, settings, workers=workers)
    own = calibrate_model(network, residuals, discovery, weather_ratings, settings)
    whole = replace(
        own, notes=residuals.notes + own.notes, warnings=residuals.warnings + discovery.warnings + own.warnings
    )
    return with_forecasts(
        whole, forecast_errors(network, study.forecasts, study.measurements, first, settings, study.model)
    )


def with_forecasts(calibration: Calibration, errors: ForecastErrors) -> Calibration:
    """`calibration` with past forecast errors as one more source of error."""
    stamps = [stamp for stamp in (calibration.last_reading, errors.last_reading) if stamp is not None]
    warnings = [ONLY_FORECASTS if text == NO_READINGS and errors.hours > 0 else text for text in calibration.warnings]
    return replace(
        calibration,
        forecasts=errors,
        last_reading=max(stamps, default=None),
        notes=calibration.notes + errors.notes,
        warnings=(*warnings, *errors.warnings),
    )


def study_residuals(study: Study, *, workers: int = 1) -> tuple[WeatherRatings | None, Residuals]:
    """The study's weather ratings, and its history against the nominal model."""
    network, settings, weather_ratings, history = study.network, study.settings, None, None
    if study.weather is not None:
        from tcr.physics.ampacity.ratings import rate_lines

        weather_ratings = rate_lines(network, weather=study.weather, settings=settings, **study.tables_for("ratings"))
    if study.measurements is not None:
        history = history_before(study.measurements, study.candidates["time"].min(), settings.history_days)
    residuals = compute_residuals(
        network,
        history,
        study.model,
        study.physics,
        settings,
        **study.tables_for("history"),
        workers=workers,
    )
    return weather_ratings, residuals


@single_threaded()
def calibrate_model(
    network: Network,
    residuals: Residuals,
    discovery: Discovery,
    weather_ratings: WeatherRatings | None,
    settings: Settings,
) -> Calibration:
    """Calibrate by `settings.method`, with no new fit. Its warnings do not repeat those of the earlier stages.

    Args:
        network: the nominal grid.
        residuals: its screened history.
        discovery: the tests and fits of that history.
        weather_ratings: the lines' ratings in the weather of the history, or None.
        settings: of which `SETTINGS` are read.
    """
    findings = discovery.tests.copy()
    difference = (findings["estimate"] - findings["nominal"]).to_numpy()
    findings["trust"] = sure_trust(difference, findings["error"].to_numpy()) * findings["discovered"]
    findings = _blended(findings)
    start = Calibration(
        with_splits(_with_parameters(network, findings), None if discovery.grid is None else discovery.grid.splits),
        findings[FINDING_COLUMNS],
        discovery.meters,
        baselines.uniform_margins(network, settings.robust_margin * (settings.method == "robust")),
        evidence=evidence_of(network, discovery, residuals.history.traits),
        last_reading=residuals.last_reading,
        warnings=tuple(meter_warnings(discovery.meters)),
        seen=None if discovery.grid is None else discovery.grid.seen,
        grid_digest=grid_digest(network),
    )
    start = with_ambient_lines(start, discovery, weather_ratings, settings)
    if settings.method == "tcr":
        sampled = _with_samples(start, network, discovery, weather_ratings, settings)
        return with_air_errors(sampled, weather_ratings, settings)
    if settings.method in PAPER_METHODS:
        return _with_paper_margins(start, network, residuals, discovery, weather_ratings, settings)
    if settings.method == "chance-quantile":
        return replace(start, ratings=baselines.quantile_margins(network, residuals, settings.risk))
    return start


def _blended(findings: pd.DataFrame) -> pd.DataFrame:
    """The paper's equation 8, written so that a trust of 0 or 1 is exact even for an unlimited nominal rating."""
    trust, nominal, estimate = findings["trust"], findings["nominal"], findings["estimate"]
    blend = nominal + trust * (estimate - nominal)
    return findings.assign(calibrated=blend.mask(trust == 0, nominal).mask(trust == 1, estimate))


def _with_parameters(network: Network, findings: pd.DataFrame) -> Network:
    tables = {"lines": network.lines.copy(), "buses": network.buses.copy()}
    for column, parameter in BY_COLUMN.items():
        found = findings[findings["discovered"] & (findings["kind"] == parameter.name)]
        tables[parameter.table].loc[found["id"], column] = found["calibrated"].to_numpy()
    return replace(network, **tables)


def _with_samples(
    start: Calibration, network: Network, discovery: Discovery, weather: WeatherRatings | None, settings: Settings
) -> Calibration:
    count, ids, grid = sample_count(settings.risk), network.lines.index, discovery.grid
    fit = None if "rating" in discovery.untested else discovery.ratings
    found, rng = discovery.found(ids, "rating"), np.random.default_rng([settings.seed, 0])
    ambient = ids.get_indexer(start.ambient_lines).tolist()
    ratings = calibrate_ratings(network, fit, found, weather, settings, count, rng, start.last_reading, ambient)
    findings = start.findings.copy()
    if ratings.findings is not None:
        rows, columns = findings["kind"] == "rating", ratings.findings.columns
        findings.loc[rows, columns] = ratings.findings.loc[findings["id"][rows]].set_axis(findings.index[rows])
    calibration = replace(
        start,
        network=_with_ratings(start.network, ratings.constant_mw),
        findings=_blended(findings),
        ratings=ratings.model,
        evidence=start.evidence | {"line": start.evidence["line"].drop(ids[ratings.unverified], errors="ignore")},
        warnings=start.warnings + ratings.warnings,
    )
    if fit is None and grid is None:
        return replace(calibration, warnings=(NO_READINGS, *calibration.warnings))

    uncertainty, hours = Uncertainty(count), [ratings.empirical_hours]
    widened: list[str] = []
    if grid is not None:
        rng = np.random.default_rng([settings.seed, 1])
        split_buses = discovery.found(network.buses.index, "split")
        uncertainty, widened = draw(network, calibration.network, grid, split_buses, settings.risk, count, rng)
        # Samples of past scans can show no rarer event than the history holds.
        if uncertainty.misfit or uncertainty.supply_pu or grid.devices or grid.hours < PARAMETRIC_HOURS:
            hours.append(grid.hours)
    return replace(
        calibration,
        uncertainty=uncertainty,
        risk_floor=max(1 / (min(hours) + 1), 0.0 if grid is None else grid.risk_floor),
        notes=(*calibration.notes, *(UNTESTED.format(name) for name in discovery.untested)),
        warnings=(*calibration.warnings, *widened, *_short_history(min(hours), settings.risk)),
    )


def _short_history(hours: float, risk: float) -> tuple[str, ...]:
    if 1 / (hours + 1) <= risk:
        return ()
    return (
        f"Too little history for a risk of {risk:g}: {counted(round(hours), 'hour')} of readings can support "
        f"no less than {1 / (hours + 1):.3g}. Supply more readings, or ask for a higher risk.",
    )


def _with_paper_margins(
    start: Calibration,
    network: Network,
    residuals: Residuals,
    discovery: Discovery,
    weather: WeatherRatings | None,
    settings: Settings,
) -> Calibration:
    findings, regimes, ids = start.findings, None, network.lines.index
    if discovery.ratings is not None:
        readings = residuals.history.readings["rating_mw"]
        regimes = baselines.fit_regimes(network, readings, discovery.found(ids, "rating"), weather, settings)
    by_regime = (findings["kind"] == "rating") & findings["id"].isin([] if regimes is None else ids[regimes.lines])
    constant = findings[(findings["kind"] == "rating") & ~by_regime].set_index("id")["calibrated"]
    margins = baselines.paper_margins(network, findings[~by_regime], baselines.paper_z(settings))
    return replace(
        start,
        network=_with_ratings(start.network, constant.reindex(ids).fillna(network.lines["rating_mw"]).to_numpy()),
        ratings=replace(margins, regimes=regimes),
        warnings=(NO_READINGS,) if discovery.ratings is None and discovery.grid is None else start.warnings,
    )


def _with_ratings(network: Network, rating_mw: Floats) -> Network:
    return replace(network, lines=network.lines.assign(rating_mw=rating_mw))
