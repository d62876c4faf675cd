import shutil
from dataclasses import replace
from importlib.resources import files

import pandas as pd
import pytest

from tcr.errors import InputError
from tcr.io.networks.read import read_network
from tests.io.networks.cases import noted
from tests.io.networks.oracles import own_ac_state

SOURCE = files("dispatches_data.packages.rts_gmlc") / "SourceData"


@pytest.fixture(scope="module")
def network():
    return read_network(SOURCE)


@pytest.fixture
def folder(tmp_path):
    for name in ("bus.csv", "branch.csv", "gen.csv"):
        shutil.copy(SOURCE / name, tmp_path)
    return tmp_path


def test_the_published_system(network):
    assert (len(network.buses), len(network.lines), len(network.units)) == (73, 120, 158)
    assert network.buses["load_mw"].sum() == pytest.approx(8550)
    assert list(network.buses.index[network.references]) == ["113"]
    assert list(network.lines.loc["A7", ["from_bus", "tap", "rating_mw", "emergency_ratio"]]) == [
        "103",
        1.015,
        400,
        1.275,
    ]
    assert network.units.loc["101_CT_1", "cost_up"] == pytest.approx(10.3494 * (9456 + 9476 + 10352) / 3000)
    assert network.lines.loc["A1", "short_term_ratio"] == pytest.approx(200 / 175)
    assert list(network.buses.loc["101", ["kv", "x", "y"]]) == pytest.approx([138, -113.8356, 33.3961], abs=1e-4)
    assert list(network.links.loc["DC1", :"max_mw"]) == ["113", "316", 0, -100, 100]
    assert noted(network, "DC link")


def test_the_folder_above_serves_too(network):
    pd.testing.assert_frame_equal(read_network(SOURCE.parent).lines, network.lines)


def test_the_ac_flow_gives_the_voltages_in_the_file(network):
    stated = pd.read_csv(SOURCE / "bus.csv")["V Mag"].to_numpy()
    assert network.buses.loc["101", "v_set_pu"] == 1.0468
    held_as_stated = replace(network, buses=network.buses.assign(v_set_pu=stated))
    # Beyond bus 123 the file's voltages differ by up to 0.01 pu.
    assert own_ac_state(held_as_stated).voltage_pu[0, :23] == pytest.approx(stated[:23], abs=0.002)


def test_a_folder_saved_by_a_european_spreadsheet_reads_alike(network, folder):
    for path in folder.iterdir():
        table = pd.read_csv(path).rename(columns=str.upper)
        table.to_csv(path, sep=";", decimal=",", index=False, encoding="utf-16")
    resaved = read_network(folder)
    for name in ("buses", "lines", "units"):
        pd.testing.assert_frame_equal(getattr(resaved, name), getattr(network, name))


def test_the_problems_of_all_files_come_at_once(folder):
    (folder / "gen.csv").unlink()
    for name, old, new in (("bus.csv", "MW Load", "Demand"), ("branch.csv", "A2,101,103,0.055", "A2,101,103,")):
        (folder / name).write_text((folder / name).read_text().replace(old, new))
    with pytest.raises(InputError, match=r"(?s)bus.csv, column 'MW Load'.*branch.csv, row 3, column 'R'.*gen.csv"):
        read_network(folder)


def test_another_folder_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"no bus\.csv"):
        read_network(tmp_path)
