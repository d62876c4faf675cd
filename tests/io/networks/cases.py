"""Small MATPOWER cases, written row by row."""

import pytest

from tcr.errors import InputError
from tcr.io.networks.read import read_network


def bus(number, kind=1, mw=0, mvar=0, gs=0, bs=0, kv=230):
    return f"{number} {kind} {mw} {mvar} {gs} {bs} 1 1 0 {kv} 1 1.1 0.9"


def gen(at, mw=0, low=0, high=200, status=1, volts=1):
    return f"{at} {mw} 0 50 -50 {volts} 100 {status} {high} {low}"


def branch(start, end, x=0.1, r=0, b=0, rate=100, rate_b=0, rate_c=0, tap=0, shift=0, status=1):
    return f"{start} {end} {r} {x} {b} {rate} {rate_b} {rate_c} {tap} {shift} {status} -360 360"


def case(buses=None, gens=None, branches=None, tail="", **more):
    """By default one line carries 100 MW from bus 1 to bus 2."""
    tables = {
        "bus": [bus(1, 3), bus(2, mw=100)] if buses is None else buses,
        "gen": [gen(1, 100)] if gens is None else gens,
        "branch": [branch(1, 2)] if branches is None else branches,
    }
    matrices = [
        f"mpc.{name} = [\n" + "".join(f"{row};\n" for row in rows) + "];\n" for name, rows in (tables | more).items()
    ]
    return "function mpc = small\nmpc.version = '2';\nmpc.baseMVA = 100;\n" + "".join(matrices) + tail


def read(folder, text, name="grid.m"):
    (folder / name).write_bytes(text if isinstance(text, bytes) else text.encode())
    return read_network(folder / name)


def refusal(folder, text, name="grid.m"):
    with pytest.raises(InputError) as caught:
        read(folder, text, name)
    assert all(name in problem.file and problem.cure for problem in caught.value.problems)
    return str(caught.value)


def noted(network, *words):
    return any(all(word in note for word in words) for note in network.notes)
