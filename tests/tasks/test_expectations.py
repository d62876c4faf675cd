"""A user's own suites, and the Data Docs of a run."""

import json
import re

import pytest

from tcr.errors import InputError
from tests.tasks.triangle import recomputed, run, store_of, tcr


def expect(kind, **arguments):
    return {"type": f"expect_{kind}", "kwargs": arguments}


def give_suites(folder, **suites):
    study = folder / "study.toml"
    keys = "".join(f'{table} = "{table}.json"\n' for table in suites)
    study.write_text(f"{study.read_text().partition('[expectations]')[0]}\n[expectations]\n{keys}")
    for table, expectations in suites.items():
        (folder / f"{table}.json").write_text(json.dumps({"name": "mine", "expectations": expectations}))


def test_a_suite_sees_the_whole_table_and_an_edit_repeats_only_its_own_check(triangle):
    rows = {"candidates": 144, "units": 2, "buses": 3, "weather": 312, "setpoints": 144, "decisions": 72, "meters": 1}
    suites = {table: [expect("table_row_count_to_equal", value=count)] for table, count in rows.items()}
    give_suites(triangle, **suites)
    assert recomputed(run(triangle)) == {f"{table}_suite" for table in rows}
    suites["setpoints"].append(expect("column_values_to_match_regex", column="unit", regex="^cheap$|^dear$"))
    give_suites(triangle, **suites)
    manifest = run(triangle)
    assert recomputed(manifest) == {"setpoints_suite"}
    kept = {(each["table"], each["suite"]): each["checks"] for each in store_of(triangle).validations(manifest)}
    assert kept["setpoints", "mine"] == 2
    assert ("setpoints", "setpoints") in kept
    assert tcr("verify", "--store", triangle / "store") == 0


@pytest.mark.parametrize(
    ("table", "expectation", "words"),
    [
        (
            "candidates",
            expect("column_values_to_be_between", column="p_mw", max_value=134),
            r"candidates.csv, column p_mw, row 29 as read \(time 2026-07-11 14:00\+00:00, unit 'cheap'\): found 134.15",
        ),
        ("decisions", expect("column_sum_to_be_between", column="cost", max_value=1), "table decisions, column cost: "),
        ("loads", expect("column_values_to_not_be_null", column="pmw"), "column pmw: .* lacks. Did you mean 'p_mw'"),
        ("loads", expect("column_values_to_be_nice", column="p_mw"), "loads.json, expectation 1: .* cannot load"),
        ("loads", expect("column_values_to_be_between", column="bus", min_value=1), "column bus: .* cannot be run"),
        ("shifters", expect("table_row_count_to_equal", value=1), "expectations.shifters: the study has no shifters"),
        ("load", expect("table_row_count_to_equal", value=1), "no such table. Did you mean 'loads'"),
    ],
)
def test_a_failure_names_the_column_and_publishes_nothing(triangle, table, expectation, words):
    give_suites(triangle, **{table: [expectation]})
    with pytest.raises(InputError, match=words):
        run(triangle)
    assert len(store_of(triangle).runs()) == 1


@pytest.mark.parametrize(
    ("text", "words"), [("{", "not valid JSON"), ("[]", "lists no"), ('{"expectations": [1]}', "load")]
)
def test_a_file_that_is_no_suite_is_refused(triangle, text, words):
    give_suites(triangle, loads=[])
    (triangle / "loads.json").write_text(text)
    with pytest.raises(InputError, match=f"loads.json.*{words}"):
        run(triangle)


def test_an_expectation_of_lower_severity_only_warns(triangle):
    mild = expect("column_max_to_be_between", column="p_mw", max_value=100) | {"severity": "warning"}
    give_suites(triangle, loads=[mild])
    assert any("column p_mw: found 135.0" in warning for warning in run(triangle).warnings)


@pytest.mark.usefixtures("unguarded")
def test_check_runs_the_suites_of_the_inputs(triangle, capsys):
    give_suites(triangle, loads=[expect("column_max_to_be_between", column="p_mw", max_value=100)])
    assert tcr("check", triangle / "study.toml") == 2
    assert "column p_mw" in capsys.readouterr().err


def test_data_docs_show_each_suite_load_nothing_and_keep_values_as_text(triangle):
    markup = "<script>alert(1)</script>"
    mild = expect("column_values_to_be_in_set", column="unit", value_set=[markup]) | {"severity": "warning"}
    give_suites(triangle, candidates=[mild])
    run(triangle)
    assert tcr("data-docs", "--store", triangle / "store", "--out", triangle / "docs") == 0
    index = (triangle / "docs/index.html").read_text()
    pages = [(triangle / "docs" / name).read_text() for name in re.findall(r'href="([^"]+)"', index)]
    assert re.search("Failed.*Passed", index)
    assert "cheap" in pages[0]
    assert "&lt;script&gt;" in pages[0]
    assert any("p_mw must be finite" in page for page in pages)
    assert not [page for page in pages if re.search("<script|<link|<img|https?://", page)]
