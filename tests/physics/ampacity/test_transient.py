from dataclasses import replace

import linerate
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

from benchmarks.ampacity import linerate_conductor
from tcr.errors import InputError
from tcr.physics.ampacity import ieee738
from tcr.physics.ampacity.conductors import CATALOGUE
from tcr.physics.ampacity.transient import emergency_ampacity_a
from tests.physics.ampacity.grid import rate
from tests.physics.ampacity.test_ratings import DAY, weather

DRAKE = replace(CATALOGUE["drake"], max_temp_c=100.0, emergency_temp_c=100.0)
NIGHT = {"temp_air_c": 40.0, "wind_speed_m_s": 0.61}


@pytest.mark.parametrize(
    ("minutes", "temp_c", "current_a"),
    [(5, 81.1, 1200), (15, 96.0, 1200), (30, 104.3, 1200), (15, 100, 1245), (1440, 100, 1136)],
)
def test_drake_at_night_after_800_amperes(minutes, temp_c, current_a):
    conductor = replace(DRAKE, emergency_temp_c=temp_c, emergency_min=minutes)
    assert emergency_ampacity_a(conductor, 800.0, **NIGHT) == pytest.approx(current_a, abs=2)


@pytest.mark.parametrize(("name", "temp_c", "minutes"), [("raven", 90, 5), ("drake", 125, 15), ("bluebird", 200, 30)])
def test_linerate_reaches_the_emergency_temperature_at_our_current(name, temp_c, minutes):
    conductor = replace(CATALOGUE[name], emergency_temp_c=temp_c, emergency_min=minutes)
    grid = np.meshgrid([-20.0, 40], [0, 0.3, 0.61, 6], [5, 90], [0, 0.6, 1])
    air_c, wind_m_s, attack_deg, loading = (axis.ravel() for axis in grid)
    conditions = {"temp_air_c": air_c, "wind_speed_m_s": wind_m_s, "attack_deg": attack_deg}
    before_a = loading * ieee738.ampacity_a(conductor, **conditions)
    found_a = emergency_ampacity_a(conductor, before_a, **conditions)

    wire = linerate.ConductorWithHeatCapacity(
        **vars(linerate_conductor(conductor)),
        steel_mass_per_unit_length=0.0,
        steel_specific_heat_capacity_at_20_celsius=0.0,
        steel_specific_heat_capacity_temperature_coefficient=0.0,
        aluminium_mass_per_unit_length=1.0,
        aluminium_specific_heat_capacity_at_20_celsius=conductor.heat_capacity_j_m_k,
        aluminium_specific_heat_capacity_temperature_coefficient=0.0,
    )
    span = linerate.Span(wire, *(linerate.Tower(0.0, 33.0 + step, 0.0) for step in (-0.001, 0.001)), num_conductors=1)
    air = linerate.Weather(air_c, np.radians(attack_deg), wind_m_s, ground_albedo=0.0)
    model = linerate.IEEE738(span, air, np.datetime64("2024-01-01T00:00"))
    first_c = model.compute_conductor_temperature(before_a + 1.0, min_temperature=air_c, tolerance=0.01)

    def heated_c(current_a):
        duration = np.timedelta64(minutes, "m")
        return model.compute_temperature_after_heating(first_c, duration, current_a, np.timedelta64(minutes // 5, "s"))

    assert (heated_c(0.997 * found_a) < temp_c).all()
    assert (heated_c(1.003 * found_a) > temp_c).all()


def test_the_closed_form_equals_the_integrated_balance_in_any_weather():
    rng = np.random.default_rng(0)
    for name in rng.choice(list(CATALOGUE), 25):
        conductor = replace(CATALOGUE[name], emergency_temp_c=rng.uniform(80, 250), emergency_min=rng.uniform(1, 60))
        air_c, wind_m_s, attack_deg, sun = rng.uniform(-30, 45), rng.exponential(1), *rng.uniform(0, [90, 1100])
        conditions = {"temp_air_c": air_c, "wind_speed_m_s": wind_m_s, "attack_deg": attack_deg, "irradiance_w_m2": sun}
        around = ieee738.Surroundings(air_c, wind_m_s, ieee738.wind_direction_factor(attack_deg), sun, 0.0)
        before_a = rng.uniform() * ieee738.ampacity_a(conductor, **conditions)

        def warming(_, temp_c, current_a, conductor=conductor, around=around):
            heating = current_a**2 * ieee738.resistance_ohm_m(conductor, temp_c)
            return (heating - ieee738.net_cooling_w_m(conductor, temp_c, around)) / conductor.heat_capacity_j_m_k

        first_c = brentq(lambda temp_c, a=before_a: warming(0, temp_c, a), air_c, 300)
        found_a = emergency_ampacity_a(conductor, before_a, **conditions)
        low_c, high_c = solve_ivp(
            warming,
            (0, 60 * conductor.emergency_min),
            [first_c] * 2,
            args=(found_a * np.array([0.998, 1.002]),),
            rtol=1e-6,
        ).y[:, -1]
        assert low_c < conductor.emergency_temp_c < high_c


def test_the_rating_falls_to_the_steady_one_as_the_loading_before_rises():
    rng = np.random.default_rng(1)
    conditions = {"temp_air_c": rng.uniform(-20, 45, 300), "wind_speed_m_s": rng.exponential(1, 300)}
    steady_a = ieee738.ampacity_a(DRAKE, **conditions)
    found_a = emergency_ampacity_a(DRAKE, np.linspace(0, 1.5, 61)[:, None] * steady_a, **conditions)
    assert (np.diff(found_a, axis=0) < 1e-6).all()
    assert found_a[-1] == pytest.approx(steady_a, rel=1e-4)
    assert (found_a[0] > steady_a).all()


@pytest.mark.parametrize(("temp_air_c", "irradiance_w_m2"), [(95.0, 1000.0), (100.0, 0.0), (120.0, 0.0)])
def test_a_conductor_that_the_weather_overheats_may_carry_nothing(temp_air_c, irradiance_w_m2):
    assert (
        emergency_ampacity_a(DRAKE, 0.0, temp_air_c=temp_air_c, wind_speed_m_s=0.3, irradiance_w_m2=irradiance_w_m2)
        == 0
    )


@pytest.mark.parametrize("conductor", CATALOGUE.values(), ids=CATALOGUE)
def test_a_heat_capacity_fits_its_diameter(conductor):
    """Strands fill about three quarters of the circle. Aluminium holds 2.6 J/°C a cm³, and steel 3.7."""
    volume_cm3 = np.pi / 4 * conductor.diameter_mm**2
    assert 0.75 * 2.6 < conductor.heat_capacity_j_m_k / volume_cm3 < 0.8 * 2.8


def test_a_line_takes_the_calibration_and_its_own_cap():
    columns = {"azimuth_deg": 0, "emergency_temp_c": [100, 100, np.nan], "max_emergency_mw": [np.inf, np.nan, np.nan]}
    ratings = rate(weather(wind_speed=2.0), **columns)
    exposure = ratings.exposure(DAY[:1])
    assert exposure.has_emergency.tolist() == [True, True, False]
    free_mw, capped_mw, none_mw = exposure.emergency_mw(-80.0)[0]
    assert free_mw > exposure.rating_mw(capped=False)[0, 0] > capped_mw == 100
    assert np.isnan(none_mw)
    assert "No emergency_min is given for 2 lines (1, 2): 15 is assumed." in ratings.notes

    sheltered = rate(weather(wind_speed=1.0, temp_air=28), 90.0, **columns)
    amperes_per_mw = sheltered.lines["reference_a"][0] / 90
    expected_mw = sheltered.emergency_a(DAY[:1], 80 * amperes_per_mw)[0, 0] / amperes_per_mw
    assert exposure.emergency_mw(80.0, 0.9, 0.5, 3.0)[0, 0] == pytest.approx(expected_mw)


def test_no_weather_lifts_a_line_above_its_switches():
    ratings = rate(weather(wind_speed=8), terminal_mw=110.0, azimuth_deg=0, max_rating_mw=150, emergency_temp_c=100)
    exposure = ratings.exposure(DAY[:1])
    assert exposure.rating_mw() == exposure.emergency_mw(50.0) == 110


OWN = {"diameter_mm": 20.0, "r_low_ohm_km": 0.12, "r_high_ohm_km": 0.14}


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"emergency_temp_c": 60.0}, "below its max_temp_c"),
        ({"emergency_min": 15.0}, "without emergency_temp_c"),
        ({"emergency_temp_c": 100.0, "emergency_min": 0.25}, "emergency_min is 0.25"),
        ({"emergency_temp_c": 100.0, **OWN}, "heat capacity"),
        ({"emergency_temp_c": 100.0, "conductor": "Zebra", **OWN}, "heat capacity"),
    ],
)
def test_an_emergency_that_cannot_be_rated_is_refused(columns, message):
    with pytest.raises(InputError, match=message):
        rate(weather(), **columns)
