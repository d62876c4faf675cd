from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tcr.errors import InputError
from tcr.io.tabular.delimited import parse_delimited
from tcr.io.tabular.numbers import parse_numbers
from tcr.io.tabular.options import ReadOptions
from tcr.io.tabular.raw import from_frame


def parse(cells, delimiter="\t", **options):
    text = "".join(f'a{delimiter}"{cell}"\n' for cell in ["x", *cells])
    table = parse_delimited(text, "f.csv", ["a", "x"], "")
    return parse_numbers(table, ["x"], ReadOptions(**options))[0]["x"].to_numpy()


@pytest.mark.parametrize(
    ("cells", "delimiter", "expected"),
    [
        (["1.234", "+2", "-.5", "1E3"], ",", [1.234, 2, -0.5, 1000]),
        (["1,5", "1,234", "−2", "1,5e2"], ";", [1.5, 1.234, -2, 150]),
        (["1.5", "1.234"], ";", [1.5, 1.234]),
        (["0,985", "1,012"], "\t", [0.985, 1.012]),
        (["1.234,5", "2.000"], ";", [1234.5, 2000]),
        (["1,234.5", "2,000", "1,000,000"], ",", [1234.5, 2000, 1e6]),
        (["1 234,5", "1\u202f000", "2'000"], ";", [1234.5, 1000, 2000]),
        (["", "NaN", "n/a", "-", "#N/A", "1"], ",", [np.nan] * 5 + [1]),
        (["inf", "-Infinity", "1,5"], ";", [np.inf, -np.inf, 1.5]),
    ],
)
def test_spellings(cells, delimiter, expected):
    np.testing.assert_array_equal(parse(cells, delimiter), expected)


@pytest.mark.parametrize(
    ("cells", "delimiter", "words"),
    [
        (["1,234", "5"], ",", "row 2, column 'x': '1,234' could have a decimal mark or a thousands separator"),
        (["1.234", "5"], ";", "'1.234' could have a decimal mark"),
        (["2,5", "1.234"], ";", "'1.234' could have a decimal mark"),
        (["2,5", "3,5", "4.5"], ";", "row 4, column 'x': '4.5' does not fit the decimal mark ','"),
        (["12 MW"], ",", "'12 MW' is not a number"),
        (["1 2"], ",", "'1 2' is not a number"),
        (["1,23,4"], ";", "is not a number"),
        (["0x10"], ",", "is not a number"),
        (["1_000"], ",", "is not a number"),
        (["#DIV/0!"], ",", "is not a number"),
        (["bad"] * 50, ",", r"and 45 more like it"),
    ],
)
def test_refusals(cells, delimiter, words):
    with pytest.raises(InputError, match=words):
        parse(cells, delimiter)


@pytest.mark.parametrize(("mark", "expected"), [(",", [1.234, 5678]), (".", [1234, 5.678])])
def test_a_stated_decimal_mark_ends_the_doubt(mark, expected):
    assert list(parse(["1,234", "5.678"], ";", decimal=mark)) == expected


def test_columns_share_their_evidence():
    table = parse_delimited("x;y;z\n1,234;2,5;1.500\n", "f.csv", ["x"], "")
    assert parse_numbers(table, ["x", "y", "z"])[0].iloc[0].tolist() == [1.234, 2.5, 1500]


def test_true_numbers_among_text_keep_their_value():
    table = from_frame(pd.DataFrame({"x": [1.234, "2,5", Decimal("0.1"), 7]}), "f")
    assert parse_numbers(table, ["x"])[0]["x"].tolist() == [1.234, 2.5, 0.1, 7]


@pytest.mark.parametrize("cell", [True, pd.Timestamp("2026-05-01")])
def test_a_flag_or_a_date_is_no_number(cell):
    with pytest.raises(InputError, match="is not a number"):
        parse_numbers(from_frame(pd.DataFrame({"x": [cell]}), "f"), ["x"])


@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(st.lists(st.integers(-(10**7), 10**7), min_size=1, max_size=4), st.integers(0, 4), st.booleans(), st.booleans())
def test_a_number_is_read_right_or_refused(digits, places, grouped, german):
    values = [number / 10**places for number in digits]
    cells = [format(value, f"{',' * grouped}.{places}f") for value in values]
    cells = [cell.translate(str.maketrans(",.", ".,")) for cell in cells] if german else cells
    delimiter, mark = (";", ",") if german else (",", ".")
    assert list(parse(cells, delimiter, decimal=mark)) == values
    try:
        outcome = list(parse(cells, delimiter))
    except InputError as error:
        outcome = values if "decimal =" in str(error) else error
    assert outcome == values
