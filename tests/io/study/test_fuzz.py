"""Damaged input is read or refused, and nothing else. Set TCR_FUZZ_ROUNDS for a longer run."""

import io
import os
import re
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tcr.errors import InputError
from tcr.io.study import tables
from tcr.io.study.frames import build_study
from tcr.io.study.study_file import read_study_file
from tests.io.study.samples import CANDIDATES, LINES, TABLES, frame, load

pytestmark = pytest.mark.filterwarnings("error")

fuzz = settings(
    max_examples=3 * int(os.environ.get("TCR_FUZZ_ROUNDS", "15")), derandomize=True, deadline=None, database=None
)

TOKENS = [
    *("", " ", ",", ";", "\t", "\n", '"', "'", "#", "-", ".", ":", "=", "[", "]", "*", "\\", "\0", "é", "\u2028", "٣"),
    *("0", "7", "-1", "1,5", "1.234", "1e999", "9" * 30, "nan", "inf", "true", "MW", "time", "date", "unit", "id"),
    *(
        "p_mw",
        "q_mvar",
        "sigma",
        "flow_mw",
        "Nord",
        "2026-10-25 02:30",
        "2026-03-29 02:00",
        "1/2/26",
        "24:00",
        "46186.5",
    ),
    *("1900-01-01", "2200-12-31 23:00", "+14:00", " CET", "[]", "{}", "[[settings]]", "[inputs]"),
]
SAMPLES = [
    *TABLES.items(),
    ("lines", LINES),
    ("contingencies", "line\n1\n2\n"),
    ("contingencies", "contingency,kind,id\nA,line,1\nA,unit,Nord\n"),
    ("switching", "line,start,end,in_service\n1,2026-10-25 01:00,2026-10-26,no\n5,2026-10-25 04:00,,yes\n"),
    ("shifters", "line,min_deg,max_deg,cost,step_deg\n1,-5,5,$1,0.5\n"),
    ("links", "link,min_mw,max_mw,cost,from_bus,to_bus\nA,-5,5,1,1,3\n"),
    ("units", "unit,cost_up,participation\nNord,3,1\nTotal,3,\n"),
    ("supply", "time,voltage_pu\n2026-06-13 00:00:02,1.02\n2026-06-13 00:59:57,Bad\n"),
    ("measurements", "time,kind,id,end,value,uom\n2026-10-25 01:00,rating_a,1,to,500,A\n"),
    ("loads", "date,HE,bus,p_mw,DSTFlag\n2026-10-25,3,3,1,Y\n2026-10-25,3,3,1,N\n2026-10-25,2,3,1,N\n"),
    ("candidates", "Date;Time;Nord;Süd;Süd:q_mvar\n25.10.2026;02:00;1,5;20;1\n25.10.2026;02:00;1.200,5;20;1\n"),
    ("loads", "In kW\ndate,hour,bus,p_mw,q_mvar,unit,tz\n2026-10-25,0,3,1,,MW,Europe/Berlin\n2026-10-25,1,3,1,2,MW,\n"),
    ("measurements", "time,flow_mw:1,flow_mw:1:sigma,voltage_pu:7\n2026-10-25 02:00,1,1,1\n2026-10-25 02:00,2,1,\n"),
]
edits = st.lists(
    st.tuples(st.integers(0, 999), st.integers(0, 3), st.sampled_from(TOKENS) | st.text(max_size=3)), max_size=4
)
cells = st.one_of(
    st.none(), st.booleans(), st.integers(), st.floats(), st.decimals(), st.datetimes(), st.dates(), st.times(),
    st.timedeltas(), st.binary(max_size=3), st.lists(st.integers(), max_size=2), st.sampled_from(TOKENS),
)  # fmt: skip


@pytest.fixture(scope="module")
def sample(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fuzz")
    study = load(
        folder, top='timezone = "Europe/Berlin"', bottom="[settings]\nrisk = 0.1\n[reading.loads]\ndecimal = '.'"
    )
    return folder, read_study_file(folder), study.network


def edited(text, changes):
    parts = re.split(r"([,;\n=\"])", text)
    for position, length, token in changes:
        parts[position % len(parts) : position % len(parts) + length] = [token]
    return "".join(parts).encode(errors="replace")


def read_or_refuse(sample, name, content):
    folder, study_file, network = sample
    (folder / "fuzzed").write_bytes(content)
    inputs = study_file.inputs.model_copy(update={name: (folder / "fuzzed",)})
    window = pd.Timestamp("2026-06-01", tz="UTC"), pd.Timestamp("2026-12-01", tz="UTC")
    with suppress(InputError):
        fuzzed = study_file.model_copy(update={"inputs": inputs})
        table = tables.read_input(fuzzed, name, network, window=window if name == "measurements" else None).frame
        if name != "lines":
            assert_sound(table)


def assert_sound(table):
    solid = table.drop(columns=["sigma", "ramp_mw_per_h", "participation", "step_deg", "end"], errors="ignore")
    assert solid.notna().all(axis=None)
    assert np.isfinite(solid.select_dtypes(float).drop(columns="p_max_mw", errors="ignore")).all(axis=None)


@fuzz
@given(st.sampled_from(SAMPLES), edits)
def test_edited_text(sample, table, changes):
    read_or_refuse(sample, table[0], edited(table[1], changes))


@pytest.mark.parametrize("save", ["to_parquet", "to_excel", "to_csv"])
def test_damaged_bytes(sample, save):
    stream = io.BytesIO()
    getattr(frame(CANDIDATES).astype({"time": "datetime64[ns]"}), save)(stream, index=False)

    @settings(fuzz, max_examples=fuzz.max_examples // 2)
    @given(st.lists(st.tuples(st.integers(0, len(stream.getvalue()) - 1), st.integers(0, 255)), max_size=3))
    def damage(changes):
        content = bytearray(stream.getvalue())
        for position, byte in changes:
            content[position] = byte
        read_or_refuse(sample, "candidates", content)

    damage()


@fuzz
@given(st.lists(st.tuples(st.integers(0, 3), st.integers(0, 3), cells), max_size=3), st.booleans())
def test_frames_with_any_cells(sample, changes, whole_column):
    rows = frame(CANDIDATES).to_numpy(object).tolist()
    for row, column, cell in changes:
        for each in rows if whole_column else [rows[row]]:
            each[column] = cell
    candidates = pd.DataFrame(rows, columns=frame(CANDIDATES).columns, dtype=object)
    with suppress(InputError):
        assert_sound(build_study(sample[2], candidates, timezone="Europe/Berlin").candidates)


@fuzz
@given(edits)
def test_edited_study_file(sample, changes):
    path = sample[0] / "fuzzed.toml"
    # Without slashes, no path or glob leaves the folder.
    path.write_bytes(edited((sample[0] / "study.toml").read_text("utf-8"), changes).translate(None, b"/\\~"))
    with suppress(InputError):
        assert read_study_file(path).inputs.candidates[0].is_file()
