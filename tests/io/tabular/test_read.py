import gzip
import zipfile

import openpyxl
import pandas as pd
import pytest

from tcr.errors import InputError
from tcr.io.tabular import limits
from tcr.io.tabular.options import ReadOptions
from tcr.io.tabular.read import read_table

TEXT = "unit,p_mw\nSüd,1\nNord,2\n"
NAMES = ["unit", "p_mw"]


def read(tmp_path, content, **options):
    path = tmp_path / "table.dat"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return read_table(path, NAMES, ReadOptions(**options))


def cells(table):
    return {column: list(table.texts(column)) for column in table.frame}


def workbook(tmp_path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        page = book.create_sheet(title)
        for row in rows:
            page.append(row)
    book.save(tmp_path / "book.xlsx")
    return tmp_path / "book.xlsx"


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "latin-1"]
)
def test_encodings(tmp_path, encoding):
    assert cells(read(tmp_path, TEXT.encode(encoding))) == {"unit": ["Süd", "Nord"], "p_mw": ["1", "2"]}


@pytest.mark.parametrize(("name", "encoding"), [("Łódź", "cp1250"), ("東京", "shift_jis"), ("Юг", "koi8_r")])
def test_a_stated_encoding_is_used(tmp_path, name, encoding):
    table = read(tmp_path, TEXT.replace("Süd", name).encode(encoding), encoding=encoding)
    assert table.texts("unit")[0] == name


def test_a_guessed_code_page_is_noted(tmp_path):
    table = read(tmp_path, TEXT.replace("Süd", "Северная электростанция номер один").encode("cp1251"))
    assert table.texts("unit")[0] == "Северная электростанция номер один"
    assert "not UTF-8" in table.notes[0]


@pytest.mark.parametrize(
    ("text", "rows"),
    [
        (TEXT.replace(",", ";"), [2, 3]),
        (TEXT.replace(",", "\t"), [2, 3]),
        (TEXT.replace(",", "|"), [2, 3]),
        (TEXT.replace("\n", "\r\n"), [2, 3]),
        (TEXT.replace("\n", "\r"), [2, 3]),
        (TEXT.replace("\n", ",,\n"), [2, 3]),
        (TEXT.replace(",", " , "), [2, 3]),
        (TEXT.rstrip(), [2, 3]),
        ('"unit", "p_mw"\n"Süd", "1"\n"Nord", "2"\n', [2, 3]),
        ("sep=;\n" + TEXT.replace(",", ";"), [3, 4]),
        ('Plan for "June, 2026; draft\nUnit:,MW\n\n' + TEXT, [5, 6]),
        ("unit,p_mw\n\nSüd,1\n,\n  \nNord,2\n\n", [3, 6]),
        ("unit,p_mw\nSüd,1\n# checked\nNord,2\n", [2, 4]),
        ("unit,p_mw\nSüd,1\nunit,p_mw\nNord,2\n", [2, 4]),
        ('unit,p_mw\n"Süd\n",1\nNord,2\n', [2, 4]),
        (TEXT.replace("ü", "u\u0308"), [2, 3]),
    ],
)
def test_forms_of_text_give_the_same_cells_and_their_own_row_numbers(tmp_path, text, rows):
    table = read(tmp_path, text)
    assert cells(table) == {"unit": ["Süd", "Nord"], "p_mw": ["1", "2"]}
    assert list(table.rows) == rows


