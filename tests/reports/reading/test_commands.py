import csv
import re
import shutil
import subprocess
import sys
from dataclasses import replace

import numpy as np
import openpyxl
import pandas as pd
import pytest

from tcr.reports.reading import export, selection, words
from tcr.reports.reading.content import Paragraph, Table
from tcr.reports.reading.diff import diff
from tcr.reports.reading.tables import worst_outages
from tcr.reports.reading.text import as_text
from tcr.reports.reading.totals import add_up
from tcr.store.entry import Entry
from tcr.store.writing import writing
from tcr_flows.cli import main
from tests.reports.reading.archive import CHEAP, DEAR, DIRECT, FAR, NEAR, STUDY
from tests.tasks.triangle import DAYS, edit, edit_table, store_of
from tests.tasks.triangle import run as run_triangle


@pytest.fixture
def tcr(archive, capsys):
    """Runs a command, checks its exit code and returns what it printed, with runs of white space as one space."""

    def run(*arguments, code=0, store=archive.store.root):
        with pytest.raises(SystemExit) as stop:
            main([*map(str, arguments), "--store", str(store)])
        printed = capsys.readouterr()
        assert stop.value.code == code, printed
        return " ".join((printed.err if code else printed.out).split())

    return run


def megawatts_after(text, lead):
    return [float(value) for value in re.findall(r"([\d.]+) MW", text.split(lead, 1)[1])]


def test_show_with_no_arguments_leads_with_the_trouble_of_the_latest_day(tcr, archive):
    text = tcr("show")
    assert text.startswith(f"{STUDY}, Sunday 2024-10-27 (Europe/Berlin)")
    assert archive.revised.run_id in text
    assert text.index("No safe dispatch was found for 2 hours") < text.index("25 hours: 9 unchanged, 14 repaired")
    assert "superseded" not in text
    assert all(name in text for name in (DIRECT, FAR, CHEAP, DEAR))


def test_show_explains_a_repaired_hour(tcr):
    text = tcr("show", "2024-10-26T09:30")
    assert "2024-10-26 09:00" in text
    assert megawatts_after(text, f"overstepped line {DIRECT} by")[0] == pytest.approx(10, abs=0.2)
    move = float(re.search(rf"{re.escape(DEAR)} 2 0 [\d.]+ \+([\d.]+)", text)[1])
    assert 30 < move < 31.5
    assert "The stated risk leaves forecasts out" in text
    assert text == tcr("show", "--date", "2024-10-26", "--hour", "9") == tcr("show", "2024-10-26T07:00Z")


@pytest.fixture
def rating_mw(archive):
    """What the last run takes DIRECT's rating to be."""
    (found_mw,) = archive.store.findings(archive.revised)["calibrated"]
    assert found_mw == pytest.approx(80, abs=1)
    return found_mw


def test_an_infeasible_hour_names_the_miss_and_the_unit_at_its_bound(tcr, rating_mw):
    text = tcr("show", "--hour", 18)
    assert megawatts_after(text, "Limits in conflict")[:3] == pytest.approx([rating_mw, 96, 96 - rating_mw], abs=0.1)
    assert f"{DEAR} 2 at its maximum 12.0 +12.0 0.333" in text


def test_an_infeasible_hour_names_both_limits_in_conflict(tcr, rating_mw):
    conflict = tcr("show", "--hour", 19).split("Limits in conflict")[1].split("The moves cost")[0]
    assert DIRECT in conflict
    assert FAR in conflict
    missed_mw = sum(map(float, re.findall(r"MW [\d.]+ MW ([\d.]+) MW", conflict)))
    assert missed_mw == pytest.approx(240 - 130 - rating_mw, abs=0.1)


@pytest.mark.usefixtures("unguarded")
def test_a_shortage_names_the_units_at_their_maximum_and_claims_no_relief_in_mw(tcr, triangle):
    edit_table(triangle / "loads.csv", "p_mw", 5, 400)
    run_triangle(triangle, DAYS[0])
    short_mw = pd.read_csv(triangle / "loads.csv")["p_mw"][5] - 400
    text = tcr("show", "--hour", 5, store=triangle / "store")
    assert megawatts_after(text, "power balance")[1:3] == pytest.approx([400, short_mw], abs=0.1)
    assert all(f"{unit} at its maximum 200.0" in text for unit in ("cheap 1", "dear 2"))
    assert "Relief" not in text


