"""PSS/E's contingency files, through a study file."""

import pytest

import tcr
from tcr.model.contingency import resolve
from tests.io.networks.psse.cases import branch, gen, lcc, raw

BUSES = """1,'ALDER',230.0,3,1
2,'BIRCH',230.0,2,1
3,'CEDAR',230.0,1,1
4,'DUMMY',230.0,1,1
5,'ELM',115.0,2,2
6,'TERTIARY',13.8,1,2"""
WINDINGS = "3,5,6,'1',1,1,1,0,0,2,'',1\n0,0.1,100,0,0.1,100,0,0.1,100\n1,0,0\n1,0,0\n1,0,0"
GRID = raw(
    bus=BUSES,
    gen="\n".join([gen(1, 150), gen(2), gen(5), gen(3, status=0)]),
    branch="\n".join(branch(*ends) for ends in [(1, 2), (1, 2, 2), (2, 3), (1, 4), (4, 3), (2, 5)]),
    trafo=WINDINGS,
    sections="1,3,'&1',1,4",
    lcc=lcc(10),
)
TRANSFORMER = {f"T-3-5-6-1 {winding}" for winding in "123"}
LINK = {"TwoTerminalDc-POLE 1  ", "LccConverter-1-POLE 1  ", "LccConverter-2-POLE 1  "}


def study_of(folder, con, sub=None, grid=GRID, more=""):
    files = {
        "grid.raw": grid,
        "n1.con": con,
        "units.csv": "unit,cost_up,cost_down\nB1-G1,40,10\nB2-G1,40,10\n",
        "candidates.csv": "time,B1-G1,B2-G1"
        + ",B5-G1" * (grid == GRID)
        + "\n2026-07-01T12:00Z,150,0"
        + ",0" * (grid == GRID),
        "study.toml": f"{more}\n[inputs]\nnetwork = 'grid.raw'\ncontingencies = 'n1.con'\n"
        "units = 'units.csv'\ncandidates = 'candidates.csv'\n",
    } | ({"n1.sub": sub} if sub else {})
    for name, text in files.items():
        (folder / name).write_text(text)
    return tcr.load_study(folder / "study.toml")


def outages(folder, con, sub=None):
    study = study_of(folder, con, sub)
    return {each.name: {*each.lines, *each.units, *each.links} for each in resolve(study.network, study.contingencies)}


def test_a_listed_outage_is_secured(tmp_path):
    grid = raw(branch=f"{branch(1, 2)}\n{branch(1, 2, 2)}")
    study = study_of(tmp_path, "CONTINGENCY 'A'\n OPEN LINE FROM BUS 2 TO BUS 1 CKT 2\nEND\nEND\n", grid=grid)
    assert list(tcr.repair_dispatch(study).decisions["cost"]) == pytest.approx([(150 - 130) * 50], rel=1e-3)


def test_the_notes_say_what_kind_of_file_was_read(tmp_path):
    study = study_of(tmp_path, "CONTINGENCY 'A'\n OPEN LINE FROM BUS 2 TO BUS 1 CKT 2\nEND\nEND\n")
    assert "contingencies: n1.con: PSS/E contingency list" in study.notes


def test_the_statements_in_common_use(tmp_path):
    cases = {
        "'both, of 1/2' / a comment": "open branch from bus 1 to bus 2\nTRIP LINE FROM BUS 2 TO 1 CIRCUIT '2 ' /why",
        "BY_NAME": "DISCONNECT BRANCH FROM BUS 'BIRCH       230.00' TO BUS 'CEDAR 230' CKT 1",
        "SECTIONS": "OPEN BRANCH FROM BUS 3 TO BUS 1 CKT &1",
        "THREE": "OPEN BRANCH FROM BUS 6 TO BUS 3 TO BUS 5 CKT 1",
        "WINDING": "DISCONNECT THREEWINDING AT BUS 5 TO BUS 3 TO BUS 6",
        "UNIT": "REMOVE MACHINE '1 ' FROM BUS 2\nREMOVE UNIT 1 FROM BUS 3\nREMOVE SWSHUNT FROM BUS 2",
        "BUS": "DISCONNECT BUS 5\nREMOVE LOAD 1 FROM BUS 5",
        "POLE": "BLOCK TWOTERMDC 'pole 1'",
        "OFF": "REMOVE UNIT 1 FROM BUS 3",
        "POLE ": "OPEN LINE FROM BUS 2 TO BUS 3",
    }
    con = "/PSS(R)E 35\nCOM it's a list\n" + "".join(
        f"CONTINGENCY {name}\n{body}\nEND\n" for name, body in cases.items()
    )
    assert outages(tmp_path, con) == {
        "both, of 1/2": {"L-1-2-1", "L-1-2-2"},
        "BY_NAME": {"L-2-3-1"},
        "SECTIONS": {"L-1-4-1", "L-4-3-1"},
        "THREE": TRANSFORMER,
        "WINDING": TRANSFORMER,
        "UNIT": {"B2-G1"},
        "BUS": {"L-2-5-1", "B5-G1", *TRANSFORMER},
        "POLE": LINK,
        "POLE #2": {"L-2-3-1"},
    }


