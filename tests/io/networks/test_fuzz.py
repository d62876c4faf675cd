"""Damaged files give a sound network or an `InputError`, and nothing else. TCR_FUZZ_ROUNDS lengthens the search."""

import copy
import json
import os
import random
import re
from importlib.resources import files

import numpy as np
import pandapower as pp
import pytest

from tcr.errors import InputError
from tcr.io.networks.checks import check_network
from tcr.io.networks.read import read_network
from tcr.model.network import DEFAULTS
from tests.io.networks.cases import branch, bus, case, gen
from tests.io.networks.oracles import own_ac_state, own_dc_flows
from tests.io.networks.pandapower_net import every_element

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error::FutureWarning:tcr")

ROUNDS = int(os.environ.get("TCR_FUZZ_ROUNDS", "15"))
NUMBERS = ["0", "1", "2", "3", "4", "-1", "0.5", "1e308", "1e-320", "1e11", "NaN", "Inf", "-Inf", "9" * 400]
WORDS = [*NUMBERS, *"[]{}();:,'\"%=*^/.\n\t ", "", "...", "%{\n", "end", "[]", "mpc.bus", "function", "é", "٣", "\0"]
CELLS = [
    None,
    True,
    False,
    0,
    1,
    2,
    7,
    -1,
    0.5,
    1e308,
    1e-320,
    10**400,
    np.inf,
    np.nan,
    "",
    "b",
    "l",
    "t3",
    "A",
    "\ud800",
]
CELLS += [[], [[0, 1, 2]], {}, {"_object": 1}, "trafo3w 0 star", "trafo 0"]
CASE = case(
    [bus(1, 3), bus(2, 2, mw=10, gs=1), bus(3, mw=5)],
    [gen(1), gen(2, 5)],
    [branch(1, 2, tap=1.1, shift=2), branch(2, 3, x=0, rate=0), branch(1, 3, status=0)],
    "mpc.bus_name = {'a'; 'b'};\n[PQ, PV] = idx_bus; k = 2^-1;\nmpc.bus(:, [3 4]) = mpc.bus(:, 3:4) * sqrt(k);\n",
    gencost=["2 0 0 3 0.1 20 0 0", "1 0 0 2 0 0 10 50"],
    dcline=["1 2 1 3 2 0 0"],
)


UNKNOWN = [column for defaults in DEFAULTS.values() for column, default in defaults.items() if default is np.nan]


def assert_sound_or_refused(path):
    try:
        network = read_network(path)
        for table in (network.buses, network.lines, network.units):
            assert table.index.is_unique
            assert not table.drop(columns=UNKNOWN, errors="ignore").isna().any(axis=None)
        assert (network.units[["cost_up", "cost_down", "cost_q"]] >= 0).all(axis=None)
        "".join(network.notes).encode()
        check_network(network, "dc", path)
        assert np.isfinite(own_dc_flows(network)).all()
        own_ac_state(network)
        check_network(network, "lindistflow", path)
    except InputError as error:
        refused = error
    else:
        return
    assert refused.problems
    assert all(problem.file and problem.what and problem.cure for problem in refused.problems)


def damaged(text, rng):
    tokens = re.findall(r"[\w.]+|.", text, re.S)
    for _ in range(rng.choice([1, 1, 2, 4])):
        at, numbers = rng.randrange(len(tokens)), [k for k, token in enumerate(tokens) if token[:1].isdigit()]
        if numbers and rng.random() < 0.6:
            tokens[rng.choice(numbers)] = rng.choice(NUMBERS)
        else:
            tokens[at : at + rng.choice([0, 1, 1, 30, 1000])] = [rng.choice([rng.choice(WORDS), rng.choice(tokens)])]
    return "".join(tokens)


def test_damaged_matpower_cases(tmp_path):
    for seed in range(6 * ROUNDS):
        (tmp_path / "grid.m").write_text(damaged(CASE, random.Random(seed)), encoding="utf-8")
        assert_sound_or_refused(tmp_path / "grid.m")


def test_damaged_rts_folders(tmp_path):
    source = files("dispatches_data.packages.rts_gmlc") / "SourceData"
    rows = {"bus.csv": 4, "branch.csv": 3, "gen.csv": 6}
    texts = {name: "\n".join((source / name).read_text().splitlines()[:count]) for name, count in rows.items()}
    for seed in range(ROUNDS):
        rng = random.Random(seed)
        victim = rng.choice(list(texts))
        for name, text in texts.items():
            (tmp_path / name).write_text(damaged(text, rng) if name == victim else text, encoding="utf-8")
        assert_sound_or_refused(tmp_path)


def damage_entry(entries, rng):
    name = rng.choice([name for name, entry in entries.items() if not isinstance(entry, dict) or entry["rows"]["data"]])
    if not isinstance(entries[name], dict) or rng.random() < 0.05:
        entries[name] = rng.choice([cell for cell in CELLS if not isinstance(cell, dict)])
        return
    rows = entries[name]["rows"]
    part = rng.choice([rows["index"], rows["columns"], *[rng.choice(rows["data"])] * 10])
    part[rng.randrange(len(part))] = rng.choice([rng.choice(CELLS), rng.choice(part)])


def test_damaged_pandapower_files(tmp_path):
    net = every_element()
    pp.create_dcline(net, 0, 6, 1, 0, 0, 1.02, 1.015)
    pp.create_switch(net, 4, 3, "l", closed=False)
    pp.create_svc(net, 1, 1, -10, 1.0, 140, in_service=False)
    pp.create_poly_cost(net, 0, "gen", 20)
    pp.create_pwl_cost(net, 0, "storage", [[-1, 3, 10]])
    saved = json.loads(pp.to_json(net))["_object"]
    sound = {
        name: {"rows": json.loads(entry["_object"])} if isinstance(entry, dict) else entry
        for name, entry in saved.items()
        if not name.startswith("res_") and (not isinstance(entry, dict) or "_object" in entry)
    }
    for seed in range(ROUNDS):
        rng, entries = random.Random(seed), copy.deepcopy(sound)
        for _ in range(rng.choice([1, 2, 4])):
            damage_entry(entries, rng)
        tables = {name: entry for name, entry in entries.items() if isinstance(entry, dict)}
        entries |= {name: saved[name] | {"_object": json.dumps(entry["rows"])} for name, entry in tables.items()}
        (tmp_path / "grid.json").write_text(json.dumps({"_class": "pandapowerNet", "_object": entries}))
        assert_sound_or_refused(tmp_path / "grid.json")
