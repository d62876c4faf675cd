import logging
import shutil

import numpy as np
import pandas as pd
import pytest

import tcr
from tcr.errors import InputError
from tcr.io.networks import archives
from tcr.io.networks.pypsa.net import from_pypsa
from tcr.io.networks.read import network_from, own_series, read_network
from tcr.model.timeline import Timeline
from tcr.physics.dc import DcFlow
from tests.io.networks.cases import noted, refusal
from tests.io.networks.oracles import own_ac_state, own_dc_flows

pypsa = pytest.importorskip("pypsa")
pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning", "ignore::RuntimeWarning")

HOURS = pd.date_range("2026-07-01", periods=3, freq="h")


def every_element():
    model = pypsa.Network(snapshots=HOURS)
    model.add("Bus", list("ABCDE"), v_nom=[380, 380, 380, 110, 110], x=[1, 2, 3, 4, 5], v_mag_pu_set=1.02)
    model.add("Line", "1", bus0="A", bus1="B", type="Al/St 240/40 4-bundle 380.0", length=60, num_parallel=2, s_nom=900)
    model.add("Line", ["2", "off"], bus0="B", bus1="C", x=9, r=1, b=1e-4, s_nom=500, s_max_pu=0.7, active=[True, False])
    model.add("Line", "3", bus0="D", bus1="E", x=3, r=0.5, s_nom=200)
    model.add(
        "Transformer", "1", bus0="A", bus1="D", x=0.1, r=0.004, s_nom=300, tap_ratio=1.04, phase_shift=2, model="pi"
    )
    model.add(
        "Transformer", "2", bus0="C", bus1="E", x=0.12, b=-0.01, s_nom=250, tap_ratio=0.97, tap_side=1, model="pi"
    )
    model.add(
        "Generator", "coal", bus="A", p_nom=900, p_min_pu=0.1, p_set=[295, 200, 250], marginal_cost=30, control="Slack"
    )
    model.add("Generator", "wind", bus="C", p_nom=200, p_max_pu=[0.5, 0.9, 0.2], p_set=[100, 150, 30], control="PV")
    model.add("StorageUnit", "pump", bus="E", p_nom=50, p_set=[-20, 10, 0])
    model.add("Load", ["town", "works"], bus=["D", "B"], p_set=[0, 170], q_set=[40, 10])
    model.loads_t.p_set["town"] = [200.0, 180, 100]
    model.add("ShuntImpedance", "bank", bus="D", b=1e-3)
    model.add("Link", "hvdc", bus0="B", bus1="E", p_nom=150, p_min_pu=-1, efficiency=0.95, p_set=[100, 20, -40])
    return model


@pytest.fixture(scope="module")
def template():
    return every_element()


@pytest.fixture
def model(template):
    return template.copy()


def their_flows(model):
    transformers = model.transformers_t.p0.add_prefix("transformer ")
    return pd.concat([model.lines_t.p0, transformers], axis=1).fillna(0.0)


def test_every_element_matches_pypsa(model):
    network = network_from(model)
    assert model.lines.loc["1", "x"] == 0
    model.lpf(HOURS[:1])
    assert own_dc_flows(network).to_dict() == pytest.approx(their_flows(model).iloc[0].to_dict(), abs=1e-6)
    model.remove("Line", "off")
    model.pf(HOURS[:1], x_tol=1e-10)
    expected = their_flows(model).iloc[0]
    ours = pd.Series(own_ac_state(network).flow_mw[0], network.lines.index)
    assert ours[expected.index].to_dict() == pytest.approx(expected.to_dict(), abs=1e-5)


def test_limits_prices_and_links(template):
    network = from_pypsa(template)
    assert list(network.lines["rating_mw"]) == [900, 350, 350, 200, 300, 250]
    assert list(network.lines["circuits"][:2]) == [2, 1]
    assert network.units[["p_min_mw", "p_max_mw"]].to_numpy().tolist() == [[90, 900], [0, 180], [-50, 50]]
    assert list(network.units["cost_up"]) == pytest.approx([30, 0, 0])
    assert list(network.links.loc["hvdc", :"efficiency"]) == ["B", "E", 100, -150, 150, 0.95]
    assert noted(network, "'transformer <name>'")


