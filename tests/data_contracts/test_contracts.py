import dataclasses
import json
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from tcr.errors import InputError
from tcr.model.catalogue import CONTRACTS
from tcr.model.certificates import COLUMNS
from tcr.model.declaration import Rule
from tcr_contracts import suites
from tcr_contracts.results import joined
from tcr_contracts.validation import validate

TIMES = pd.date_range("2024-07-01", periods=3, freq="h", tz="UTC")
KNOWN = {"bus": pd.Index(["a", "b"]), "line": pd.Index(["1", "2"]), "unit": pd.Index(["g1", "g2"])}


def check(name, frame, **known):
    return validate((CONTRACTS[name], frame), file=f"{name}.csv", known=KNOWN | known)[0]


def refusal(name, frame, **known):
    with pytest.raises(InputError) as caught:
        check(name, frame, **known)
    return [str(problem) for problem in caught.value.problems]


def candidates(**changes):
    frame = pd.DataFrame(
        {"time": TIMES.repeat(2), "unit": ["g1", "g2"] * 3, "p_mw": np.arange(6.0), "p_min_mw": 0.0, "p_max_mw": 9.0}
    )
    for column, value in changes.items():
        frame[column] = frame[column].astype(object if isinstance(value, str) else frame[column].dtype)
        frame.loc[3, column] = value
    return frame


def test_a_good_table_gives_plain_data():
    quality = check("candidates", candidates(p_max_mw=np.nan))
    assert json.loads(json.dumps(quality)) == quality
    assert (quality["table"], quality["rows"], quality["gaps"]) == ("candidates", 6, {"p_max_mw": 1})


@pytest.mark.parametrize(
    ("change", "column", "value", "demand"),
    [
        ({"p_mw": np.nan}, "p_mw", "no value", "must have a value"),
        ({"p_mw": np.inf}, "p_mw", "inf", "must be finite"),
        ({"p_mw": "12,5"}, "p_mw", "'12,5'", "must hold numbers"),
        ({"unit": "<g9>"}, "unit", "'<g9>'", "must be a unit of the network"),
        ({"p_min_mw": 10.0}, "p_min_mw", "10.0", "must not exceed p_max_mw"),
        ({"time": pd.NaT}, "time", "no value", "must have a value"),
    ],
)
def test_a_failure_names_file_column_row_and_value(change, column, value, demand):
    (message,) = refusal("candidates", candidates(**change))
    assert message.startswith(f"candidates.csv, column {column}, row 4 as read (time ")
    assert f"found {value}, but" in message
    assert demand in message


def test_the_source_row_is_named_where_the_index_holds_it():
    frame = candidates(p_mw=np.nan).set_axis(pd.Index([7, 8, 9, 42, 43, 44], name="row"))
    assert "column p_mw, row 42 (time 2024-07-01 01:00+00:00, unit 'g2')" in refusal("candidates", frame)[0]


def test_a_repeated_key_names_both_rows():
    (message,) = refusal("candidates", candidates(unit="g1"))
    assert "row 3 as read" in message
    assert "2 rows fail, among them row 4 as read" in message


def test_all_faults_are_reported_at_once():
    assert len(refusal("candidates", candidates(p_mw=np.inf, unit="g9", p_min_mw=10.0))) == 3


def test_a_column_of_nothing_but_gaps_fails():
    assert "6 rows fail" in refusal("candidates", candidates().assign(p_mw=np.nan))[0]


def test_missing_columns_and_naive_times_fail():
    frame = candidates().drop(columns="p_mw").assign(time=TIMES.repeat(2).tz_localize(None))
    naive, missing = refusal("candidates", frame)
    assert "times with a time zone" in naive
    assert "column p_mw: the column is missing" in missing


@pytest.mark.parametrize("categorical", [False, True])
def test_coverage_names_the_first_missing_hour(categorical):
    frame = candidates().astype({"unit": "category"} if categorical else {})
    assert "no row for 2024-07-01 01:00+00:00 and unit 'g2'" in refusal("candidates", frame.drop(index=3))[0]
    assert "unit 'g1'; 3 rows are missing" in refusal("candidates", frame[frame["unit"] == "g2"])[0]


def test_loads_cover_the_hours_to_repair_for_the_buses_they_name():
    loads = pd.DataFrame({"time": TIMES, "bus": "a", "p_mw": -1.0})
    assert check("loads", loads, time=TIMES)["rows"] == 3
    assert "no row for 2024-07-01 02:00+00:00 and bus 'a'" in refusal("loads", loads[:2], time=TIMES)[0]
    assert "must be one of the times to repair" in refusal("loads", loads, time=TIMES[:2])[0]


def test_an_empty_table_passes_unless_hours_are_due():
    assert check("constraints", CONTRACTS["constraints"].schema.empty_table().to_pandas(), time=TIMES)["rows"] == 0
    assert (
        "3 rows are missing"
        in refusal("decisions", CONTRACTS["decisions"].schema.empty_table().to_pandas(), time=TIMES)[0]
    )


def test_dirty_readings_are_data_but_a_meter_must_exist():
    readings = pd.DataFrame(
        {"time": TIMES, "kind": ["rating_mw", "flow_mw", "voltage_pu"], "id": ["1", "2", "a"], "value": [-5, 1e9, 0.0]}
    )
    assert check("measurements", readings)["rows"] == 3
    assert "found 'a', but id must be a line" in refusal("measurements", readings.assign(id="a"))[0]
    assert "found 'amps', but kind must be one of" in refusal("measurements", readings.assign(kind="amps"))[0]


