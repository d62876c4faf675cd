import numpy as np
import pandas as pd
import pytest

from tcr.model.changes import between, corrected, over_time, spans, with_changes
from tcr.model.timeline import Timeline
from tests.io.networks.cases import branch, bus, case, gen, read

HOURS = pd.date_range("2026-06-01", periods=6, freq="h", tz="UTC")


@pytest.fixture
def network(tmp_path):
    buses = [bus(1, 3), bus(2, 2, mw=100), bus(3)]
    return read(tmp_path, case(buses, [gen(1, 80), gen(2, 20, low=10)], [branch(1, 2), branch(1, 3), branch(3, 2)]))


def test_hours_that_are_alike_share_a_variant(network):
    derated = spans("lines", "rating_mw", ["1"], 60, HOURS[1], HOURS[3])
    moved = spans("lines", "to_bus", ["1"], "3", HOURS[5])
    passed = Timeline().variants(with_changes(network, derated, moved), HOURS, 1.0)
    assert passed.steady.tolist() == [0, 1, 1, 0, 0, 2]
    assert [each.lines.loc["1", "rating_mw"] for each in passed.networks] == [100, 60, 100]
    assert [each.to_index[0] for each in passed.networks] == [1, 1, 2]
    assert [each.dc_key == network.dc_key for each in passed.networks] == [True, True, False]
    assert network.lines.loc["1", "rating_mw"] == 100


def test_a_unit_out_of_service_has_no_range_and_holds_no_voltage(network):
    changing = with_changes(network, spans("units", "in_service", ["2"], False, end=HOURS[2]))
    out, back = Timeline().variants(changing, HOURS, 1.0).networks
    assert out.units.loc["2", ["p_mw", "p_min_mw", "p_max_mw", "q_max_mvar"]].tolist() == [0, 0, 0, 0]
    assert (out.buses.loc["2", "role"], back.buses.loc["2", "role"]) == ("pq", "pv")
    assert over_time(changing, "units", "p_min_mw", HOURS)[:, 1].tolist() == [0, 0, 10, 10, 10, 10]


def test_what_was_seen_holds_until_the_line_is_next_switched(network):
    changing = with_changes(network, spans("lines", "in_service", ["2"], True, HOURS[4]))
    seen = pd.DataFrame({"line": ["2"], "time": HOURS[:1], "in_service": False})
    passed = Timeline(seen=seen).variants(changing, HOURS, 1.0)
    assert [passed.networks[number].live[1] for number in passed.first] == [False] * 4 + [True] * 2


def test_a_correction_reaches_every_hour(network):
    changing = with_changes(network, spans("lines", "x_pu", ["2"], 0.2, HOURS[3]))
    x_pu = over_time(corrected(changing, "lines", "x_pu", [1, 1.5, 1]), "lines", "x_pu", HOURS)
    assert x_pu[[0, 5]] == pytest.approx(np.array([[0.1, 0.15, 0.1], [0.1, 0.3, 0.1]]))
    assert between(changing, None, HOURS[3]).changes is None


@pytest.mark.parametrize("seed", range(5))
def test_each_quarter_hour_has_the_last_span_that_covers_it(network, seed):
    rng = np.random.default_rng(seed)
    quarters = pd.date_range(HOURS[0], periods=24, freq="15min")
    first, length = rng.integers(0, 24, 6), rng.integers(1, 9, 6)
    line, tap = rng.integers(0, 3, 6), rng.choice([0.9, 1.0, 1.1], 6)
    expected = np.ones((24, 3))
    for row in range(6):
        expected[first[row] : first[row] + length[row], line[row]] = tap[row]
    ends = quarters[first] + pd.to_timedelta(15 * length, "min")
    changing = with_changes(network, spans("lines", "tap", network.lines.index[line], tap, quarters[first], ends))
    assert (over_time(changing, "lines", "tap", quarters) == expected).all()
    passed = Timeline().variants(changing, HOURS, 1.0)
    for hour in range(6):
        taps = [tuple(passed.networks[number].lines["tap"]) for number in passed.variant[passed.hour == hour]]
        assert taps == list(dict.fromkeys(map(tuple, expected[4 * hour : 4 * hour + 4])))
