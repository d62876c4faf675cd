"""What a PyPSA network says of its limits, each against a cost that can be worked out by hand."""

import numpy as np
import pandas as pd
import pytest

import tcr

pypsa = pytest.importorskip("pypsa")
pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")

HOURS = pd.date_range("2026-07-01", periods=2, freq="h")


def two_buses(snapshots=HOURS, **gas):
    """Hydro sends 150 MW over a line of 120. Each MW that gas takes over costs 10 + 40, and oil 10 + 90."""
    model = pypsa.Network(snapshots=snapshots)
    model.add("Bus", ["north", "south"], v_nom=380)
    model.add("Line", "L", bus0="north", bus1="south", x=14.44, s_nom=120)
    model.add("Load", "town", bus="south", p_set=150)
    model.add("Generator", "hydro", bus="north", p_nom=500, marginal_cost=10, p_set=150)
    model.add("Generator", "gas", bus="south", **({"p_nom": 100, "marginal_cost": 40, "p_set": 0} | gas))
    model.add("Generator", "oil", bus="south", p_nom=100, marginal_cost=90, p_set=0)
    return model


def costs(model, *tables, **options):
    return tcr.repair_dispatch(tcr.build_study(model, *tables, **options)).decisions["cost"].tolist()


@pytest.mark.parametrize(
    ("gas", "expected"),
    [
        ({}, [1500, 1500]),
        ({"e_sum_max": 20}, [2500, 2500]),
        ({"e_sum_min": 100}, [2500, 2500]),
        ({"committable": True, "p_min_pu": 0.1}, [3000, 3000]),
        ({"committable": True, "min_down_time": 3, "down_time_before": 2, "up_time_before": 0}, [3000, 1500]),
        ({"p_init": 0, "ramp_limit_up": 0.1, "ramp_limit_down": 0.1}, [2500, 2000]),
        ({"p_nom_extendable": True, "p_nom_set": 10}, [2500, 2500]),
    ],
)
def test_a_generator_stays_within_what_the_network_allows_it(gas, expected):
    assert costs(two_buses(**gas)) == pytest.approx(expected)


def test_a_ramp_that_holds_one_way_is_kept():
    model = two_buses(ramp_limit_up=0.1)
    model.loads_t.p_set["town"] = model.generators_t.p_set["hydro"] = [100.0, 150]
    gas = tcr.repair_dispatch(tcr.build_study(model)).setpoints.query("unit == 'gas'")["p_mw"]
    assert 0 < np.diff(gas)[0] <= 10


def test_a_unit_in_maintenance_gives_only_what_is_left():
    model = two_buses(maintenance_pu=0.9)
    model.generators_t["maintenance"] = pd.DataFrame({"gas": [1.0, 0.0]}, HOURS)
    assert costs(model) == pytest.approx([2500, 1500])


def test_other_candidates_move_neither_storage_nor_a_unit_with_a_budget():
    model = two_buses(e_sum_max=20)
    model.add("StorageUnit", "pump", bus="south", p_nom=50, max_hours=2, standing_loss=0.01)
    candidates = pd.DataFrame({"hydro": 150.0, "gas": 0.0, "oil": 0.0, "pump": 0.0, "pump:p_max_mw": 50.0}, HOURS)
    units = pd.DataFrame({"unit": ["pump"], "cost_up": 1.0, "cost_down": 1.0})
    assert costs(model, candidates, units=units) == pytest.approx([3000, 3000])


@pytest.mark.parametrize(
    "line",
    [{"x": 1, "s_nom_extendable": True}, {"type": "Al/St 240/40 4-bundle 380.0", "length": 9, "num_parallel": 0}],
)
def test_a_line_that_is_not_built_carries_nothing(line):
    model = two_buses()
    model.add("Line", "planned", bus0="north", bus1="south", **line)
    assert costs(model) == pytest.approx([1500, 1500])


def test_a_limit_on_the_angle_is_one_on_the_flow():
    model = two_buses()
    model.lines["v_ang_max"] = np.degrees(0.01)  # The line has 10,000 MW a radian.
    assert costs(model) == pytest.approx([2500, 2500])


def test_the_angle_that_the_optimisation_chose_counts():
    model = two_buses()
    model.add("Transformer", "T", bus0="north", bus1="south", x=0.1, s_nom=1000, phase_shift_min=-9, phase_shift_max=9)
    model.transformers_t["phase_shift_opt"] = pd.DataFrame({"T": np.degrees(0.01)}, HOURS)
    assert costs(model) == pytest.approx([500, 500])  # L has 75 + 50 MW, and half of each MW moved leaves it.


def test_a_link_between_three_buses_keeps_its_flows_under_other_loads():
    model = two_buses()
    model.add("Link", "X", bus0="north", bus1="north", bus2="south", efficiency=0.5, efficiency2=0.5, p_set=40)
    loads = pd.DataFrame({"south": 150.0}, HOURS)
    assert costs(model, loads=loads) == pytest.approx([500, 500])


def test_a_delay_is_refused():
    model = two_buses()
    model.add("Link", "X", bus0="north", bus1="south", p_nom=10, delay=1)
    with pytest.raises(tcr.InputError, match="link X: a delay"):
        tcr.build_study(model)


def test_a_long_snapshot_counts_for_all_its_hours():
    model = two_buses(pd.date_range("2026-07-01", periods=2, freq="3h"))
    model.snapshot_weightings[:] = 3.0
    assert costs(model) == pytest.approx([1500] * 6)


@pytest.mark.parametrize(("first", "in_utc"), [("2026-03-29", "2026-03-28 23:00"), ("2026-10-25", "2026-10-24 22:00")])
def test_snapshots_run_evenly_through_a_clock_change(first, in_utc):
    study = tcr.build_study(two_buses(pd.date_range(first, periods=5, freq="h")), timezone="Europe/Berlin")
    assert list(study.times) == list(pd.date_range(in_utc, periods=5, freq="h", tz="UTC"))
    assert any("clock change" in warning for warning in study.warnings)