def test_random_faults_are_found_where_pandas_finds_them():
    rng = np.random.default_rng(0)
    for _ in range(5):
        times = pd.date_range("2024", periods=200, freq="h", tz="UTC")
        frame = pd.DataFrame({"time": times, "temp_air": rng.uniform(-90, 63, 200), "wind_speed": 1.0})
        wrong = np.flatnonzero(frame["temp_air"] > 60)
        (message,) = refusal("weather", frame)
        assert f"column temp_air, row {wrong[0] + 1} as read" in message
        assert len(wrong) == 1 or f"{len(wrong)} rows fail" in message


def test_threads_do_not_mix_up_their_tables():
    def passes(number):
        try:
            return check("candidates", candidates(p_mw=np.inf if number % 2 else 1.0))["rows"] == 6
        except InputError:
            return False

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(passes, range(8))) == [True, False] * 4


def test_validation_is_silent_and_leaves_no_file(capfd, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    refusal("candidates", candidates(p_mw=np.inf))
    assert capfd.readouterr() == ("", "")
    assert not list(tmp_path.iterdir())


def test_the_suites_on_disk_are_those_of_the_declarations():
    on_disk = {path: path.read_text("utf-8") for path in suites.FOLDER.glob("*.json")}
    assert on_disk == suites.suite_files(), "run `python -m tcr_contracts`"


def test_the_library_loads_every_suite_whole_and_runs_one_without_tcr():
    import great_expectations as gx

    context = gx.get_context(mode="ephemeral")
    loaded = {}
    for path, text in suites.suite_files().items():
        loaded[path.stem] = gx.ExpectationSuite(**json.loads(text))
        assert len(loaded[path.stem].expectations) == len(json.loads(text)["expectations"]), path.name
    whole = (
        context.data_sources.add_pandas("own").add_dataframe_asset("own").add_batch_definition_whole_dataframe("own")
    )
    batch = whole.get_batch({"dataframe": candidates(p_min_mw=10.0).assign(q_mvar=0.0)})
    parameters = {"unit": ["g1", "g2"], "time": list(TIMES), "rows_due": 6}
    results = batch.validate(loaded["candidates"], expectation_parameters=parameters).results
    assert [result.expectation.description for result in results if not result.success] == [
        "p_min_mw must not exceed p_max_mw"
    ]


def test_a_rule_that_no_stock_expectation_says_is_checked_too():
    is_odd = Rule(("p_mw",), "must be even", lambda rows, _: rows["p_mw"] % 2 == 1)
    contract = dataclasses.replace(CONTRACTS["candidates"], rules=(is_odd,))
    with pytest.raises(InputError, match=r"found 1\.0, but p_mw must be even\. 3 rows fail"):
        validate((contract, candidates()), file="candidates.csv", known=KNOWN)


def test_an_interval_must_end_after_it_starts():
    weather = pd.DataFrame({"time": TIMES, "end": TIMES[[1, 2, 2]], "temp_air": 20.0, "wind_speed": 1.0})
    assert "column end, row 3 as read" in refusal("weather", weather)[0]


def test_a_gap_in_a_key_does_not_hide_a_repeat():
    limit = {"time": TIMES[[0, 0]], "kind": "flow", "id": "1", "contingency": None, "side": 1, "topology": 0}
    rows = pd.DataFrame(limit | {"after_moves": False, "limit": 5.0, "value_before": 6.0, "value": 5.0})
    assert "must not repeat" in refusal("loadings", rows)[0]


def test_the_parts_of_a_table_add_up():
    (whole,) = joined([check("candidates", candidates(p_max_mw=np.nan)), check("candidates", candidates())])
    assert (whole["rows"], whole["gaps"]) == (12, {"p_max_mw": 1})
    assert {result["result"].get("element_count", 12) for result in whole["results"]} == {12}


def test_schemas_need_no_great_expectations():
    code = "import sys, tcr_contracts.guards; sys.exit('great_expectations' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
    assert CONTRACTS["decisions"].schema.field("time").type == pa.timestamp("ns", tz="UTC")
    assert all(name == contract.name for name, contract in CONTRACTS.items())


def test_no_contract_declares_a_range_that_is_not_checked():
    for contract in CONTRACTS.values():
        for column in contract.columns:
            assert not (column.unlimited and column.high is not None and column.low is None), column


def test_a_gap_fails_among_choices_and_references_only_where_it_is_not_allowed():
    limit = {"time": TIMES[:1], "kind": "flow", "id": "1", "contingency": None, "side": 1}
    limit |= {"topology": 0, "after_moves": False}
    rows = pd.DataFrame(limit | {"limit": 5.0, "value_before": 6.0, "value": 5.0})
    assert check("loadings", rows)["gaps"] == {"contingency": 1}
    assert "found no value, but kind must have a value" in refusal("loadings", rows.assign(kind=None))[0]
    message = refusal("loadings", rows.assign(id="9"))[0]
    assert "found '9', but id must be a line" in message
    assert "report a bug" in message


def test_the_schemas_have_the_columns_that_the_repair_writes():
    for name, columns in COLUMNS.items():
        assert [column for column in CONTRACTS[name].schema.names if column != "run_id"] == list(columns)