def test_a_line_that_many_outages_overload_is_listed_once_with_its_worst():
    rows = {"id": ["a", "a", "b", "a"], "contingency": [None, "x", "x", "y"], "overload": [1.0, 7.0, 3.0, 2.0]}
    worst = worst_outages(pd.DataFrame(rows).assign(kind="flow", side=1))
    assert worst[["id", "contingency", "cases"]].to_numpy().tolist() == [["a", "x", 3], ["b", "x", 1]]


def test_a_binding_limit_names_its_outage(tcr):
    assert f"line {DIRECT} after the outage of line {NEAR} 150.0 MW" in tcr("show", "--study", "secure", "--hour", 9)


def test_a_superseded_run_stays_readable_and_says_so(tcr, archive):
    text = tcr("show", "--run", archive.second.run_id[-6:])
    assert f"superseded by run {archive.revised.run_id}" in text
    assert f"The moves cost {archive.second.costs['cost']:,.0f}" in text


def test_the_hour_that_the_clocks_repeat_needs_its_offset(tcr):
    assert "Add the offset" in tcr("show", "--hour", 2, code=2)
    assert "2024-10-27 02:00+01:00" in tcr("show", "2024-10-27T01:00Z")


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        (["show", "yesterday"], "neither a day nor a time"),
        (["show", "2024-10-27T10:00", "--hour", "9"], "given twice"),
        (["show", "--hour", "25"], "neither a day nor a time"),
        (["show", "2023-01-01"], "There are some for 2024-10-26 to 2024-10-27"),
        (["show", "--run", "../../x"], "no runs match"),
        (["show", "--study", "south"], "no study is named 'south'"),
        (["rank"], "Choose one with --study"),
        (["rank", "--study", "secure", "--from", "2024-10-27", "--to", "2024-10-26"], "is after --to"),
        (["diff", "--study", "secure"], "is the first run"),
        (["export", "--study", "secure", "--format", "json"], "is not a format"),
        (["export", "--study", "secure", "--table", "../x"], "is not a table"),
        (["export", "--study", "secure", "--format", "csv", "--out", "one.csv"], "written into a folder"),
    ],
)
def test_bad_requests_exit_with_2(tcr, arguments, said):
    assert said in tcr(*arguments, code=2)


def test_a_missing_or_empty_store_exits_with_2(tcr, tmp_path):
    assert "no store here" in tcr("show", code=2, store=tmp_path)
    with writing(tmp_path):
        pass
    assert "no published run" in tcr("runs", code=2, store=tmp_path)


def test_a_damaged_day_is_not_explained(tcr, archive, tmp_path):
    store = shutil.copytree(archive.store.root, tmp_path / "store")
    (store / "runs" / archive.revised.run_id / "2024-10-27.parquet").write_bytes(b"x")
    assert "changed after it was written" in tcr("show", code=1, store=store)


def test_runs_lists_the_newest_first_with_its_state(tcr, archive):
    states = re.findall(r"(\d{8}T\S+) .*? (current|superseded)", tcr("runs", "--study", STUDY))
    runs = (archive.revised, archive.second, archive.first)
    assert states == list(zip((run.run_id for run in runs), ("current", "superseded", "current"), strict=True))


def test_diff_names_the_input_and_the_setting_and_what_they_changed(tcr, archive):
    text = tcr("diff")
    assert text == tcr("diff", archive.second.run_id, archive.revised.run_id)
    assert "- Input units: units.csv was edited. - Setting risk: 0.02, then 0.01. Stages" in text
    assert "network differs input units" in text
    assert "repair differs setting risk" in text
    assert "Of 25 hours in common, 14 differ in their setpoints and 0 in their status" in text
    same = tcr("diff", archive.first.run_id, archive.first.run_id)
    assert "the same inputs, settings and code" in same
    assert "the same in all 24 hours" in same


def test_diff_names_the_stage_whose_code_changed(archive, monkeypatch):
    run, read = archive.first, Entry.read
    stages = tuple(replace(stage, key="new") if stage.name == "repair" else stage for stage in run.stages)

    def recoded(folder):
        if folder.name != "new":
            return read(folder)
        entry = read(folder.with_name(run.stage("repair").key))
        return replace(entry, recipe=entry.recipe | {"code": "other"})

    monkeypatch.setattr(Entry, "read", recoded)
    text = as_text(diff(archive.store, run, replace(run, stages=stages), 5))
    assert "- The code of repair changed." in text
    assert re.search(r"repair +same +its code", text)


