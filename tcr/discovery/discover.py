"""The discovery stage: test every parameter, and keep the findings that Benjamini-Hochberg allows."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import pandas as pd

from tcr.discovery import statistics
from tcr.discovery.estimator.unknowns import bearing
from tcr.discovery.grid import examine_grid
from tcr.discovery.meters import meter_table
from tcr.discovery.paper import chi_square_tests
from tcr.discovery.ratings.examine import examine_ratings
from tcr.discovery.results import METER_COLUMNS, TEST_COLUMNS, Discovery, Residuals, stack
from tcr.errors import InputError, Problem
from tcr.model.network import Network
from tcr.model.settings import Settings
from tcr.model.tables.findings import TOPOLOGY_KINDS
from tcr.threads import sharing, single_threaded

if TYPE_CHECKING:
    from tcr.physics.ampacity.ratings import WeatherRatings

SETTINGS = ("method", "fdr", "min_effect", "limit")
PAPER_METHODS = ("paper", "tcr0")
# A joint fit holds a row over all lines for each fitted one, which must not grow into lines by lines on a large grid.
MOST_FITTED = 500


@single_threaded()
def discover(
    network: Network,
    residuals: Residuals,
    weather_ratings: WeatherRatings | None,
    settings: Settings,
    *,
    workers: int = 1,
) -> Discovery:
    """Test all kinds as one family, so that `fdr` holds for the findings as a whole. The baselines test nothing.

    Args:
        network: the nominal grid.
        residuals: its screened history.
        weather_ratings: the lines' ratings in the weather of the history, or None.
        settings: of which `SETTINGS` are read.
        workers: threads to share the work. They change no result.
    """
    if settings.method in PAPER_METHODS:
        tests = _rejecting(chi_square_tests(network, residuals), settings.fdr)
        return refit(network, residuals, weather_ratings, settings, tests, workers=workers)
    if settings.method != "tcr":
        return Discovery(_rejecting(stack([], TEST_COLUMNS), settings.fdr), stack([], METER_COLUMNS))
    with sharing(workers):
        examined = _examine(network, residuals, weather_ratings, settings, None)
    return replace(examined, tests=_rejecting(examined.tests, settings.fdr))


@single_threaded()
def refit(
    network: Network,
    residuals: Residuals,
    weather_ratings: WeatherRatings | None,
    settings: Settings,
    tests: pd.DataFrame,
    *,
    workers: int = 1,
) -> Discovery:
    """Like `discover`, but estimate exactly the parameters that `tests` marks as discovered, keeping its p-values."""
    chosen = tests[tests["discovered"] & (tests["kind"] != "rating")]
    if len(chosen) > MOST_FITTED:
        what = f"it blames {len(chosen)} lines, and at most {MOST_FITTED} can be fitted together"
        raise InputError(Problem("settings", f'method = "{settings.method}"', what, 'Use method = "tcr".'))
    with sharing(workers):
        examined = _examine(network, residuals, weather_ratings, settings, chosen)
    merged = tests[["kind", "id", "p_value", "discovered"]].merge(
        examined.tests.drop(columns="p_value"), on=["kind", "id"]
    )
    return replace(examined, tests=merged[[*TEST_COLUMNS, "discovered"]])


def _examine(
    network: Network,
    residuals: Residuals,
    weather_ratings: WeatherRatings | None,
    settings: Settings,
    chosen: pd.DataFrame | None,
) -> Discovery:
    """A discovery whose tests are not yet marked."""
    tests, meters, ratings = [], [], None
    readings = residuals.history.readings.get("rating_mw")
    if readings is not None:
        ratings = examine_ratings(network, readings, weather_ratings, settings)
        tests.append(ratings.tests)
        meters.append(meter_table(network, "rating_mw", readings, ratings.sigma_mw, stuck=ratings.frozen))
    tested = {"rating"} if ratings is not None and ratings.hours > 0 else set()

    grid = examine_grid(network, residuals, settings, chosen)
    if grid.fit is not None:
        tests.append(grid.tests)
        meters.append(grid.meters)
        tested |= grid.kinds
    kinds = ("rating", *(kind.name for kind in bearing(network, residuals.history) if kind.fault_share is None))
    return Discovery(
        stack(tests, TEST_COLUMNS),
        stack(meters, METER_COLUMNS),
        ratings,
        grid.fit,
        untested=tuple(name for name in kinds if name not in tested),
        warnings=grid.warnings,
    )


def _rejecting(tests: pd.DataFrame, fdr: float) -> pd.DataFrame:
    """The topology is part of the fit that all other tests rest on, so an error in it is a finding at any `fdr`."""
    rejected = statistics.benjamini_hochberg(tests["p_value"].to_numpy(), fdr)
    return tests.assign(discovered=rejected | tests["kind"].isin(TOPOLOGY_KINDS))
