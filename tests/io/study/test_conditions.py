"""Columns that say when or whether a row holds, and other ways in which exports differ from a plain table."""

import pytest

from tests.io.study.samples import LINES, LOADS, UNITS, WEATHER, frame, load, refusal


def with_columns(text, **columns):
    return frame(text).assign(**columns).to_csv(index=False)


@pytest.mark.parametrize(
    ("table", "text", "words"),
    [
        ("lines", with_columns(LINES, start="2026-01-01", end="2026-02-01"), "column 'start': it says when"),
        ("lines", with_columns(LINES, Season="Winter"), "column 'Season': it says when"),
        ("units", with_columns(UNITS, ValidTo="31.12.2025"), "column 'ValidTo': it says when"),
        ("units", with_columns(UNITS, in_service=["yes", "no"]), "row 3, column 'in_service'"),
        ("units", with_columns(UNITS, retired=[0, 1]), "row 3, column 'retired'"),
        ("loads", with_columns(LOADS, docStatus=["Active", "Withdrawn"] * 2), "row 3, column 'docStatus'"),
        ("loads", LOADS.replace("2026", "2999"), "outside the years 1900 to 2200"),
    ],
)
def test_a_row_that_does_not_always_hold_is_refused(tmp_path, table, text, words):
    assert words in refusal(tmp_path, weather=WEATHER, **{table: text})


def test_columns_that_limit_nothing_are_let_through(tmp_path):
    study = load(tmp_path, units=with_columns(UNITS, in_service="yes", season="all", built="1998-05-01"))
    assert any("'built' is not read" in warning for warning in study.warnings)


@pytest.mark.parametrize(("header", "cells"), [("docstatus", ("A09", "A05")), ("cancelled", ("true", "false"))])
def test_a_cancelled_outage_opens_nothing(tmp_path, header, cells):
    study = load(tmp_path, switching=f"line,start,{header}\n1,2026-06-01,{cells[0]}\n2,2026-06-01,{cells[1]}\n")
    assert list(study.switching["line"]) == ["2"]


@pytest.mark.parametrize("end", ["2999-12-31", "31.12.2999 23:59", "Dec 31, 3000", "99991231", "401768"])
def test_an_end_in_a_far_year_is_none(tmp_path, end):
    study = load(tmp_path, switching=f'line,start,end\n1,2026-06-01 08:00,"{end}"\n')
    assert study.switching["end"].isna().all()


def test_a_wide_table_may_say_when_it_was_issued(tmp_path):
    rows = [f"2026-06-13 0{hour}:00,2026-06-13 0{hour + 1}:00,12.06.2026 09:30,100,(6.0)" for hour in (0, 1)]
    study = load(tmp_path, loads="\n".join(["Interval Start,Interval End,Made,3,7", *rows]))
    assert list(study.loads["p_mw"]) == [100, -6, 100, -6]


def test_a_minus_may_follow_its_number(tmp_path):
    assert load(tmp_path, loads=LOADS.replace("-2.5", "2.5-")).loads["q_mvar"][1] == -2.5


def test_a_table_of_no_shifters_or_links_means_none(tmp_path):
    study = load(tmp_path, shifters="line,cost\n", links="link,cost\n")
    assert study.shifters.empty
    assert study.links.empty
