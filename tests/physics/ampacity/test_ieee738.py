from dataclasses import replace

import linerate
import numpy as np
import pytest

from benchmarks.ampacity import linerate_conductor
from tcr.physics.ampacity import ieee738
from tcr.physics.ampacity.conductors import CATALOGUE, Conductor, find_conductor

DRAKE = Conductor(28.14, 0.07283, 0.08688, 25, 75, emissivity=0.8, absorptivity=0.8, max_temp_c=100)


def linerate_ampacity_a(conductor, temp_c, wind_m_s, wind_from_deg, time, latitude=33.0, longitude=0.0, altitude_m=0.0):
    """linerate's answer, under its clear sky, for a line that runs north."""
    wire = linerate_conductor(conductor)
    towers = [linerate.Tower(longitude, latitude + step, altitude_m) for step in (-0.001, 0.001)]
    weather = linerate.Weather(temp_c, np.radians(wind_from_deg), wind_m_s, ground_albedo=0.0)
    model = linerate.IEEE738(linerate.Span(wire, *towers, num_conductors=1), weather, time)
    return model.compute_steady_state_ampacity(conductor.max_temp_c, tolerance=0.01)


def test_the_worked_example_of_the_standard():
    irradiance = 22.44 / (0.8 * 0.02814)
    ampacity_a = ieee738.ampacity_a(DRAKE, temp_air_c=40, wind_speed_m_s=0.61, irradiance_w_m2=irradiance)
    assert ampacity_a == pytest.approx(1025, rel=0.003)


def test_the_sun_of_the_worked_example():
    """At 11:00 on 10 June at 30° north, on a line that runs east."""
    flux = ieee738.clear_sky_w_m2(74.8, 0.0)
    assert flux == pytest.approx(1027, rel=0.002)
    assert ieee738.solar_heat_w_m(0.02814, 0.8, flux * ieee738.incidence_sine(74.8, 114, 90)) == pytest.approx(
        22.44, rel=0.002
    )


@pytest.mark.parametrize("name", ["raven", "drake", "bluebird"])
@pytest.mark.parametrize(("max_temp_c", "altitude_m"), [(60.0, 0.0), (100.0, 2500.0), (180.0, 400.0)])
def test_agrees_with_linerate_over_a_grid_of_weather(name, max_temp_c, altitude_m):
    conductor = replace(CATALOGUE[name], max_temp_c=max_temp_c)
    grid = np.meshgrid([-25.0, 0, 25, 45], [0, 0.1, 0.61, 2, 6, 12], [0, 10, 45, 70, 90])
    temp_c, wind_m_s, attack_deg = (axis.ravel() for axis in grid)
    midnight = np.datetime64("2024-01-01T00:00")
    expected = linerate_ampacity_a(conductor, temp_c, wind_m_s, attack_deg, midnight, altitude_m=altitude_m)
    found = ieee738.ampacity_a(
        conductor, temp_air_c=temp_c, wind_speed_m_s=wind_m_s, attack_deg=attack_deg, altitude_m=altitude_m
    )
    np.testing.assert_allclose(found, expected, rtol=0.001)


def test_calm_air_cools_whatever_its_direction():
    calm = ieee738.ampacity_a(DRAKE, temp_air_c=40, wind_speed_m_s=0.0, attack_deg=np.array([0.0, 90.0]))
    assert calm[0] == calm[1] == pytest.approx(np.sqrt((42.42 + 39.1) / 9.39e-5), rel=0.002)  # the example's terms


@pytest.mark.parametrize(("temp_air_c", "irradiance_w_m2"), [(95.0, 1000.0), (100.0, 0.0), (120.0, 0.0)])
def test_a_negative_heat_balance_gives_zero(temp_air_c, irradiance_w_m2):
    assert ieee738.ampacity_a(DRAKE, temp_air_c=temp_air_c, wind_speed_m_s=0.3, irradiance_w_m2=irradiance_w_m2) == 0


@pytest.mark.parametrize(
    ("name", "sign"), [("temp_air_c", -1), ("wind_speed_m_s", 1), ("attack_deg", 1), ("irradiance_w_m2", -1)]
)
def test_ampacity_moves_one_way_with_each_quantity(name, sign):
    rng = np.random.default_rng(0)
    highest = {"temp_air_c": 55, "wind_speed_m_s": 30, "attack_deg": 89, "irradiance_w_m2": 1300}
    weather = {key: rng.uniform(0, high, 5000) for key, high in highest.items()}
    change = ieee738.ampacity_a(DRAKE, **weather | {name: weather[name] + 1}) - ieee738.ampacity_a(DRAKE, **weather)
    assert (sign * change >= 0).all()
    assert (sign * change > 0).mean() > 0.9


PUBLISHED_A = {
    "drake": 907, "raven": 242, "penguin": 357, "partridge": 475, "merlin": 519, "linnet": 529, "ibis": 587,
    "hawk": 660, "dove": 730, "grosbeak": 790, "tern": 890, "rail": 970, "cardinal": 996, "curlew": 1047,
    "bittern": 1184, "lapwing": 1354, "falcon": 1360, "bluebird": 1623,
}  # fmt: skip


@pytest.mark.parametrize("name", CATALOGUE)
def test_the_catalogue_gives_the_makers_ratings(name):
    """Makers rate at 75 °C in air of 25 °C, with 2 ft/s of wind, full sun and an emissivity of 0.5."""
    conductor = replace(CATALOGUE[name], emissivity=0.5, absorptivity=0.5)
    found = ieee738.ampacity_a(conductor, temp_air_c=25, wind_speed_m_s=0.61, irradiance_w_m2=1030)
    assert found == pytest.approx(PUBLISHED_A[name], rel=0.04)


def test_a_conductor_is_found_by_its_code_word_alone():
    assert find_conductor("795 kcmil 26/7 ACSR DRAKE") is CATALOGUE["drake"]
    assert find_conductor("Drake ACCC") is None  # another material under the same word
