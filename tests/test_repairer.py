from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import tcr
from tcr.simulation.feeder import simulate_feeder
from tcr.simulation.grid import Features, simulate_grid
from tcr.simulation.networks import benchmark_network
from tcr.simulation.ratings import simulate_ratings
from tcr.simulation.scenario import Scenario
from tests.repair.grids import mesh

SHORT = Scenario(history_hours=72, test_hours=6)
STUDIES = {
    "switching": lambda: simulate_grid(benchmark_network("case39"), SHORT, Features(switching=True, shifters=True)),
    "lines only": lambda: simulate_grid(benchmark_network("case39"), SHORT, Features(switching=True)),
    "curative": lambda: simulate_grid(benchmark_network("case39"), SHORT, Features(curative=True)),
    "ratings": lambda: simulate_ratings(SHORT),
    "feeder": lambda: simulate_feeder(SHORT),
}


def by_hour(table, key, column, ids):
    return table.astype({key: str}).pivot(index="time", columns=key, values=column).reindex(columns=ids).fillna(0)


def hours_of(study, repairer):
    """The arguments of `repair` for each of the study's hours."""
    tables = {
        name: by_hour(study.candidates, "unit", name, repairer.units)
        for name in ("p_mw", "q_mvar", "p_min_mw", "p_max_mw")
        if name in study.candidates
    }
    for name, column in (("load_mw", "p_mw"), ("load_mvar", "q_mvar")):
        if column in study.loads:
            tables[name] = by_hour(study.loads, "bus", column, repairer.buses)
    for time in tables["p_mw"].index:
        yield {name: table.loc[time].to_numpy() for name, table in tables.items()} | {"time": time}


@pytest.mark.parametrize("name", STUDIES)
def test_it_gives_the_batchs_costs_in_any_order_and_tables_that_verify(name):
    study = STUDIES[name]().study
    study = replace(study, network=replace(study.network, units=study.network.units.assign(ramp_mw_per_h=np.inf)))
    calibration = tcr.calibrate(study)
    batch, repairer = tcr.repair_dispatch(study, calibration).decisions, tcr.Repairer(study, calibration)
    results = [repairer.repair(**hour) for hour in list(hours_of(study, repairer))[::-1]][::-1]
    assert batch["cost"].sum() > 0
    assert [result.cost for result in results] == pytest.approx(batch["cost"].tolist(), rel=1e-6)
    assert [result.status for result in results] == batch["status"].tolist()
    assert [result.risk for result in results] == pytest.approx(batch["risk"].tolist())

    tables = tcr.Certificates.concat(result.certificates() for result in results)
    assert tables.setpoints["p_mw"].tolist() == np.concatenate([result.p_mw for result in results]).tolist()
    assert tcr.verify(study, calibration, tables) == []


@pytest.fixture(scope="module")
def ready():
    study = simulate_grid(benchmark_network("case39"), SHORT, Features()).study
    units = study.network.units.assign(ramp_mw_per_h=400.0)
    repairer = tcr.Repairer(replace(study, network=replace(study.network, units=units)))
    return repairer, next(hours_of(study, repairer))


@pytest.mark.parametrize(
    ("name", "spoil", "message"),
    [
        ("p_mw", lambda p: p[:-1], r"p_mw: its shape is \(9,\), not \(10,\)"),
        ("p_mw", lambda p: p[None], r"its shape is \(1, 10\)"),
        ("p_mw", lambda p: np.r_[p[:2], np.nan, p[3:]], "NaN at position 2"),
        ("load_mw", lambda load: load + np.inf, "load_mw: it holds inf"),
        ("load_mw", lambda load: ["a"] * len(load), "not an array of numbers"),
        ("p_mw", lambda p: pd.Series(p, list("abcdefghij")), "its labels are not those of repairer.units"),
        ("p_max_mw", lambda p: -1 - p, "p_min_mw above p_max_mw"),
        ("time", lambda time: "noon", "does not name one moment"),
        ("time", lambda time: 14, "does not name one moment"),
        ("time", lambda time: time - pd.Timedelta(days=1), "has seen readings"),
    ],
)
def test_a_wrong_argument_is_refused_by_name(ready, name, spoil, message):
    repairer, hour = ready
    with pytest.raises(tcr.InputError, match=message):
        repairer.repair(**hour | {name: spoil(hour[name])})


def test_a_series_is_taken_by_its_labels_and_no_argument_is_changed(ready):
    repairer, hour = ready
    kept = hour["p_mw"].copy()
    shuffled = pd.Series(kept, repairer.units).iloc[::-1]
    assert repairer.repair(**hour | {"p_mw": shuffled}).p_mw == pytest.approx(repairer.repair(**hour).p_mw)
    assert (hour["p_mw"] == kept).all()


def test_ramps_start_from_the_setpoints_given(ready):
    repairer, hour = ready
    free = repairer.repair(**hour).p_mw
    before = free - 420.0 * (np.arange(len(free)) == free.argmax())
    assert (repairer.repair(**hour, previous_mw=before).p_mw - before).max() == pytest.approx(400)


def test_the_studys_bounds_and_loads_of_that_hour_are_the_defaults():
    sample = mesh(1)
    network = sample.case.network
    unit = network.units.index[0]
    candidates = sample.candidates.copy()
    night = candidates["time"].min()
    candidates["p_min_mw"] = 0.0
    candidates["p_max_mw"] = candidates["unit"].map(network.units["p_max_mw"]).astype(float)
    candidates.loc[(candidates["time"] == night) & (candidates["unit"] == unit), "p_max_mw"] = 0.0
    study = tcr.build_study(network, candidates, loads=sample.loads)
    repairer = tcr.Repairer(study)
    p_mw = by_hour(study.candidates, "unit", "p_mw", repairer.units).loc[night]

    repaired = repairer.repair(p_mw=p_mw, time=night)
    assert p_mw[unit] > 0
    assert repaired.p_mw[0] == pytest.approx(0)
    assert repaired.cost == pytest.approx(tcr.repair_dispatch(study).decisions["cost"].iloc[0])
    assert repairer.repair(p_mw=p_mw, time=night + pd.Timedelta(minutes=30)).p_mw[0] == pytest.approx(0)
    assert repairer.repair(p_mw=p_mw, p_max_mw=network.units["p_max_mw"], time=night).p_mw[0] > 0
    with pytest.warns(UserWarning, match="none for this time"):
        repairer.repair(p_mw=p_mw, time=night + pd.Timedelta(days=400))
