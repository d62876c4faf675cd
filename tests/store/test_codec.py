import datetime as dt
import json

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

from tcr.errors import InputError
from tcr.model.belief import ErrorSamples
from tcr.model.settings import Site
from tcr.store import files
from tcr.store.codec import decode, encode
from tcr.store.files import DamagedStoreError
from tcr.store.hours import Hours


def round_trip(value, folder):
    return decode(json.loads(json.dumps(encode(value, folder))), folder)


def test_plain_values_keep_their_types(tmp_path):
    when = pd.Timestamp("2026-07-01 12:00", tz="UTC")
    value = {"../x": (1, 2.5, None, [True, "a"]), (1, "b"): float("inf"), "on": dt.date(2026, 7, 1), "at": when}
    value["site"] = Site(latitude=1, longitude=2)
    assert round_trip(value, tmp_path) == value


@pytest.mark.parametrize("shape", [(), (0,), (3, 0), (2, 3, 4)])
@pytest.mark.parametrize("dtype", [float, np.float32, np.int64, bool])
def test_arrays_keep_shape_and_type_and_stay_writable(tmp_path, shape, dtype):
    array = np.asarray(np.random.default_rng(0).normal(size=shape) * 3).astype(dtype).T
    found = round_trip(ErrorSamples(4, supply_pu=array), tmp_path).supply_pu
    np.testing.assert_array_equal(found, array, strict=True)
    assert found.flags.writeable


def test_tables_keep_index_categories_and_gaps_and_carry_the_format_version(tmp_path):
    times = pd.date_range("2026-07-01", periods=3, freq="h", tz="UTC")
    columns = {"time": times, "id": pd.Categorical(["007", "NA", "007"], ["NA", "z", "007"]), "x": [1, np.nan, np.inf]}
    frame = pd.DataFrame(columns, index=pd.Index(["b", "a", "1"], name="line"))
    found = round_trip({"../frame": frame, "series": frame["x"], "index": times}, tmp_path)
    pd.testing.assert_frame_equal(found["../frame"], frame)
    pd.testing.assert_series_equal(found["series"], frame["x"])
    pd.testing.assert_index_equal(found["index"], times)
    assert [pq.read_schema(path).metadata[files.VERSION_KEY] for path in tmp_path.iterdir()] == [b"2"] * 3


def test_what_cannot_be_stored_is_refused_by_name(tmp_path):
    with pytest.raises(TypeError, match="supply_pu"):
        encode(ErrorSamples(1, supply_pu=print), tmp_path)


@pytest.mark.parametrize(
    "name", ["fractions:Fraction", "tcr.errors:dataclass", "tcr.gone:Result", "tcr.model.study:Settings"]
)
def test_only_the_projects_own_result_types_are_built(tmp_path, name):
    with pytest.raises(DamagedStoreError, match="not a result type"):
        decode({"dataclass": name, "fields": {}}, tmp_path)


def test_every_changed_byte_of_a_json_file_is_noticed(tmp_path):
    path, body = tmp_path / "run.json", {"cost": 1.5, "names": ["a", "é"]}
    files.write_json(path, body)
    assert files.read_json(path) == body
    raw = path.read_bytes()
    for position in range(len(raw)):
        path.write_bytes(raw[:position] + bytes([raw[position] ^ 1]) + raw[position + 1 :])
        with pytest.raises(DamagedStoreError):
            files.read_json(path)


def test_a_newer_format_is_refused_and_not_called_damage(tmp_path, monkeypatch):
    with monkeypatch.context() as newer:
        newer.setattr(files, "FORMAT_VERSION", 99)
        files.write_json(tmp_path / "store.json", {})
    with pytest.raises(InputError, match="format version 99"):
        files.read_json(tmp_path / "store.json")


def test_hours_with_gaps_survive_their_short_form_and_know_local_days():
    times = pd.date_range("2026-10-24 20:00", periods=120, freq="15min", tz="UTC").delete([3, 4, 117])
    hours = Hours.from_json(json.loads(json.dumps(Hours(times, 0.25).to_json())))
    assert hours.times.equals(times)
    assert len(hours.on([dt.date(2026, 10, 25)], "Europe/Berlin").times) == 25 * 4
