"""What the simulated field ratings cost, beside the least that any calibration could cost.

The oracle knows each line's own wind in every hour, which no forecast from a station can. The best attainable repair
knows all else: each line's lasting shelter and warmth, and the law of its gusts. Its margins come from the simulator's
true distribution of the ratings given the station's weather.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

import tcr
from tcr.api import case_of, weather_ratings_of
from tcr.arrays import Floats, Ints
from tcr.certificate.batch import repair_hours
from tcr.model.belief import Belief, ErrorSamples, HourlyRatings
from tcr.model.certificates import Certificates
from tcr.physics.dc import DcFlow
from tcr.simulation.operation import Operation
from tcr.simulation.ratings import _own_weather_rating_mw, simulate_ratings
from tcr.simulation.scenario import Scenario, Simulation
from tcr.simulation.score import score_hours

SEEDS, SAMPLES, TOLERANCE_MW = range(1000, 1030), 1000, 1e-3


def _true_samples_mw(simulation: Simulation, scenario: Scenario, times: pd.DatetimeIndex, count: int) -> Floats:
    """Samples by hours by exposed lines: the simulator's own draw, over and over in the same station weather."""
    weather, exposed = weather_ratings_of(simulation.study), simulation.truth.rating_mw
    assert weather is not None
    assert exposed is not None
    exposure = weather.exposure(times).take(slice(None), pd.Index(weather.line_ids).get_indexer(exposed.columns))
    repeated = exposure.take(np.tile(np.arange(len(times)), count), slice(None))
    return _own_weather_rating_mw(repeated, scenario).reshape(count, len(times), -1)


def _best_repair(simulation: Simulation, times: pd.DatetimeIndex, lines: Ints, true_mw: Floats) -> Certificates:
    study = simulation.study
    static_mw = study.network.lines["rating_mw"].to_numpy(float)
    column = pd.Index(lines).get_indexer(np.arange(len(static_mw)))

    def ratings(some: pd.DatetimeIndex, step_h: float) -> HourlyRatings:
        samples_mw = true_mw[:, times.get_indexer(some)]
        rating_mw, largest_shortfall_mw = np.tile(static_mw, (len(some), 1)), np.zeros((len(some), len(static_mw)))
        rating_mw[:, lines] = np.median(samples_mw, axis=0)
        largest_shortfall_mw[:, lines] = rating_mw[:, lines] - samples_mw.min(axis=0)

        def shortfalls(hours: Ints, asked: Ints) -> Floats:
            return np.where(column[asked] >= 0, rating_mw[hours, asked] - samples_mw[:, hours, column[asked]], 0).T

        return HourlyRatings(rating_mw, None, largest_shortfall_mw, shortfalls)

    belief = Belief(study.network, ratings, ErrorSamples(len(true_mw)))
    return repair_hours(case_of(study), belief, study.candidates, study.loads)


def trial(seed: int) -> dict[tuple[str, str], float]:
    """Percentages by repair. The true risk is the chance of an overload under fresh draws of the lines' weather."""
    scenario = Scenario(seed=seed, field=True)
    simulation = simulate_ratings(scenario)
    study, truth = simulation.study, simulation.truth
    assert truth.rating_mw is not None
    network, candidate = study.network, Operation.of(study)
    lines = network.lines.index.get_indexer(truth.rating_mw.columns)
    known_mw, fresh_mw = np.split(_true_samples_mw(simulation, scenario, candidate.times, 2 * SAMPLES), 2)
    oracle_cost = score_hours(study, truth, simulation.oracle)["cost"].sum()

    figures = {}
    repairs = {"tcr": tcr.repair_dispatch(study), "best": _best_repair(simulation, candidate.times, lines, known_mw)}
    for name, result in repairs.items():
        hours = score_hours(study, truth, result.setpoints)
        flow_mw = DcFlow(network).flows(candidate.with_setpoints(network, result.setpoints).injections(network)[0])
        figures[name, "over the oracle"] = 100 * (hours["cost"].sum() / oracle_cost - 1)
        figures[name, "unsafe"] = 100 * (~hours["feasible"]).mean()
        figures[name, "true risk"] = 100 * (abs(flow_mw[:, lines]) > fresh_mw + TOLERANCE_MW).any(axis=2).mean()
    return figures


def main() -> None:
    table = pd.DataFrame([trial(seed) for seed in SEEDS])
    summary = table.agg(["mean", "sem", "median", "min", "max"])
    print(f"{len(table)} simulated histories\n{summary.T.round(2).to_string()}")
