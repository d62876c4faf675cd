from decimal import Decimal

import numpy as np
import pandapower.networks
import pandas as pd
import pytest

from tcr.errors import InputError
from tcr.io.networks.read import read_network
from tcr.io.study.frames import build_study
from tcr.io.study.load import load_study
from tests.io.study.samples import (
    CANDIDATES,
    LINES,
    LOADS,
    MEASUREMENTS,
    TABLES,
    UNITS,
    WEATHER,
    assert_same,
    frame,
    load,
    refusal,
)


def test_the_problems_of_all_files_are_listed_at_once(tmp_path):
    message = refusal(
        tmp_path,
        bottom="[settings]\nrsik = 0.1",
        units=UNITS.replace("35.25", "-1"),
        candidates=CANDIDATES.replace("49.5", "lots"),
        loads=LOADS.replace("20.5", "x").replace("01:00,7", "01:00,8").replace("00:00,7", "noon,7"),
        measurements=MEASUREMENTS.replace("value", "valeu"),
        lines=["absent.csv"],
        weather=WEATHER.replace("2.5", "3 Bft"),
    )
    expected = ["rsik", "absent.csv", "'-1'", "'lots'", "'x'", "'8'", "noon", "valeu", "3 Bft"]
    assert [word for word in expected if word not in message] == []
    assert len(message.splitlines()) == len(expected)


def test_tables_are_checked_even_when_the_network_is_unreadable(tmp_path):
    message = refusal(tmp_path, grid="nonsense", loads=LOADS.replace("20.5", "x"))
    assert "grid.m" in message
    assert "loads.csv, row 2, column 'q_mvar'" in message


def test_frames_give_the_same_study_as_files_and_stay_unchanged(tmp_path):
    from_files = load(tmp_path)
    frames = {name: frame(text) for name, text in TABLES.items()}
    frames["units"] = frames["units"].set_index("unit")
    loads = frames["loads"].assign(time=pd.to_datetime(frames["loads"]["time"], utc=True).dt.tz_convert("Asia/Tokyo"))
    frames["loads"] = loads.pivot(index="time", columns="bus").rename_axis(index=None)
    copies = {name: table.copy() for name, table in frames.items()}
    study = build_study(read_network(tmp_path / "grid.m"), **frames, contingencies=[2, "1"], settings={"risk": 0.1})
    assert_same(study, from_files)
    assert (study.contingencies, study.settings.risk) == (("1", "2"), 0.1)
    for name, table in frames.items():
        pd.testing.assert_frame_equal(table, copies[name])


def test_a_study_s_own_frames_pass_through_unchanged(tmp_path):
    study = load(tmp_path)
    assert_same(build_study(study.network, study.candidates, loads=study.loads, measurements=study.measurements), study)


def test_frames_are_refused_like_files(tmp_path):
    network = load(tmp_path).network
    with pytest.raises(InputError, match="candidates, row 2, column 'p_mw': a missing value"):
        build_study(network, frame(CANDIDATES.replace("49.5", "")))
    with pytest.raises(InputError, match="Did you mean 'risk'"):
        build_study(network, frame(CANDIDATES), settings={"rsik": 0.1})
    with pytest.raises(InputError, match="no number"):
        build_study(network, frame(CANDIDATES).assign(p_mw=Decimal("sNaN")))
    with pytest.raises(TypeError, match="loads must be a DataFrame"):
        build_study(network, frame(CANDIDATES), loads="loads.csv")


def test_weather_in_a_frame_is_read_like_a_file(tmp_path):
    text = WEATHER.replace("wind_speed", "wind_speed (km/h)").replace(",2.5", ",36").replace(",1.5", ",999")
    from_files = load(tmp_path, weather=text, lines=LINES)
    given = {"network": tmp_path / "grid.m", "candidates": frame(CANDIDATES), "units": frame(UNITS)}
    for weather in (frame(text), tmp_path / "weather.csv"):
        table = build_study(**given, weather=weather, lines=frame(LINES)).weather.table
        assert table[["wind_speed", "filled"]].to_numpy().tolist() == [[10.0, False], [0.0, True]]
        pd.testing.assert_frame_equal(table, from_files.weather.table)
    for changes, words in [
        ({"weather": frame(WEATHER).assign(temp_air=295.0)}, "weather, row 1, column temp_air: 295 C is not plausible"),
        ({"weather": frame(WEATHER)[:1]}, "missing in 1 of the intervals to repair"),
        ({"weather": frame(WEATHER), "lines": frame(LINES).assign(station="hill")}, "no station 'hill'"),
        ({"site": {"latitude": 95, "longitude": 0}}, "site.latitude"),
    ]:
        with pytest.raises(InputError, match=words):
            build_study(**given | changes)
    study = build_study(**given, weather=frame(WEATHER).assign(temp_air=295.0), weather_options={"temp_unit": "K"})
    assert study.weather.table["temp_air"].tolist() == pytest.approx([21.85, 21.85])


def test_a_pandapower_net_is_checked_like_its_file():
    net = pandapower.networks.case33bw()
    candidates = pd.DataFrame({"time": ["2026-06-13"], "unit": "ext_grid 0", "p_mw": 3.7})
    assert build_study(net, candidates, model="lindistflow").network.buses["load_mw"].sum() == pytest.approx(3.715)
    net.line["in_service"] = True
    with pytest.raises(InputError, match="form a loop"):
        build_study(net, candidates, model="lindistflow")
    net.line.loc[3, "x_ohm_per_km"] = np.nan
    with pytest.raises(InputError, match="line index 3: x_ohm_per_km is missing"):
        build_study(net, candidates)


def test_a_network_edited_in_place_is_checked_again(tmp_path):
    study = load(tmp_path)
    network = study.network
    network.lines.loc["5", "in_service"] = True
    assert build_study(network, study.candidates).network.incidence.count_nonzero() == 10
    for rating_mw, words in (
        (np.nan, "rating_mw is missing"),
        (0.0, "its rating is zero"),
        (-5.0, "its rating is neg"),
    ):
        network.lines.loc["2", "rating_mw"] = rating_mw
        with pytest.raises(InputError, match=f"network, branch 2: {words}"):
            build_study(network, study.candidates)


@pytest.mark.parametrize("name", ["rating-field", "reactance-field", "feeder-field"])
def test_sample_studies_keep_every_value(shared, name):
    study = load_study(shared / "studies" / name)
    for table, keys in {"candidates": ["unit"], "loads": ["bus"], "measurements": ["kind", "id"]}.items():
        written = pd.read_parquet(shared / "studies" / name / f"{table}.parquet").set_index(["time", *keys])
        read = getattr(study, table).astype(dict.fromkeys(keys, str)).set_index(["time", *keys])
        pd.testing.assert_frame_equal(read.sort_index(), written.sort_index(), check_like=True)


@pytest.mark.parametrize("readings", [{}, {"measurements": None}], ids=["after the readings", "from its first hour"])
def test_a_study_that_only_rates_lines_is_loaded_where_its_weather_is(tmp_path, readings):
    tables = {
        "lines": LINES,
        "weather": WEATHER.replace("2026", "2020"),
        "measurements": MEASUREMENTS.replace("2026", "2020"),
    }
    study = load(tmp_path, candidates=None, loads=None, **tables | readings)
    assert study.times[0] == pd.Timestamp("2020-06-13", tz="UTC")