@pytest.mark.parametrize(
    ("statement", "names"),
    [
        ("SINGLE BRANCH IN SUBSYSTEM 'West'", {"L-1-2-1", "L-1-2-2", "L-2-3-1", "L-1-3-&1"}),
        ("SINGLE LINE IN AREA 1\nSKIP\n2 TO 1 CKT 2\nFROM BUS 1 TO BUS 3 CKT &1\nEND", {"L-1-2-1", "L-2-3-1"}),
        ("SINGLE TIE FROM SUBSYSTEM WEST", {"L-2-5-1", "T-3-5-6-1"}),
        ("SINGLE MACHINE IN SUBSYSTEM ODD", {"unit B1-G1", "unit B5-G1"}),
        ("DOUBLE UNIT IN KV 230", {"unit B1-G1 & unit B2-G1"}),
        ("PARALLEL BRANCH IN SYSTEM WEST", {"L-1-2-1 & L-1-2-2"}),
        ("BUSDOUBLE BRANCH IN SUBSYSTEM ODD\nSINGLE BUS IN KV 115", {"T-3-5-6-1 & L-1-3-&1", "bus 5"}),
    ],
)
def test_automatic_outages(tmp_path, statement, names):
    sub = """SUBSYSTEM 'WEST'
      JOIN 'high'
        AREAS 1 2
        KVRANGE 200 400
      END
    END
    SYSTEM ODD
      BUSES 1 3
      BUS 5
      SKIP BUS 2
    END
    END"""
    assert set(outages(tmp_path, statement, sub)) == names


@pytest.mark.parametrize(
    ("body", "words"),
    [
        ("CLOSE BRANCH FROM BUS 1 TO BUS 2", "line 2.*CLOSE BRANCH.*not modelled"),
        ("INCREASE BUS 2 LOAD BY 50 PERCENT", "INCREASE BUS 2"),
        ("REMOVE LOAD 1 FROM BUS 2", "bus stays in service"),
        ("OPEN LINE FROM BUS 1 TO BUS 2 CKT 3", "no such branch.*'1', '2'"),
        ("OPEN LINE FROM BUS 1 TO BUS 2 CKT 1 AND MORE", "AND MORE"),
        ("REMOVE UNIT 2 FROM BUS 1", "no such equipment"),
        ("DISCONNECT BUS 6", "one winding of T-3-5-6-1"),
        ("REMOVE UNIT 1 FROM BUS 1 DISPATCH\nBUS 2 1.0\nEND", "participation"),
        ("END\nSINGLE BRANCH IN SUBSYSTEM 'EAST'", "no subsystem"),
        ("END\nINCLUDE 'more.con'", "more.con"),
        ("CONTINGENCY B", "line 1.*no END"),
    ],
)
def test_what_is_not_understood_is_named(tmp_path, body, words):
    with pytest.raises(tcr.InputError, match=f"n1.con.*{words}"):
        study_of(tmp_path, f"CONTINGENCY A\n{body}\nEND\n")


def test_a_shunt_counts_in_the_ac_flow(tmp_path):
    with pytest.raises(tcr.InputError, match="REMOVE SHUNT"):
        study_of(tmp_path, "CONTINGENCY A\nREMOVE SHUNT 1 FROM BUS 2\nEND\n", more="physics = 'ac'")
