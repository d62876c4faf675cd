"""Prices in steps, and what a calibration means for a network that changes by the hour."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import tcr
from tcr.calibration.baselines import uniform_margins
from tcr.model.belief import Belief, HourlyRatings
from tcr.model.case import Case
from tcr.model.changes import highest_within, lowest_within, over_time, spans, with_changes
from tcr.model.controls import Segments
from tcr.model.schedule import tabulate
from tests.repair.grids import hours, long, make_network

TIMES = hours(3)
HALF_HOUR = pd.Timedelta(minutes=30)


def triangle(*changes):
    return with_changes(make_network([(0, 1), (1, 2), (2, 0)], unit_buses=[0, 1], rating_mw=100.0), *changes)


def steps(price, direction=(1.0, -1.0, 1.0)):
    return Segments.of(np.zeros(3, int), np.array(direction), np.array(price, float), np.array([[10.0, 5.0, 20.0]]))


def test_a_move_fills_its_steps_in_order_at_its_hours_prices():
    segments = steps([[30, -25, 40], [31, -20, 50], [30, -25, 40]])
    assert segments.cost(np.array([[15.0], [-4.0], [35.0]])).ravel().tolist() == [300 + 200, -80, 300 + 1000]


@pytest.mark.parametrize(
    ("price", "direction", "said"),
    [
        ([30, 5, 20], (1, -1, 1), "cheapest first"),
        ([30, -31, 40], (1, -1, 1), "both ways"),
        ([1, 2, 3], (1, 1, 1), "down"),
    ],
)
def test_steps_that_a_linear_program_would_misuse_are_refused(price, direction, said):
    with pytest.raises(ValueError, match=said):
        steps([price], direction)


def test_an_interval_has_the_extremes_of_what_holds_within_it():
    network = triangle(spans("lines", "rating_mw", ["l1"], 60.0, TIMES[0] + HALF_HOUR, TIMES[2]))
    assert lowest_within(network, "lines", "rating_mw", TIMES, 1.0)[:, 1].tolist() == [60, 60, 100]
    assert highest_within(network, "lines", "rating_mw", TIMES, 1.0)[:, 1].tolist() == [100, 60, 100]
    assert lowest_within(network, "lines", "rating_mw", TIMES, 0.5)[:, 1].tolist() == [100, 60, 100]


def test_a_unit_that_is_out_for_part_of_an_hour_gives_nothing_in_it():
    network = triangle(spans("units", "in_service", ["g1"], False, TIMES[1] + HALF_HOUR, TIMES[2]))
    candidates = long("unit", network.units.index, TIMES, p_mw=np.ones(6), p_max_mw=np.full(6, 50))
    assert tabulate(Case(network), candidates, None).upper.tolist() == [[50, 50], [50, 0], [50, 50]]


def test_a_scheduled_rating_keeps_a_shortfall_but_no_gain():
    """Found too high, found too low, and rated from the weather; each is then derated and uprated."""
    calibrated_mw = np.tile([80.0, 130.0, 120.0], (3, 1))
    ratings = HourlyRatings(
        calibrated_mw, largest_shortfall_mw=calibrated_mw / 10, by_weather=np.array([False, False, True])
    )
    scheduled = ratings.rescheduled(np.full(3, 100.0), np.repeat([[100.0], [50.0], [150.0]], 3, axis=1))
    assert scheduled.rating_mw.tolist() == [[80, 130, 120], [40, 50, 50], [120, 150, 120]]
    np.testing.assert_allclose(scheduled.largest_shortfall_mw, scheduled.rating_mw / 10, rtol=1e-6)


def test_a_belief_takes_the_cases_changes_with_its_own_corrections():
    case = Case(
        triangle(spans("lines", "tap", ["l0"], 1.1, TIMES[1]), spans("lines", "shift_deg", ["l0"], 5, TIMES[1]))
    )
    usual = triangle()
    network = Belief.trusting(replace(usual, lines=usual.lines.assign(tap=1.02, shift_deg=0.5))).network_of(case)
    np.testing.assert_allclose(over_time(network, "lines", "tap", TIMES)[:, 0], [1.02, 1.122, 1.122])
    assert over_time(network, "lines", "shift_deg", TIMES)[:, 0].tolist() == [0.5, 5.5, 5.5]


def test_a_calibration_applies_by_id():
    usual = triangle()
    findings = {"kind": ["reactance", "rating", "rating"], "id": ["l0", "l1", "l2"], "discovered": True}
    findings = pd.DataFrame(findings | {"nominal": [0.1, 100, 100], "calibrated": [0.15, 80, 130]})
    calibrated = replace(usual, lines=usual.lines.assign(x_pu=[0.15, 0.1, 0.1], rating_mw=[100.0, 80, 130]))
    calibration = tcr.Calibration(calibrated, findings, pd.DataFrame(), uniform_margins(usual, 0.0))
    pd.testing.assert_frame_equal(calibration.apply(usual).lines, calibrated.lines)

    lines = usual.lines.iloc[[2, 1, 0, 0]].set_axis(["l2", "l1", "new", "l0"]).assign(rating_mw=50.0)
    other = with_changes(replace(usual, lines=lines), spans("lines", "x_pu", ["l0"], 0.2, TIMES[1]))
    applied = calibration.apply(other)
    assert applied.lines["rating_mw"].tolist() == [50, 40, 50, 50]
    np.testing.assert_allclose(over_time(applied, "lines", "x_pu", TIMES[:2]), [[0.1] * 3 + [0.15], [0.1] * 3 + [0.3]])