def test_a_network_with_no_marginal_cost_has_no_prices(model):
    model.generators["marginal_cost"] = 0.0
    assert from_pypsa(model).units["cost_up"].isna().all()


def test_its_own_series_give_pypsas_flows_at_every_snapshot(model):
    network, series = from_pypsa(model), own_series(model)
    loads = series["loads"].pivot(index="time", columns="bus", values="p_mw")
    made = (
        series["candidates"].pivot(index="time", columns="unit", values="p_mw").T.groupby(network.units["bus"]).sum().T
    )
    injection_mw = made.sub(loads, fill_value=0.0).reindex(columns=network.buses.index).to_numpy()
    model.lpf()
    study = tcr.build_study(model)
    passed = Timeline().variants(study.network, study.times, 1.0)
    flow_mw = DcFlow(network).flows(injection_mw + [passed.networks[each].link_injection_mw for each in passed.first])
    assert flow_mw == pytest.approx(their_flows(model)[network.lines.index].to_numpy(), abs=1e-6)
    assert list(series["bounds"].query("unit == 'wind'")["p_max_mw"]) == [100, 180, 40]


def test_a_solved_network_gives_its_dispatch_and_its_optimised_sizes(model):
    model.lines.loc["3", ["s_nom", "s_nom_extendable", "s_nom_opt"]] = 0, True, 400
    model.generators_t.p["coal"] = [395.0, 350, 280]
    assert from_pypsa(model).lines.loc["3", "rating_mw"] == 400
    assert list(own_series(model)["candidates"]["p_mw"][:3]) == [395, 0, -20]


def test_every_saved_form_reads_alike(tmp_path, template):
    template.export_to_netcdf(tmp_path / "grid.nc")
    template.export_to_csv_folder(tmp_path / "grid")
    shutil.make_archive(tmp_path / "grid", "zip", tmp_path, "grid")
    expected, handlers = from_pypsa(template), logging.getLogger().handlers[:]
    for name in ("grid.nc", "grid", "grid.zip"):
        network = read_network(tmp_path / name)
        for table in ("buses", "lines", "units", "links"):
            pd.testing.assert_frame_equal(getattr(network, table), getattr(expected, table))
    assert logging.getLogger().handlers == handlers
    pd.testing.assert_frame_equal(own_series(tmp_path / "grid.zip")["loads"], own_series(template)["loads"])

    lines = tmp_path / "grid" / "lines.csv"
    as_a_spreadsheet = pd.read_csv(lines).iloc[:, ::-1]
    lines.write_text(as_a_spreadsheet.to_csv(sep=";", index=False) + ";;;\n")
    pd.testing.assert_frame_equal(read_network(tmp_path / "grid").lines, expected.lines)
    as_a_spreadsheet.to_csv(lines, sep=";", decimal=",", index=False)
    with pytest.raises(InputError, match=r"lines\.csv: the number .* has a comma"):
        read_network(tmp_path / "grid")


def test_a_netcdf_file_is_measured_before_it_is_unpacked(tmp_path, monkeypatch):
    import xarray

    xarray.Dataset({"zeros": ("n", np.zeros(100_000))}).to_netcdf(tmp_path / "z.nc", encoding={"zeros": {"zlib": True}})
    assert "no PyPSA buses" in refusal(tmp_path, (tmp_path / "z.nc").read_bytes(), "grid.nc")
    monkeypatch.setattr(archives, "MAX_UNPACKED_BYTES", 100_000)
    assert "limit of 100,000" in refusal(tmp_path, (tmp_path / "z.nc").read_bytes(), "grid.nc")
    assert "PyPSA cannot read it" in refusal(tmp_path, "not netCDF", "grid.nc")


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda model: model.set_investment_periods([2030, 2040]), "each period is another grid"),
        (lambda model: model.add("Load", "lost", bus="Z", p_set=1), "Load lost: its bus is not among"),
        (lambda model: model.add("Line", "odd", bus0="A", bus1="B", type="gold", length=1), "standard type"),
        (lambda model: model.lines.insert(0, "S Nom", 5.0), "column 'S Nom'.*Name it s_nom"),
    ],
)
def test_what_is_wrong_or_not_modelled_is_refused(model, change, words):
    change(model)
    with pytest.raises(InputError, match=words):
        from_pypsa(model)
