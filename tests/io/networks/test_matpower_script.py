import numpy as np
import pandas as pd
import pytest

from tcr.io.networks.matpower import arithmetic
from tcr.io.networks.matpower.script import parse_case
from tests.io.networks.cases import branch, bus, case, gen, noted, read, refusal

PLAIN = case(branches=[branch(1, 2, r=0.01), branch(1, 2, x=0.25)], gencost=["2 0 0 2 20 0"])
RESAVED = {
    "comments": PLAIN.replace(";\n", "; % it's [not] data; 1 2 3 = 4 ...\n"),
    "octave comments": PLAIN.replace(";\n", "; # note\n"),
    "block comment": PLAIN + "%{\nmpc.baseMVA = 1;\n %{\n %}\nmpc.bus = [];\n%}\n",
    "row commented out": PLAIN.replace("mpc.branch = [\n", f"mpc.branch = [\n%{branch(2, 1)};\n"),
    "continuation": PLAIN.replace(" -360", " ... more\n -360"),
    "commas": PLAIN.replace(branch(1, 2, x=0.25), branch(1, 2, x=0.25).replace(" ", ",") + ","),
    "no semicolons": PLAIN.replace(";", ""),
    "one line a table": PLAIN.replace("[\n", "[").replace("0;\n", "0;").replace("9;\n", "9;"),
    "spellings": PLAIN.replace("0.25", "+.25").replace("0.01", "1D-2").replace("200", "2.e2"),
    "arithmetic in a cell": PLAIN.replace("0.25", "1/sqrt(16)"),
    "cell arrays": PLAIN + "mpc.bus_name = {\n'A %] }; = 1';\n'O''Hare ...';\n\"B\"};\n",
    "another name": PLAIN.replace("mpc", "grid"),
    "script": PLAIN.partition("\n")[2],
    "version 1": "function [baseMVA, bus, gen, branch, areas, gencost] = old\n"
    + PLAIN.split("\n", 2)[2].replace("mpc.", ""),
    "closing words": PLAIN + "return;\nend\n",
    "windows": PLAIN.replace("\n", "\r\n").encode("utf-8-sig"),
    "utf-16": PLAIN.encode("utf-16"),
    "code page": (PLAIN + "% Besançon\n").encode("cp1252"),
    "mixed encodings": (PLAIN + "% Besançon ").encode() + b"\xff\n",
    "no-break spaces": PLAIN.replace(" ", "\xa0"),
}
CONVERSION = """
[PQ, PV, REF, NONE, BUS_I, BUS_TYPE, PD, QD, GS, BS, BUS_AREA, VM, ...
    VA, BASE_KV] = idx_bus;
[F_BUS, T_BUS, BR_R, BR_X] = idx_brch;
volts = mpc.bus(1, BASE_KV) * 1e3;
watts = mpc.baseMVA * 1e6;
mpc.branch(:, [BR_R BR_X]) = mpc.branch(:, [BR_R BR_X]) / (volts^2 / watts);
mpc.bus(:, [PD, QD]) = mpc.bus(:, [PD, QD]) / 1e3;
"""


@pytest.mark.parametrize("form", RESAVED)
def test_every_spelling_of_a_case_reads_alike(tmp_path, form):
    plain, other = read(tmp_path, PLAIN), read(tmp_path, RESAVED[form])
    assert other.base_mva == 100
    for table in ("buses", "lines", "units"):
        pd.testing.assert_frame_equal(getattr(other, table), getattr(plain, table))


def test_conversions_from_ohms_and_kilowatts_are_applied(tmp_path):
    buses = [bus(1, 3, kv=20), bus(2, mw=100, mvar=60, kv=20)]
    network = read(tmp_path, case(buses, None, [branch(1, 2, r=1, x=2)], CONVERSION))
    assert list(network.lines.loc["1", ["r_pu", "x_pu"]]) == pytest.approx([0.25, 0.5])
    assert list(network.buses.loc["2", ["load_mw", "load_mvar"]]) == pytest.approx([0.1, 0.06])
    assert noted(network, "applied to: branch, bus")


def test_a_power_factor_conversion_is_applied_in_order(tmp_path):
    tail = "define_constants; pf = 0.8;\nmpc.bus(:, QD) = mpc.bus(:, PD) * sin(acos(pf));\n"
    network = read(tmp_path, case(tail=tail + "mpc.bus(:, PD) = mpc.bus(:, PD) * pf;"))
    assert list(network.buses.loc["2", ["load_mw", "load_mvar"]]) == pytest.approx([80, 60])