@pytest.mark.usefixtures("unguarded")
def test_diff_names_changes_that_are_in_no_input_file(triangle):
    edit(triangle / "study.toml", "[inputs]", '[inputs]\ncontingencies = "all"')
    edit(triangle / "study.toml", "latitude = 45.0", "latitude = 46.0")
    (first,), second = store_of(triangle).runs(), run_triangle(triangle)
    changed = as_text(diff(store_of(triangle), first, second, 5)).split("Stages that it reached")[0]
    assert re.findall("^- (.*)", changed, re.MULTILINE) == [
        "The outages to survive were added.",
        "The study's site changed.",
    ]


def test_rank_adds_up_the_current_days_and_lists_the_unchecked_limit(tcr, archive):
    error = archive.first.costs["model_error_cost"] + archive.revised.costs["model_error_cost"]
    ranking, unchecked = tcr("rank", "--study", STUDY).split("no meter has checked")
    unchecked = unchecked.partition("Lines worth listing")[0]
    assert f"line {DIRECT} {words.number(error)} 100%" in ranking
    assert (FAR in unchecked, DIRECT in unchecked) == (True, False)
    assert "no meter has checked" not in tcr("rank", "--study", STUDY, "--to", "2024-10-26")


def test_totals_do_not_depend_on_how_many_days_are_read_at_once(archive, monkeypatch):
    days = selection.select(archive.store, STUDY)
    whole = add_up(days)
    monkeypatch.setattr(selection, "CHUNK_BYTES", 1)
    assert len(list(days.chunks())) == 2
    parts = dict(vars(add_up(days)))
    assert parts.pop("orders") == whole.orders
    for name, rows in parts.items():
        pd.testing.assert_frame_equal(rows.reset_index(drop=True), getattr(whole, name).reset_index(drop=True))


def test_parquet_and_csv_hold_the_current_certificates(tcr, archive, tmp_path, monkeypatch):
    monkeypatch.setattr(selection, "CHUNK_BYTES", 1)
    for file_format in ("parquet", "csv"):
        tcr("export", "--study", STUDY, "--format", file_format, "--out", tmp_path)
    for name, stored in archive.store.read_days(archive.store.days(STUDY)).items():
        pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / f"{name}.parquet"), stored)
        text = pd.read_csv(tmp_path / f"{name}.csv", float_precision="round_trip")
        assert list(text) == list(stored)
        assert list(pd.to_datetime(text["time"], utc=True)) == list(stored["time"])
        for column in stored.select_dtypes("number"):
            np.testing.assert_array_equal(text[column].to_numpy(float), stored[column].to_numpy(float))
    assert set(pd.read_csv(tmp_path / "findings.csv")["run_id"]) == {archive.first.run_id, archive.revised.run_id}
    assert len(list(tmp_path.rglob("*"))) == 2 * len(export.EXPORTS)
    with (tmp_path / "setpoints.csv").open(encoding="utf-8-sig") as file:
        assert {row["unit"] for row in csv.DictReader(file)} == {f"'{CHEAP}", DEAR}


@pytest.mark.parametrize(
    ("name", "written"),
    [("@SUM(1)", "'@SUM(1)"), ("-1+1", "'-1+1"), (" =1", "' =1"), ("\tx", "'\tx"), ("'a", "''a"), ("-7", "-7")],
)
def test_csv_text_never_starts_a_formula(name, written):
    assert export._csv_text(name) == written


def test_a_workbook_holds_names_as_text_and_splits_long_tables(tcr, tmp_path, monkeypatch):
    monkeypatch.setattr(export, "SHEET_ROWS", 40)
    tcr("export", "--study", "secure", "--out", tmp_path / "day.xlsx")
    book = openpyxl.load_workbook(tmp_path / "day.xlsx")
    cells = [cell for sheet in book for row in sheet.iter_rows() for cell in row]
    assert not [cell for cell in cells if cell.data_type == "f"]
    assert {CHEAP, DEAR, DIRECT, NEAR} <= {cell.value for cell in cells}
    assert (book["setpoints"].max_row, book["setpoints 2"].max_row) == (41, 9)
    assert book["decisions"]["A2"].value == pd.Timestamp("2024-10-25 22:00")


def test_export_replaces_neither_an_input_nor_the_store(tcr, archive, tmp_path):
    original = (archive.folder / "measurements.csv").read_bytes()
    (tmp_path / "ratings.csv").write_bytes(original)
    assert "an input of a run" in tcr("export", "--study", STUDY, "--format", "csv", "--out", tmp_path, code=2)
    assert (tmp_path / "ratings.csv").read_bytes() == original
    assert "store's own files" in tcr("export", "--study", STUDY, "--out", archive.store.root / "runs", code=2)


