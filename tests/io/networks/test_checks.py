import pytest

from tcr.errors import InputError
from tcr.io.networks.checks import check_network
from tests.io.networks.cases import branch, bus, case, read

BUSES = [bus(1, 3), *(bus(number, mw=1) for number in (2, 3, 4, 5))]
RADIAL = [branch(1, 2), branch(2, 3), branch(3, 4), branch(2, 5)]


def test_a_feeder_with_an_open_tie_is_radial(tmp_path):
    network = read(tmp_path, case(BUSES, None, [*RADIAL, branch(4, 5, status=0)]))
    assert check_network(network, "lindistflow", "grid.m") is None


@pytest.mark.parametrize(
    ("extra", "branches", "buses"),
    [(branch(4, 5), "5, 4, 2, 3", "2, 3, 4, 5"), (branch(4, 3), "5, 3", "3, 4"), (branch(4, 4), "5", "4")],
)
def test_a_mesh_is_refused_for_lindistflow_naming_the_loop(tmp_path, extra, branches, buses):
    network = read(tmp_path, case(BUSES, None, [*RADIAL, extra]))
    check_network(network, "dc", "grid.m")
    with pytest.raises(InputError, match=rf"grid.m, branches {branches}: .* loop through buses {buses}\. "):
        check_network(network, "lindistflow", "grid.m")


def test_two_supplies_on_one_feeder_are_a_loop(tmp_path):
    with pytest.raises(InputError, match="bus 1, 5: one feeder has several reference buses"):
        check_network(read(tmp_path, case([*BUSES[:4], bus(5, 3)], None, RADIAL)), "lindistflow", "grid.m")


def test_a_feeder_island_needs_its_own_supply(tmp_path):
    rows = [branch(1, 2), branch(3, 4), branch(2, 5)]
    with pytest.raises(InputError, match="bus 3, 4: its load is cut off"):
        check_network(read(tmp_path, case(BUSES, None, rows)), "lindistflow", "grid.m")
    check_network(read(tmp_path, case([*BUSES[:2], bus(3, 3), *BUSES[3:]], None, rows)), "lindistflow", "grid.m")


@pytest.mark.parametrize("reactances", [(0.1, -0.1), (0.3, -0.1, 0.15)])
def test_reactances_that_cancel_are_refused(tmp_path, reactances):
    network = read(tmp_path, case(branches=[branch(1, 2, x) for x in reactances]))
    with pytest.raises(InputError, match=r"grid.m, branch 2: the DC power flow has no solution"):
        check_network(network, "dc", "grid.m")
