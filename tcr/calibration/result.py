"""What the calibration stage hands on."""

from __future__ import annotations

import hashlib
import math
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING

import pandas as pd
from pandas.api.types import is_numeric_dtype

from tcr.calibration.baselines import FixedMargins
from tcr.calibration.feedback.margins import Feedback
from tcr.calibration.forecasts.errors import ForecastErrors
from tcr.calibration.ratings.air_errors import AirErrors
from tcr.calibration.ratings.ambient import AmbientRatings
from tcr.calibration.ratings.facility import Facilities
from tcr.calibration.ratings.hourly import RatingModel
from tcr.calibration.uncertainty import Uncertainty
from tcr.model.belief import Belief, HourlyRatings
from tcr.model.changes import with_correction
from tcr.model.network import Network
from tcr.model.parameters import BY_COLUMN

if TYPE_CHECKING:
    from tcr.physics.ampacity.ratings import WeatherRatings

# A margin is a quantile of the samples. With twenty beyond it, its risk is right to about a fifth.
SAMPLES_IN_THE_TAIL, FEWEST_SAMPLES = 20, 1000
NO_READINGS = "No usable readings come before the hours to repair: every limit is unverified and no risk can be stated."
ONLY_FORECASTS = (
    "No meter reads the grid before the hours to repair: every limit is unverified, "
    "and the stated risk covers forecast errors alone."
)
FINDING_COLUMNS = [
    "kind",
    "id",
    "p_value",
    "discovered",
    "nominal",
    "estimate",
    "trust",
    "calibrated",
    "note",
    "start",
    "end",
]


@dataclass(frozen=True, eq=False)
class Calibration:
    """A calibrated `network`, with `findings` (a row for each tested parameter) and `meters` (a verdict on each).

    In `network`, a line that follows the weather keeps its static rating, and every line its own `in_service`: `seen`
    holds the states that the last readings showed against the switching log. `last_reading` is the newest stamp seen.
    `ambient_lines` follow the air and the sun, whose forecasts err by `air_errors`.
    """

    network: Network
    findings: pd.DataFrame
    meters: pd.DataFrame
    ratings: RatingModel | FixedMargins
    uncertainty: Uncertainty | None = None
    evidence: dict[str, pd.Series] = field(default_factory=dict)
    risk_floor: float = 0.0
    last_reading: pd.Timestamp | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    seen: pd.DataFrame | None = None
    grid_digest: str = ""
    forecasts: ForecastErrors | None = None
    feedback: Feedback | None = None
    ambient_lines: tuple[str, ...] = ()
    air_errors: AirErrors | None = None

    def fits(self, network: Network) -> bool:
        """Whether `network` has the lines and buses that were calibrated. Its loads and units may differ."""
        return grid_digest(network) == self.grid_digest

    def apply(self, network: Network) -> Network:
        """`network` with the findings' corrections, by each element's id, at every time.

        It may have other elements, in another order. A rating is replaced only where it is the one that was tested.
        Another rating of that line keeps the share by which the tested one was too high.
        """
        found = self.findings[self.findings["discovered"]].astype({"id": str})
        for column, parameter in BY_COLUMN.items():
            rows = found[found["kind"] == parameter.name].set_index("id")
            network = with_correction(network, parameter.table, column, rows["nominal"], rows["calibrated"])

        tested_mw = found[found["kind"] == "rating"].set_index("id")["nominal"]
        calibrated_mw = self.network.lines["rating_mw"].reindex(tested_mw.index)
        ids = network.lines.index
        is_tested = network.lines["rating_mw"] == tested_mw.reindex(ids)
        network = with_correction(network, "lines", "rating_mw", tested_mw, calibrated_mw.clip(upper=tested_mw))
        rating_mw = network.lines["rating_mw"].mask(is_tested, calibrated_mw.reindex(ids))
        return replace(network, lines=network.lines.assign(rating_mw=rating_mw))

    def supports(self, risk: float) -> bool:
        """Whether there are enough samples to set margins at `risk`. Fixed margins need none."""
        return self.uncertainty is None or self.uncertainty.count >= sample_count(risk)

    def belief(self, weather_ratings: WeatherRatings | None = None) -> Belief:
        """What a repair needs. `weather_ratings` must cover the hours to be repaired."""
        uncertainty = self.uncertainty
        belief = Belief(
            self.network if uncertainty is None else uncertainty.centred(self.network),
            partial(self._rate, weather_ratings),
            samples=None if uncertainty is None else uncertainty.samples(),
            voltage_margin_pu=self.ratings.margin_pu if isinstance(self.ratings, FixedMargins) else None,
            line_evidence=self.evidence.get("line"),
            bus_evidence=self.evidence.get("bus"),
            risk_floor=self.risk_floor,
            seen=self.seen,
            facilities=Facilities(weather_ratings, self.air_errors),
        )
        for source in (self.forecasts, self.feedback):
            belief = belief if source is None else source.added_to(belief)
        return belief

    def with_ambient(
        self, ratings: HourlyRatings, weather: WeatherRatings | None, times: pd.DatetimeIndex, step_h: float
    ) -> HourlyRatings:
        """`ratings` with those of the ambient lines following the air and the sun."""
        if not self.ambient_lines:
            return ratings
        if weather is None:
            raise ValueError("This calibration rates lines from the air: pass the weather ratings it was made with.")
        lines = pd.Index(self.ambient_lines)
        return AmbientRatings(ratings, self.network, lines, weather, self.air_errors, times, step_h).hourly()

    def _rate(self, weather: WeatherRatings | None, times: pd.DatetimeIndex, step_h: float) -> HourlyRatings:
        return self.with_ambient(self.ratings.rate(self.network, weather, times, step_h), weather, times, step_h)


def sample_count(risk: float) -> int:
    """How many samples it takes to set margins at `risk`."""
    return max(FEWEST_SAMPLES, math.ceil(SAMPLES_IN_THE_TAIL / risk))


def grid_digest(network: Network) -> str:
    """A hash of the lines and buses, leaving out their loads and their places on the map."""
    digest = hashlib.sha256(repr(float(network.base_mva)).encode())
    for table in (network.lines, network.buses.drop(columns=["load_mw", "load_mvar", "x", "y"])):
        for column in (table.index.to_series(), *(table[name] for name in sorted(table.columns))):
            values = column.to_numpy(float) + 0.0 if is_numeric_dtype(column) else column.astype(str).to_numpy(object)
            digest.update(pd.util.hash_array(values).tobytes())
    return digest.hexdigest()
