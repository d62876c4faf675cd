"""Ratings out, as a user takes them from a store."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from jsonschema import Draft202012Validator

from tcr.reports.trolie.proposal import Proposal, as_json, remarks
from tests.tasks.triangle import edit, run, tcr, write_triangle

SOURCE = {"provider": "TCR", "last-updated": "2026-07-11T00:00:00+00:00"}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Line 2 follows the weather, of which there are three days ahead. Its true rating is near 80 MW."""
    folder = write_triangle(tmp_path_factory.mktemp("trolie"))
    (folder / "lines.csv").write_text(
        "line,azimuth_deg,emergency_temp_c,emergency_min,max_emergency_mw\n2,90,100,30,300\n"
    )
    run(folder)
    return folder


@pytest.fixture
def validate(shared):
    schema = json.loads((shared / "data/trolie-forecast-proposal.schema.json").read_text())
    checker = Draft202012Validator.FORMAT_CHECKER
    assert not checker.conforms("2026-07-11T00:00Z", "date-time")
    return Draft202012Validator(schema, format_checker=checker).validate


def exported(folder, *options):
    out = folder / "ratings.json"
    assert tcr("export", "--store", folder / "store", "--format", "trolie", "--out", out, *options) == 0
    return json.loads(out.read_text())


def periods(body, line):
    (rating,) = [rating for rating in body["ratings"] if rating["resource-id"] == line]
    table = pd.json_normalize(rating["periods"]).rename(columns={"continuous-operating-limit.mw": "continuous"})
    return table.assign(emergency=[limits[0]["limit"]["mw"] for limits in table["emergency-operating-limits"]])


def test_a_proposal_is_valid(folder, validate):
    validate(exported(folder, "--hours", 80))


def test_the_limits_lie_just_under_the_later_readings_and_fall_back_without_weather(folder, capsys):
    body = exported(folder)
    rated, readings = periods(body, "2"), pd.read_csv(folder / "measurements.csv")["value"].to_numpy()[240:]
    assert len(rated) == 240
    assert body["proposal-header"]["begins"] == rated["period-start"][0] == "2026-07-11T00:00:00+00:00"
    assert body["proposal-header"]["default-emergency-durations"] == [{"name": "emergency", "duration-minutes": 30}]
    assert (rated["continuous"][:72] > readings + 0.6).mean() < 0.05
    assert (rated["continuous"][:72] / readings).mean() > 0.9
    assert (rated["emergency"][:72] > 1.1 * rated["continuous"][:72]).all()

    assert rated["current-source"].tolist() == ["Calculated"] * 72 + ["Estimated"] * 168
    assert rated["continuous"][72:].nunique() == 1
    assert "168 hours have no weather" in "".join(capsys.readouterr())
    assert rated["continuous"][72] <= 100
    assert set(periods(body, "1")["current-source"]) == {"Estimated"}


def test_a_proposal_starts_at_any_open_hour_in_the_unit_and_for_the_lines_asked(folder, validate):
    whole = periods(exported(folder), "2")
    body = exported(folder, "--from", "2026-07-11T14:00", "--unit", "amps", "--listed")
    validate(body)
    (rating,) = body["ratings"]
    assert body["proposal-header"]["begins"] == rating["periods"][0]["period-start"] == "2026-07-11T14:00:00+00:00"
    assert body["proposal-header"]["power-system-resources"] == [{"resource-id": "2"}]
    assert len(rating["periods"]) == 240
    # 1 MVA at 230 kV is 2.51 A.
    amps = [period["continuous-operating-limit"]["amps"] for period in rating["periods"][:10]]
    assert amps == pytest.approx(2.5102 * whole["continuous"][14:24], abs=0.05)

    chosen = exported(folder, "--line", "3", "--line", "1", "--unit", "MVA", "--hours", 1)["ratings"]
    assert [(each["resource-id"], each["periods"][0]["continuous-operating-limit"]) for each in chosen] == [
        ("1", {"mva": 200}),
        ("3", {"mva": 200}),
    ]


def test_ratings_need_no_candidates(folder, tmp_path):
    alone = write_triangle(tmp_path)
    (alone / "lines.csv").write_bytes((folder / "lines.csv").read_bytes())
    pd.read_csv(alone / "measurements.csv")[:240].to_csv(alone / "measurements.csv", index=False)
    edit(alone / "study.toml", 'units = "units.csv"\ncandidates = "candidates.csv"\nloads = "loads.csv"\n', "")
    run(alone)
    assert exported(alone)["ratings"] == exported(folder)["ratings"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--hours", 241], "240"),
        (["--provider", "my tso"], "capital letters"),
        (["--from", "2026-07-01"], "seen readings"),
        (["--from", "2026-07-11T14:30"], "whole hour"),
        (["--unit", "kw"], "mw, mva, amps"),
        (["--line", "22"], "rates no line '22'"),
        (["--out", "ratings.csv"], ".json"),
    ],
)
def test_a_bad_request_is_refused(folder, tmp_path, monkeypatch, capsys, options, message):
    monkeypatch.chdir(tmp_path)
    assert tcr("export", "--store", folder / "store", "--format", "trolie", "--out", "ratings.json", *options) == 2
    assert message in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_odd_limits_ids_and_a_clock_change_stay_valid(validate):
    times = pd.date_range("2026-10-25 01:00", periods=3, freq="h", tz="Europe/Berlin")
    limit = np.tile([0.0, 99.999, 25_000.0], (3, 1))
    limits = Proposal(times, pd.Index(['a "b" \\', "Ü  1 ", "=1"]), limit, limit, np.zeros((3, 3), bool), "mw", 15)
    body = json.loads("".join(as_json(limits, SOURCE)))
    validate(body)
    validate(json.loads("".join(as_json(replace(limits, unit="mva"), SOURCE))))
    assert [periods(body, line)["continuous"][0] for line in limits.lines] == [1, 99.99, 10_000]
    assert periods(body, "=1")["period-end"].str[11:].tolist() == ["02:00:00+02:00", "02:00:00+01:00", "03:00:00+01:00"]
    assert any(remark.startswith("warning") and 'a "b"' in remark for remark in remarks(limits))
