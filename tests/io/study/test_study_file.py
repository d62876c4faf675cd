import subprocess
import sys

import pytest

from tcr.errors import InputError
from tcr.io.study.study_file import read_study_file
from tcr.io.tabular import limits
from tests.io.study.samples import write_study


def test_defaults_and_paths(tmp_path, monkeypatch):
    write_study(tmp_path)
    monkeypatch.chdir(tmp_path.parent)
    study = read_study_file(tmp_path.name)
    assert (study.name, study.model, study.physics, study.timezone) == (tmp_path.name, "dc", "linear", "UTC")
    assert study.inputs.candidates == (tmp_path / "candidates.csv",)
    assert (study.inputs.weather, study.site, study.forecast) == ((), None, None)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_typed_on_windows(tmp_path, encoding):
    folder = tmp_path / "plan [1]"
    (folder / "data").mkdir(parents=True)
    (folder / "data/a.csv").touch()
    top = 'Name = "Süd"\nmodel = "DC"\ntimezone = "europe/berlin"'
    path = write_study(folder, top, "loads = 'data\\*.csv'\n[Settings]\nRISK = 0.05", loads=None)
    path.write_bytes(path.read_text("utf-8").replace("\n", "\r\n").encode(encoding))
    study = read_study_file(path)
    assert (study.name, study.model, study.timezone, study.settings.risk) == ("Süd", "dc", "Europe/Berlin", 0.05)
    assert study.inputs.loads == (folder / "data/a.csv",)


@pytest.mark.parametrize(
    ("top", "bottom", "words"),
    [
        ("", "[settings]\nrsik = 0.1", "key settings.rsik: there is no such key. Did you mean 'risk'?"),
        ("", "[setings]\nrisk = 0.1", "Did you mean 'settings'?"),
        ("risk = 0.1", "", "Move it under [settings]."),
        ("", 'timezone = "UTC"', "Move it to the top"),
        ("", "[settings]\nrisk = 2", "key settings.risk: '2' is not allowed. It must be less than or equal to 0.5."),
        ("", "[settings]\nfdr = nan", "key settings.fdr"),
        ("", "[settings]\nhistory_days = true", "key settings.history_days"),
        ("", '[settings]\nmethod = "naiv"', "Did you mean 'naive'?"),
        ("", "[settings]\nrisk = 0,1", "not valid TOML"),
        ("", "[site]\nlatitude = 3", "key site.longitude: it is missing. Add it under [site]."),
        ("", '[weather]\nwind_units = "mph"', "Did you mean 'wind_unit'?"),
        ("", '[reading.loads]\nencoding = "hex"', "Name a text encoding"),
        ('timezone = "Europe/Berln"', "", "Did you mean 'Europe/Berlin'?"),
        ('timezone = "UTC+1"', "", "'Etc/GMT-1'"),
        ('model = "dc"\nModel = "dc"', "", "it is given twice"),
        ("", 'lines = "unit.csv"', "key inputs.lines: no file matches 'unit.csv'. Did you mean 'units.csv'?"),
        ("", 'lines = "*.xlsx"', "no file matches '*.xlsx'"),
        ("", 'lines = "."', "That is a folder"),
        ("", 'lines = ""', "no file matches ''"),
        ("", "lines = 3", "Give a path in quotes"),
    ],
)
def test_refusals(tmp_path, top, bottom, words):
    with pytest.raises(InputError, match=r"study\.toml") as caught:
        read_study_file(write_study(tmp_path, top, bottom))
    assert words in str(caught.value)


def test_a_missing_study_file(tmp_path):
    with pytest.raises(InputError, match="there is no such file"):
        read_study_file(tmp_path / "study.toml")


def test_a_glob_has_a_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_FILES", 2)
    with pytest.raises(InputError, match="files are more than the limit"):
        read_study_file(write_study(tmp_path, loads=["*.csv"]))


def test_reading_it_needs_no_pandas():
    code = "import sys, tcr.io.study.study_file; sys.exit('pandas' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


@pytest.mark.parametrize(("name", "limit"), [("grid.m", "200,000,000"), ("measurements.csv", "1,000,000,000")])
def test_a_huge_file_is_refused_with_the_study_file_before_any_input_is_read(tmp_path, name, limit):
    path = write_study(tmp_path)
    with (tmp_path / name).open("wb") as sparse:
        sparse.truncate(6 * 10**9)
    with pytest.raises(InputError, match=f"{name}: 6,000,000,000 bytes are more than the limit of {limit}"):
        read_study_file(path)