def test_ids_stay_text(tmp_path):
    assert cells(read(tmp_path, "unit,p_mw\n007,1\nNA,2\n1e3,3\n"))["unit"] == ["007", "NA", "1e3"]


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("", "holds no table"),
        ("unit,p_mw\nA,1\nB,2,5\n", "row 3: the row has more cells"),
        ('unit,p_mw\nA,1\n"B,2\nC,3\n', "row 3: a quote opens here"),
        ('unit,p_mw\nA,1\nB,"2\nC,3', "row 3: a quote opens here"),
        ("unit,p_mw,q\nA,100,5\nB,10", "row 3: the file seems cut off"),
        ("unit,p_mw\nA,1\nunit,p_mw,q_mvar\nB,2,3\n", "row 3: the row has more cells"),
        ("unit,p_mw,p_mw\nA,1,2\n", "several columns are named 'p_mw'"),
        (b"unit,p_mw\nA,1\n\0\0\0\0", "binary or damaged"),
        ("unit,p_mw\nSüd,1\nMühle,2\n".encode() + b"\xe9,3\n", "line 4: the text is not valid utf-8"),
        (gzip.compress(TEXT.encode(), mtime=0), "gzip"),
        (b"\xd0\xcf\x11\xe0 and so on", "old .xls"),
        (b"PK\x03\x04 and so on", "not a readable xlsx"),
        (b"PAR1 and so on", "Parquet file is damaged"),
    ],
)
def test_refusals(tmp_path, content, words):
    with pytest.raises(InputError, match=words):
        read(tmp_path, content)


def test_a_workbook_with_a_title_and_a_margin(tmp_path):
    path = workbook(tmp_path, Plan=[["June"], [], [None, "unit", "p_mw"], [None, 7.0, 1.5], [], [None, " 007 ", 2]])
    table = read_table(path, NAMES)
    assert cells(table) == {"unit": ["7", "007"], "p_mw": ["1.5", "2"]}
    assert list(table.rows) == [4, 6]


def test_the_sheet_is_the_stated_one_or_the_named_one_or_the_only_one_that_fits(tmp_path):
    path = workbook(tmp_path, Cover=[["Hello"]], Old=[NAMES, ["A", 1]], Units=[NAMES, ["B", 2]])
    assert cells(read_table(path, NAMES, ReadOptions(sheet="old"), "units"))["unit"] == ["A"]
    assert cells(read_table(path, NAMES, name="units"))["unit"] == ["B"]
    with pytest.raises(InputError, match="any of the sheets 'Old', 'Units'"):
        read_table(path, NAMES)
    with pytest.raises(InputError, match="Did you mean 'Units'"):
        read_table(path, NAMES, ReadOptions(sheet="Unis"))
    assert cells(read_table(workbook(tmp_path, Cover=[["Hello"]], Data=[NAMES, ["C", 3]]), NAMES))["unit"] == ["C"]


def test_a_formula_with_no_result_is_not_taken_for_a_blank(tmp_path):
    with pytest.raises(InputError, match="cell B2: the formula has no saved result"):
        read_table(workbook(tmp_path, Data=[NAMES, ["A", "=1+1"]]), NAMES)


def test_a_formula_gives_its_saved_result(tmp_path):
    saved = tmp_path / "saved.xlsx"
    with zipfile.ZipFile(workbook(tmp_path, Data=[NAMES, ["A", "=1+1"]])) as old, zipfile.ZipFile(saved, "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b"<v></v>", b"<v>2</v>").replace(b"<v />", b"<v>2</v>"))
    assert cells(read_table(saved, NAMES))["p_mw"] == ["2"]


@pytest.mark.parametrize(
    ("limit", "suffix"),
    [
        *(
            (limit, suffix)
            for limit in ("MAX_ROWS", "MAX_COLUMNS", "MAX_CELLS")
            for suffix in ("csv", "parquet", "xlsx")
        ),
        ("MAX_TEXT_BYTES", "csv"),
        ("MAX_WORKBOOK_BYTES", "xlsx"),
    ],
)
def test_limits(tmp_path, monkeypatch, limit, suffix):
    path, frame = tmp_path / f"table.{suffix}", pd.DataFrame({"unit": ["A", "B"], "p_mw": [1, 2]})
    {"csv": frame.to_csv, "parquet": frame.to_parquet, "xlsx": frame.to_excel}[suffix](path, index=False)
    assert len(read_table(path, NAMES).frame) == 2
    monkeypatch.setattr(limits, limit, 1)
    with pytest.raises(InputError, match="more than the limit of 1"):
        read_table(path, NAMES)
