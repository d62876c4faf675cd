"""Repair a study in memory."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, TypeAlias

import pandas as pd

from tcr.errors import InputError, Problem
from tcr.io.study.steps import step_h
from tcr.model.case import Case
from tcr.model.certificates import Certificates
from tcr.model.commitment import with_commitment
from tcr.model.schedule import last_orders, unique_times
from tcr.model.study import Study
from tcr.physics.ampacity.ratings import WeatherRatings, rate_lines

if TYPE_CHECKING:
    from tcr.calibration.calibrate import Calibration

Previous: TypeAlias = pd.DataFrame | Certificates | None


def case_of(study: Study) -> Case:
    step = step_h(unique_times(study.candidates))
    tables = study.tables_for("case")
    network = with_commitment(study.network, study.candidates, step) if study.physics == "ac" else study.network
    return Case(network, study.model, study.physics, settings=study.settings, step_h=step, **tables)


def weather_ratings_of(study: Study) -> WeatherRatings | None:
    if study.weather is None:
        return None
    return rate_lines(study.network, weather=study.weather, settings=study.settings, **study.tables_for("ratings"))


def repair_dispatch(study: Study, calibration: Calibration | None = None, *, previous: Previous = None) -> Certificates:
    """Repair every candidate hour of a study.

    Args:
        study: the grid, its tables and its settings.
        calibration: of that grid, from readings before the first hour. By default the study is calibrated first.
        previous: the `setpoints` of the interval before the first, for ramps and stores to start from. Given the
            certificates that end with that interval, switches start from them too.

    Returns:
        The certificates. Their warnings include those of the inputs and of the calibration.
    """
    from tcr.calibration.calibrate import calibrate
    from tcr.certificate.batch import repair_hours

    calibration = calibration or calibrate(study)
    require_fit(calibration, study)
    require_earlier(calibration, study.candidates["time"].min())
    ratings, tables = weather_ratings_of(study), (study.candidates, study.loads)
    belief = calibration.belief(ratings)
    certificates = repair_hours(
        case_of(study), belief, *tables, timezone=study.timezone, previous=_orders(previous), weather_ratings=ratings
    )
    return with_remarks(certificates, study, calibration)


def verify(
    study: Study, calibration: Calibration | None, certificates: Certificates, *, previous: Previous = None
) -> list[str]:
    """Re-check certificates without the solver.

    Args:
        study: the study that was repaired.
        calibration: the calibration that it was repaired with, or None if the repair was given none.
        certificates: the result.
        previous: what the repair started from.

    Returns:
        One line for each fault, so an empty list means that all hold.
    """
    from tcr.calibration.calibrate import calibrate
    from tcr.verifier.verify import verify_certificates

    calibration = calibration or calibrate(study)
    require_fit(calibration, study)
    require_earlier(calibration, study.candidates["time"].min())
    ratings, tables = weather_ratings_of(study), (study.candidates, study.loads, _orders(previous))
    belief = calibration.belief(ratings)
    return verify_certificates(
        certificates, case_of(study), belief, *tables, weather_ratings=ratings, timezone=study.timezone
    )


def _orders(previous: Previous) -> pd.DataFrame | None:
    return last_orders(previous.setpoints, previous.actions) if isinstance(previous, Certificates) else previous


def with_remarks(certificates: Certificates, study: Study, calibration: Calibration) -> Certificates:
    # A study that a program changed may hold its warnings among the notes alone.
    marked = (note.removeprefix("warning: ") for note in study.notes if note.startswith("warning: "))
    warnings = (*dict.fromkeys([*study.warnings, *marked]), *calibration.warnings, *certificates.warnings)
    return replace(certificates, warnings=warnings, notes=(*calibration.notes, *certificates.notes))


def require_fit(calibration: Calibration, study: Study) -> None:
    """The repair takes its grid and its samples from the calibration, so an edit to the study would pass unseen."""
    if not calibration.fits(study.network):
        raise InputError(Problem("calibration", "", "its network is not the study's", "Calibrate this study."))
    if not calibration.supports(study.settings.risk):
        what = f"it has too few error samples for a risk of {study.settings.risk:g}"
        raise InputError(Problem("calibration", "", what, "Calibrate this study, so that it draws enough."))


def require_earlier(calibration: Calibration, first: pd.Timestamp) -> None:
    if calibration.last_reading is not None and calibration.last_reading >= first:
        what = f"it has seen readings up to {calibration.last_reading}, but the hours to repair begin at {first}"
        cure = "Calibrate this study, so that it uses only earlier readings."
        raise InputError(Problem("calibration", "", what, cure))
