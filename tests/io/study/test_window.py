"""Reading a window of a long archive gives what reading all of it and cutting would."""

import numpy as np
import pandas as pd
import pytest

from tcr.errors import InputError
from tcr.io.study.study_file import read_study_file
from tcr.io.study.tables import files_in_window, read_input
from tcr.io.tabular import excerpt
from tests.io.study.samples import load, write_study

ZONE = "Europe/Berlin"
WINDOW = pd.Timestamp("2025-10-24 05:00", tz="UTC"), pd.Timestamp("2025-11-03", tz="UTC")
TIMES = pd.date_range("2025-08-01", "2026-01-20", freq="h", tz=ZONE)
ARCHIVE = pd.DataFrame({"time": TIMES.repeat(2), "kind": "flow_mw", "id": ["1", "2"] * len(TIMES)}).assign(
    value=np.random.default_rng(0).normal(0, 30, 2 * len(TIMES)).round(2)
)
LOCAL = ARCHIVE["time"].dt.tz_localize(None)
FORMS = {
    "offsets": lambda path: ARCHIVE.to_csv(path, index=False),
    "by meter": lambda path: ARCHIVE.sort_values(["id", "time"]).to_csv(path, index=False, lineterminator="\r\n"),
    "title": lambda path: path.write_text("Meters\n\n" + ARCHIVE.assign(note='a "b"\nc').to_csv(index=False)),
    "us dates": lambda path: ARCHIVE.assign(time=LOCAL).to_csv(path, index=False, date_format="%m/%d/%Y %H:%M"),
    "date and time": lambda path: ARCHIVE.assign(time=LOCAL.dt.time, date=LOCAL.dt.date).to_csv(path, index=False),
    "unix": lambda path: ARCHIVE.assign(time=ARCHIVE["time"].astype(int) // 10**9).to_csv(path, index=False),
    "utf-16": lambda path: ARCHIVE.to_csv(path, index=False, encoding="utf-16"),
    "parquet": lambda path: ARCHIVE.to_parquet(path, row_group_size=500),
    "parquet text": lambda path: ARCHIVE.astype({"time": str}).to_parquet(path, row_group_size=500),
    "parquet local": lambda path: ARCHIVE.assign(time=LOCAL).sort_values("id", kind="stable").to_parquet(path),
}


@pytest.fixture(scope="module")
def network(tmp_path_factory):
    return load(tmp_path_factory.mktemp("grid")).network


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(excerpt, "_BLOCK_BYTES", 20_000)


def study(folder, pattern="archive"):
    return read_study_file(write_study(folder, top=f'timezone = "{ZONE}"', measurements=[pattern]))


def read_measurements(study_file, network, window):
    return read_input(study_file, "measurements", network, window=window)


def assert_is_window(table, window=WINDOW):
    expected = ARCHIVE[ARCHIVE["time"].between(*window, inclusive="left")]
    assert table.frame["time"].tolist() == expected["time"].tolist()
    assert table.frame["value"].tolist() == expected["value"].tolist()


@pytest.mark.parametrize("form", FORMS)
def test_one_file(tmp_path, network, form):
    FORMS[form](tmp_path / "archive")
    assert_is_window(read_measurements(study(tmp_path), network, WINDOW))


def test_dates_outside_a_short_window_still_show_their_order(tmp_path, network):
    FORMS["us dates"](tmp_path / "archive")
    window = pd.Timestamp("2025-10-05", tz="UTC"), pd.Timestamp("2025-10-07", tz="UTC")
    assert_is_window(read_measurements(study(tmp_path), network, window), window)


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_files_far_from_the_window_are_passed_over(tmp_path, network, suffix):
    for month, rows in ARCHIVE.groupby(LOCAL.dt.month):
        getattr(rows, f"to_{suffix}")(tmp_path / f"part{month}", index=False)
    files = study(tmp_path, "part*")
    assert [path.name for path in files_in_window(files, "measurements", WINDOW)] == ["part10", "part11"]
    assert_is_window(read_measurements(files, network, WINDOW))
    before = WINDOW[0] - pd.Timedelta(days=400), WINDOW[1] - pd.Timedelta(days=400)
    assert read_measurements(files, network, before).frame.empty


@pytest.mark.parametrize("fault", ["1x", "1,2"])
def test_a_fault_counts_only_near_the_window_and_keeps_its_row(tmp_path, network, fault):
    lines = ARCHIVE.to_csv(index=False).split("\n")
    lines[5] = lines[5].rpartition(",")[0] + ",1x"
    (tmp_path / "archive").write_text("\n".join(lines))
    assert_is_window(read_measurements(study(tmp_path), network, WINDOW))
    lines[4200] = lines[4200].rpartition(",")[0] + f",{fault}"
    (tmp_path / "archive").write_text("\n".join(lines))
    with pytest.raises(InputError, match="row 4201"):
        read_measurements(study(tmp_path), network, WINDOW)
