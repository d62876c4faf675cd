"""The example in docs/own-data.md, taken from the page as written."""

import re
from pathlib import Path

import tcr

GUIDE = (Path(__file__).resolve().parents[3] / "docs" / "own-data.md").read_text(encoding="utf-8")


def test_the_guides_files_give_the_guides_result(tmp_path):
    for name, content in re.findall(r"^`([\w.]+)`\n\n```\w+\n(.*?)^```", GUIDE, re.M | re.S):
        (tmp_path / name).write_text(content, encoding="utf-8")
    study = tcr.load_study(tmp_path / "study.toml")
    (quoted_notes,) = re.findall(r"^```text\n(.*?)^```", GUIDE, re.M | re.S)
    assert set(quoted_notes.splitlines()) <= set(study.notes)

    certificates = tcr.repair_dispatch(study)
    p_mw = certificates.setpoints.set_index(["time", "unit"])["p_mw"].round(6)
    rows = [
        f"| {hour.time.tz_convert(study.timezone):%H:%M} | {hour.status} "
        f"| {p_mw[hour.time, 'Hydro']:g} | {p_mw[hour.time, 'Gas']:g} | {hour.cost:g} |"
        for hour in certificates.decisions.itertuples()
    ]
    assert rows == re.findall(r"^\| \d\d:\d\d .*", GUIDE, re.M)
    assert certificates.constraints[["id", "evidence"]].to_numpy().tolist() == [["2", "unverified"]]