@pytest.mark.usefixtures("unguarded")
def test_a_run_whose_margins_were_widened_verifies(tcr, archive, tmp_path):
    folder = shutil.copytree(archive.folder, tmp_path / "archive")
    edit(folder / "study.toml", "feedback = false", "")
    widened = run_triangle(folder, archive.second.dates[0])
    assert any(warning.startswith("Margins are widened") for warning in widened.warnings)
    assert "Certified intervals: 25." in tcr("verify", "--run", widened.run_id, store=folder / "store")


def test_names_cannot_steer_the_terminal():
    name = "a\x1b[2J\nb\u202e"
    text = as_text([Paragraph(name), Table(("Unit", "MW"), (False, True), ((name, "1"), ("北", "22")))])
    assert text.splitlines() == [
        r"a\x1b[2J\nb\u202e",
        "",
        f"Unit{' ' * 15}MW",
        r"a\x1b[2J\nb\u202e   1",
        f"北{' ' * 17}22",
    ]


def test_reading_loads_neither_prefect_nor_great_expectations(archive, tmp_path):
    script = """
import sys
from tcr_flows.cli import main
for command in ("show", "export", "runs", "diff", "rank --switching-days 0"):
    try:
        main([*command.split(), "--store", sys.argv[1], "--study", sys.argv[2]])
    except SystemExit as stop:
        assert stop.code == 0, command
assert not {"prefect", "great_expectations", "matplotlib", "scipy", "highspy"} & set(sys.modules)
"""
    command = [sys.executable, "-c", script, str(archive.store.root), STUDY]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["tcr-export"]


@pytest.mark.usefixtures("unguarded")
def test_an_ac_flow_that_diverged_is_not_named_as_a_line(tcr, triangle):
    edit(triangle / "study.toml", "[inputs]", 'physics = "ac"\n[inputs]')
    edit(triangle / "units.csv", ",200,", ",9000,")
    edit_table(triangle / "loads.csv", "p_mw", 5, 5000)
    run_triangle(triangle, DAYS[0])
    day, hour, ranking = (
        tcr(*command, store=triangle / "store") for command in (["show"], ["show", "--hour", 5], ["rank"])
    )
    assert "does not converge in 1 hour (2026-07-11 05:00)" in day
    assert "The AC power flow on these setpoints diverged" in hour
    assert not re.search("line diverged|ac_flow", day + hour + ranking)


@pytest.mark.usefixtures("unguarded")
def test_show_says_that_a_day_is_partial_and_why_its_hours_are_not_certified(tcr, triangle):
    candidates = pd.read_csv(triangle / "candidates.csv")
    candidates[:18].to_csv(triangle / "candidates.csv", index=False)
    # Two lines that meet at bus 3 read far from the model in the last hours.
    readings = pd.read_csv(triangle / "measurements.csv")
    times = readings["time"][200:240]
    load_mw = np.linspace(90, 130, len(times))
    true_mw = {"injection_mw": (load_mw, 0 * load_mw, -load_mw), "flow_mw": np.outer([1, 2, 1], load_mw / 3)}
    true_mw["flow_mw"][1:, -3:] += 25
    true_mw["flow_mw"] += np.random.default_rng(0).normal(0, 0.3, (3, len(times)))
    grid = [
        pd.DataFrame({"time": times, "kind": kind, "id": number, "value": value})
        for kind, values in true_mw.items()
        for number, value in enumerate(values, 1)
    ]
    pd.concat([readings, *grid]).to_csv(triangle / "measurements.csv", index=False)
    run_triangle(triangle, DAYS[0])
    for when in ([], ["--hour", 5]):
        text = tcr("show", *when, store=triangle / "store")
        assert "held only 9 of 24 hours of this day" in text
        assert "The last readings contradict the calibrated model" in text


@pytest.mark.usefixtures("unguarded")
def test_load_that_is_cut_off_is_said_to_have_no_supply(tcr, triangle):
    edit(triangle / "grid.m", "];\nmpc.gen", "4 1 40 0 0 0 1 1 0 230 1 1.1 0.9;\n];\nmpc.gen")
    loads = pd.read_csv(triangle / "loads.csv")
    pd.concat([loads, loads.assign(bus=4, p_mw=40)]).to_csv(triangle / "loads.csv", index=False)
    run_triangle(triangle, DAYS[0])
    for when in ([], ["--hour", 5]):
        assert "40.0 MW of load in the island of bus 4 has no supply" in tcr("show", *when, store=triangle / "store")
