"""The example in docs/own-data.md, taken from the page as written."""

import re
from pathlib import Path

import tcr

GUIDE = (Path(__file__).resolve().parents[3] / "docs" / "own-data.md").read_text(encoding="utf-8")
QUOTED_NOTES = re.findall(r"^```text\n(.*?)^```", GUIDE, re.M | re.S)


def load(folder, more_inputs=""):
    assert more_inputs in GUIDE
    for name, content in re.findall(r"^`([\w.]+)`\n\n```\w+\n(.*?)^```", GUIDE, re.M | re.S):
        (folder / name).write_text(content + more_inputs * (name == "study.toml"), encoding="utf-8")
    return tcr.load_study(folder / "study.toml")


def test_the_guides_history_is_read_as_it_says(tmp_path):
    study = load(tmp_path, 'measurements = "history.csv"\ntags = "tags.csv"')
    assert set(QUOTED_NOTES[1].splitlines()) <= set(study.notes)


def test_the_guides_files_give_the_guides_result(tmp_path):
    study = load(tmp_path)
    assert set(QUOTED_NOTES[0].splitlines()) <= set(study.notes)

    certificates = tcr.repair_dispatch(study)
    p_mw = certificates.setpoints.set_index(["time", "unit"])["p_mw"].round(6)
    rows = [
        f"| {hour.time.tz_convert(study.timezone):%H:%M} | {hour.status} "
        f"| {p_mw[hour.time, 'Hydro']:g} | {p_mw[hour.time, 'Gas']:g} | {hour.cost:g} |"
        for hour in certificates.decisions.itertuples()
    ]
    assert rows == re.findall(r"^\| \d\d:\d\d .*", GUIDE, re.M)
    assert certificates.constraints[["id", "evidence"]].to_numpy().tolist() == [["2", "unverified"]]
