"""Repair a study in memory."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd

from tcr.ampacity.ratings import WeatherRatings, rate_lines
from tcr.certificate.tables import Certificates
from tcr.certificate.verify import verify_certificates
from tcr.inputs.steps import step_h
from tcr.repair.batch import repair_hours
from tcr.repair.case import Case
from tcr.repair.schedule import unique_times
from tcr.study import Study

if TYPE_CHECKING:
    from tcr.calibration.calibrate import Calibration


def case_of(study: Study) -> Case:
    step = step_h(unique_times(study.candidates))
    return Case(study.network, study.model, study.physics, study.contingencies, study.settings, step)


def weather_ratings_of(study: Study) -> WeatherRatings | None:
    return None if study.weather is None else rate_lines(study.network, study.lines, study.weather, study.settings)


def repair_dispatch(
    study: Study, calibration: Calibration | None = None, *, previous: pd.DataFrame | None = None
) -> Certificates:
    """Repair every candidate hour of `study`, calibrating first unless `calibration` is given.

    `previous` holds the setpoints of the interval before the first, for ramps to start from.
    """
    from tcr.calibration.calibrate import calibrate

    ratings = weather_ratings_of(study)
    belief = (calibration or calibrate(study)).belief(ratings)
    tables = study.candidates, study.loads
    return repair_hours(
        case_of(study), belief, *tables, timezone=study.timezone, previous=previous, weather_ratings=ratings
    )


def verify(
    study: Study, calibration: Calibration, certificates: Certificates, *, previous: pd.DataFrame | None = None
) -> list[str]:
    """Re-check certificates without the solver. Returns one line for each fault, so an empty list means all hold."""
    belief = calibration.belief(weather_ratings_of(study))
    return verify_certificates(certificates, case_of(study), belief, study.candidates, study.loads, previous)