@pytest.mark.parametrize(
    ("expression", "value"),
    [
        ("-2^2", [[-4]]),
        ("2^-1", [[0.5]]),
        ("2^3^2", [[64]]),
        ("8/4/2 - 3 - 1", [[-3]]),
        ("1 + 2 * 3", [[7]]),
        ("6./[2 3]", [[3, 2]]),
        ("[1 -2 -Inf]", [[1, -2, -np.inf]]),
        ("a(end, 2:end)", [[5, 6]]),
        ("a(:, [3 1]) .* a(:, 1:2)", [[3, 2], [24, 20]]),
        ("a(a(:, 1) > 1, 2)", [[5]]),
        ("a(find(~isinf(a(:, 1)) & a(:, 2) <= 2), 3)", [[3]]),
        ("1 + 1 == 2 || 0 && 0", [[1]]),
        ("true + true - ~0", [[1]]),
        ("[ANGMIN PF RAMP_10 MU_PMAX COST]", [[12, 14, 18, 22, 5]]),
    ],
)
def test_arithmetic_follows_matlab(expression, value):
    fields = parse_case(f"define_constants\na = [1 2 3; 4 5 6];\nmpc.x = {expression};", "grid.m")
    assert fields.numbers["x"].tolist() == value


@pytest.mark.parametrize(
    ("block", "value"),
    [
        ("if 0, mpc.x = 2; end", 1),
        ("on = -1;\nif on\n mpc.x = 2;\nend", 2),
        ("if (mpc.x == 2), mpc.x = 3; elseif mpc.x ~= 2, mpc.x = 4; else, mpc.x = 5; end", 4),
        ("if false\n mpc.x = 2;\nelse\n if true, mpc.x = 6; endif\nend", 6),
        ("if 1, mpc.x = 7; elseif unknown(1), system('x'); else mpc.x = 8; end", 7),
        ("if 0\n for k = 1:3\n if k, b(end).end = 'end'; else, end\n end\n c{end} = b';\nend\nmpc.x = 9;", 9),
        ("if [1 0], mpc.x = 2; end; if [], mpc.x = 3; end", 1),
        ("if 1, return; end\nmpc.x = 2;", 1),
    ],
)
def test_an_if_applies_the_branch_that_holds_and_skips_the_others_unread(block, value):
    assert parse_case(f"mpc.x = 1;\n{block}\n", "grid.m").numbers["x"].item() == value


def test_a_switched_on_block_can_pick_its_rows(tmp_path):
    tail = "fixed = 1;\nif fixed\ndefine_constants;\nk = find(isinf(mpc.gen(:, PMAX)) & ...\n mpc.gen(:, PG) > 0);\n"
    tail += "mpc.gen(k, PMAX) = mpc.gen(k, PG);\nend"
    network = read(tmp_path, case(gens=[gen(1, 70, high="Inf"), gen(1, 30)], tail=tail))
    assert list(network.units["p_max_mw"]) == [70, 200]


def test_assigning_to_a_copy_leaves_the_original():
    fields = parse_case("mpc.x = [1 2]; b = mpc.x; b(1, 1) = 9; mpc.y = b;", "grid.m")
    assert (fields.numbers["x"].tolist(), fields.numbers["y"].tolist()) == ([[1, 2]], [[9, 2]])


@pytest.mark.parametrize(
    "tail",
    [
        "mpc = scale_load(2, mpc);",
        "mpc = 1;",
        "if 0, mpc.baseMVA = 1;",
        "if 1, mpc.baseMVA = 1;",
        "if 1, disp(1); end",
        "if nargin < 1, mpc.baseMVA = 1; end",
        "if NaN, end",
        "if 1, else, else, end",
        "else",
        "if 1, " * 100,
        "for k = 1:2, mpc.bus(k, 3) = 0; end",
        "mpc.branch(1, :) = [];",
        "mpc.branch(3, 1) = 1;",
        "mpc.bus(:, PD) = 0;",
        "mpc.bus = mpc.bus';",
        "mpc.bus = mpc.bus * mpc.bus;",
        "mpc.bus = [mpc.bus; 1];",
        "mpc.x = [1 - 2];",
        "mpc.x = [1_0];",
        "mpc.x = [1,,2];",
        "mpc.x = [0,5 0,25];",
        "mpc.x = [1 2",
        "mpc.x = " + "(" * 500,
        "return; mpc.baseMVA = 1;",
    ],
    ids=lambda tail: tail[:40],
)
def test_a_statement_that_cannot_be_applied_is_refused_by_line(tmp_path, tail):
    before = RESAVED["continuation"] + "%{\n\n%}\n"
    assert f"line {before.count(chr(10)) + 1}:" in refusal(tmp_path, before + tail)


def test_nothing_is_run(tmp_path):
    assert "never run" in refusal(tmp_path, case(tail=f"system('touch {tmp_path}/ran');"))
    assert not (tmp_path / "ran").exists()


def test_a_short_row_is_named(tmp_path):
    text = case([bus(1, 3), bus(2)[:-4], bus(3)])
    assert "line 6: this row has 12 numbers where others have 13" in refusal(tmp_path, text)


def test_too_long_a_matrix_is_refused_unread(tmp_path):
    assert "limit of 1,000,000 rows" in refusal(tmp_path, case(tail="mpc.x = [" + "1;" * 2_000_001 + "]"))


def test_endless_arithmetic_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(arithmetic, "MAX_NUMBERS", 10_000)
    tail = "k = [" + "1 " * 200 + "]; a = mpc.bus(k, k);"
    assert "more arithmetic" in refusal(tmp_path, case(tail=tail))
