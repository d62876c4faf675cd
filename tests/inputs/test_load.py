import pandas as pd
import pytest

from tcr.errors import InputError
from tcr.grid.read import read_network
from tcr.inputs.frames import build_study
from tcr.inputs.load import load_study
from tests.inputs.samples import (
    CANDIDATES,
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
        weather=WEATHER.replace("2.5", "breezy"),
    )
    expected = ["rsik", "absent.csv", "'-1'", "'lots'", "'x'", "'8'", "noon", "valeu", "breezy"]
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
    with pytest.raises(TypeError, match="loads must be a DataFrame"):
        build_study(network, frame(CANDIDATES), loads="loads.csv")


@pytest.mark.parametrize("name", ["rating-field", "reactance-field", "feeder-field"])
def test_sample_studies_keep_every_value(shared, name):
    study = load_study(shared / "studies" / name)
    for table, keys in {"candidates": ["unit"], "loads": ["bus"], "measurements": ["kind", "id"]}.items():
        written = pd.read_parquet(shared / "studies" / name / f"{table}.parquet").set_index(["time", *keys])
        read = getattr(study, table).astype(dict.fromkeys(keys, str)).set_index(["time", *keys])
        pd.testing.assert_frame_equal(read.sort_index(), written.sort_index(), check_like=True)
