"""An ordinary file gives the same study as a clean one."""

import io
import re

import pandas as pd
import pytest

from tests.io.study.samples import CANDIDATES, LOADS, MEASUREMENTS, TABLES, assert_same, frame, load, noted, refusal


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    return load(tmp_path_factory.mktemp("clean"))


def typed(text):
    table = frame(text)
    return table.assign(time=pd.to_datetime(table["time"])) if "time" in table else table


def saved(save, **options):
    stream = io.BytesIO()
    save(stream, **options)
    return stream.getvalue()


def german(text):
    text = text.replace(",", ";").replace(".", ",").replace("1500,5", "1.500,5").replace("1200", "1.200")
    return re.sub(r"2026-06-(\d\d)", r"\1.06.2026", text).replace("\n", "\r\n").encode("cp1252")


def rearranged(text):
    header, *rows = (",".join(line.split(",")[::-1]) for line in text.splitlines())
    return "\n".join([header, *rows[::-1]])


def sloppy(text):
    header, rows = text.split("\n", 1)
    return f"Export\n\n{header.upper().replace('_', ' ')}\n\n{rows.upper().replace(',', ' , ')},,\n"


FORMS = {
    "german": german,
    "utf-16 tabs": lambda text: text.replace(",", "\t").encode("utf-16"),
    "rearranged": rearranged,
    "duplicates": lambda text: text + text.split("\n", 1)[1],
    "padded ids": lambda text: text.replace(",7,", ",007,").replace(",3,", ",3.0,"),
    "extra columns": lambda text: frame(text).assign(Comment="fine").to_csv(),
    "xlsx": lambda text: saved(typed(text).to_excel, index=False, startrow=2),
    "parquet": lambda text: saved(typed(text).to_parquet),
    "parquet of text": lambda text: saved(frame(text).astype(str).to_parquet),
    "parquet with an index": lambda text: saved(typed(text).set_index(text[:4]).to_parquet),
}


def test_the_clean_study(clean):
    assert clean.candidates.to_dict("list") == {
        "time": [pd.Timestamp(f"2026-06-13 0{hour}:00", tz="UTC") for hour in (0, 0, 1, 1)],
        "unit": ["Nord", "Süd", "Nord", "Süd"],
        "p_mw": [100.5, 49.5, 110.25, 40],
        "p_max_mw": [1200, 200, 1200, 180],
    }
    assert clean.loads[["bus", "p_mw", "q_mvar"]].to_numpy().tolist()[:2] == [["3", 100, 20.5], ["7", 50, -2.5]]
    assert clean.measurements[["kind", "id", "value"]].to_numpy().tolist()[:2] == [
        ["flow_mw", "1", -12.5],
        ["voltage_pu", "7", 0.985],
    ]
    assert str(clean.measurements["time"].dtype) == "datetime64[ns, UTC]"
    assert not noted(clean, "warning")


@pytest.mark.parametrize("form", FORMS)
def test_forms(tmp_path, clean, form):
    assert_same(load(tmp_path, **{name: FORMS[form](text) for name, text in TABLES.items()}), clean)


def test_letter_case_spaces_and_titles(tmp_path, clean):
    study = load(tmp_path, candidates=sloppy(CANDIDATES), measurements=sloppy(MEASUREMENTS))
    assert_same(study, clean)
    assert noted(study, "2 rows above the header skipped")
    assert noted(study, "unit 'NORD' is taken as 'Nord'")


def test_wide_tables(tmp_path, clean):
    study = load(
        tmp_path,
        candidates=",Süd,Nord,Nord:p_max_mw,p_max_mw Süd\n"
        "2026-06-13 00:00,49.5,100.5,1200,200\n2026-06-13 01:00,40,110.25,1200,180\n",
        loads="Date,Time,3 (MW),3 (Mvar),7.0,q_mvar_7.0,Remarks\n"
        "2026-06-13,0:00,100,20.5,50,-2.5,ok\n2026-06-13,1:00,105.25,21,45,9,\n",
        measurements="time,flow_mw:1,7 voltage_pu,flow_mw[2]\n"
        "2026-06-12 22:00,-12.5,0.985,\n2026-06-12 23:00,14.25,1.012,\n",
    )
    assert_same(study, clean)
    assert noted(study, "wide form, 2 series")


@pytest.mark.parametrize(
    ("rows", "across"), [(["time", "id"], "kind"), (["time", "kind"], "id"), ("time", ["kind", "id"])]
)
def test_readings_pivoted_by_pandas(tmp_path, clean, rows, across):
    wide = typed(MEASUREMENTS).astype({"id": str}).pivot(index=rows, columns=across, values="value")
    assert_same(load(tmp_path, measurements=saved(wide.to_parquet)), clean)


def test_a_glob_of_overlapping_files_in_several_formats(tmp_path, clean):
    (tmp_path / "days").mkdir()
    frame(LOADS)[:3].to_csv(tmp_path / "days/a.csv", index=False)
    typed(LOADS)[2:].to_parquet(tmp_path / "days/b.parquet")
    (tmp_path / "days/c.csv").write_text("time,bus,p_mw\n")
    (tmp_path / "days/~$d.xlsx").write_text("locked")
    study = load(tmp_path, loads=["days/*"])
    assert_same(study, clean)
    assert noted(study, "1 exact duplicate dropped")


def test_one_workbook_for_all_tables(tmp_path, clean):
    with pd.ExcelWriter(tmp_path / "all.xlsx") as book:
        for name, text in TABLES.items():
            typed(text).to_excel(book, sheet_name=name.title(), index=False)
    assert_same(load(tmp_path, **{name: ["all.xlsx"] for name in TABLES}), clean)


def test_a_row_of_units_must_agree_with_the_names(tmp_path, clean):
    assert_same(load(tmp_path, loads=LOADS.replace("q_mvar\n", "q_mvar\n,-,[MW],Mvar\n")), clean)
    for unit in ("kW", "W"):
        assert f"'{unit}' is not the unit of p_mw" in refusal(tmp_path, loads=LOADS.replace("\n", f"\n,,{unit},\n", 1))


def test_reading_options_for_all_tables_and_for_one(tmp_path, clean):
    study = load(
        tmp_path,
        top='timezone = "Europe/Berlin"',
        bottom='[reading]\ntimezone = "UTC"\n'
        '[reading.measurements]\ndate_order = "mdy"\ntimezone = "Etc/GMT+1"\nstamps = "end"',
        measurements=MEASUREMENTS.replace("2026-06-12", "06/12/2026"),
    )
    assert_same(study, clean)


@pytest.mark.parametrize(("day", "hours"), [("2026-03-29", 23), ("2026-10-25", 25)])
def test_days_with_a_clock_change(tmp_path, day, hours):
    times = pd.date_range(day, periods=hours, freq="h", tz="Europe/Berlin")
    rows = [f"{time:%d.%m.%Y %H:%M},{unit},{10 + i}\n" for unit in ("Süd", "Nord") for i, time in enumerate(times)]
    study = load(tmp_path, top='timezone = "Europe/Berlin"', candidates="time,unit,p_mw\n" + "".join(rows), loads=None)
    south = study.candidates[study.candidates["unit"] == "Süd"]
    assert list(south["time"]) == list(times)
    assert list(south["p_mw"]) == list(range(10, 10 + hours))
