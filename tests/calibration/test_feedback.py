"""The score is held against the simulator's plant, and the loop against a season that the samples know nothing of."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest

from tcr.calibration.feedback.certified import Certified
from tcr.calibration.feedback.ledger import carry_on
from tcr.calibration.feedback.margins import Feedback
from tcr.calibration.feedback.observed import observe
from tcr.calibration.feedback.score import score
from tcr.certificate.batch import repair_hours
from tcr.certificate.replay import replay
from tcr.model.belief import Belief, ErrorSamples
from tcr.model.case import Case
from tcr.model.changes import spans, with_changes
from tcr.reports.page.track_record import risk_chart
from tcr.simulation.meters import flow_meters, read_meters
from tcr.simulation.operation import Operation
from tcr.simulation.plant import excess, respond
from tcr.simulation.scenario import Scenario, Truth
from tests.calibration import windy
from tests.repair import grids

RISK, HOURS = 0.02, 12
NO_METERS = pd.DataFrame({"kind": [], "id": [], "verdict": [], "sigma": []})
TIMES = grids.hours(HOURS)
OUTAGE = pd.DataFrame({"line": ["l2"], "start": TIMES[4], "end": TIMES[9], "in_service": False})


def certified_of(case, tables, loads):
    return Certified(case, case.network, tables.setpoints, tables.constraints, tables.ratings, loads, tables.actions)


@cache
def repaired(name):
    sample = grids.mesh(1, HOURS).with_units(participation=np.arange(9.0))
    network = sample.case.network
    sample = sample.changed(
        network=replace(network, buses=network.buses.assign(kv=230.0, role=["reference", *["pv"] * 8]))
    )
    shifters = pd.DataFrame({"line": ["l0"], "min_deg": -3.0, "max_deg": 3.0, "cost": 0.1, "step_deg": np.nan})
    changes = {
        "currents": {"physics": "ac"},
        "switching": {"switching": OUTAGE, "shifters": shifters},
        "outages": {"contingencies": ("l1", "l4", "l7")},
    }
    sample = sample.changed(**changes[name])
    tables = repair_hours(sample.case, Belief.trusting(sample.case.network), sample.candidates, sample.loads)
    p_mw, load_mw = grids.wide(tables.setpoints, "p_mw"), grids.wide(sample.loads, "p_mw", "bus")
    run = Operation(TIMES, p_mw, 0 * p_mw, p_mw + np.inf, load_mw, 0 * load_mw, tables.actions)
    return sample.case, certified_of(sample.case, tables, sample.loads), run


def seen_excess(certified, readings, switching=None):
    cells = observe(certified, readings, NO_METERS, switching)
    return cells.groupby("time")["excess"].max().clip(lower=0)


@pytest.mark.parametrize(
    ("name", "kinds"),
    [("switching", ["flow_mw"]), ("currents", ["flow_mw", "flow_mvar"])],
)
def test_meters_show_what_a_wrong_grid_does_to_currents_and_under_switching(name, kinds):
    case, certified, run = repaired(name)
    wrong = case.network.lines.assign(x_pu=case.network.lines["x_pu"] * np.resize([0.8, 1.0, 1.1], 14))
    truth = Truth(replace(case.network, lines=wrong), case.physics, limit=case.limit, switching=case.switching)
    meters = [replace(meter, sigma=None) for meter in flow_meters(case.network, truth, run, reactive=True)]
    readings = read_meters(TIMES, meters, Scenario())
    readings = readings[readings["kind"].isin(kinds)]
    true_mw = excess(truth, "dc", run)[:, case.network.lines.index.isin(readings["id"])].max(axis=1)
    assert true_mw.max() > 1
    assert seen_excess(certified, readings).to_numpy() == pytest.approx(true_mw, abs=0.15)


def exact_flow_readings(network, truth, run):
    flow_mw = respond(truth, "dc", run).flow_mw
    return grids.long("id", network.lines.index, TIMES, value=flow_mw).assign(kind="flow_mw")


def test_a_meters_known_gain_is_no_overload():
    case, certified, run = repaired("switching")
    readings = exact_flow_readings(case.network, Truth(case.network, switching=case.switching), run)
    readings["value"] *= 1.02
    assert seen_excess(certified, readings).max() > 0.2
    meters = pd.DataFrame(
        {"kind": "flow_mw", "id": case.network.lines.index, "verdict": "", "sigma": 0.0, "gain": 1.02}
    )
    assert observe(certified, readings, meters)["excess"].max() < 0


def test_an_interface_is_scored_and_an_unmonitored_line_is_not():
    case, certified, run = repaired("switching")
    interfaces = pd.DataFrame({"interface": "north", "line": ["l0", "l3"], "weight": [1.0, -0.5], "contingency": None})
    unmonitored = pd.DataFrame({"line": case.network.lines.index, "contingency": None})
    limits = {"interfaces": interfaces.assign(min_mw=-1.0, max_mw=2.0), "unmonitored": unmonitored}
    wrong = case.network.lines.assign(x_pu=case.network.lines["x_pu"] * np.resize([0.8, 1.0, 1.1], 14))
    truth = Truth(replace(case.network, lines=wrong), switching=case.switching, **limits)
    certified = replace(certified, case=replace(case, **limits))
    cells = observe(certified, exact_flow_readings(case.network, truth, run), NO_METERS)
    assert set(cells["id"]) == {"north"}
    assert cells["excess"].clip(lower=0).to_numpy() == pytest.approx(excess(truth, "dc", run).max(axis=1), abs=0.01)


@pytest.mark.parametrize("name", ["switching", "currents", "outages"])
def test_loads_and_availability_alone_show_what_the_real_hour_did(name):
    case, certified, run = repaired(name)
    rng, network = np.random.default_rng(0), case.network
    load_mw, available_mw = run.load_mw + rng.normal(0, 0.5, run.p_mw.shape), run.p_mw * rng.uniform(0.97, 1.1, 9)
    loads = grids.long("id", network.buses.index, TIMES, value=load_mw).assign(kind="load_mw")
    units = grids.long("id", network.units.index, TIMES, value=available_mw).assign(kind="available_mw")
    actuals = pd.concat([loads, units], ignore_index=True)
    truth = Truth(network, case.physics, limit=case.limit, switching=case.switching, actuals=actuals)
    true_mw = excess(replace(truth, contingencies=case.contingencies), "dc", run).max(axis=1)
    assert true_mw.max() > 0.2
    missed_mw = true_mw - seen_excess(certified, actuals).to_numpy()
    assert missed_mw.min() > -0.01
    # After an outage only the limits that bound are scored, and in one hour another one breaks.
    assert (missed_mw > 0.01).sum() == (name == "outages")


def test_a_feeders_substation_supplies_the_extra_load_of_the_real_hour():
    sample = grids.feeder(1, HOURS)
    tables, network = sample.repair(), sample.case.network
    came = sample.loads.assign(p_mw=1.1 * sample.loads["p_mw"])
    readings = came.rename(columns={"bus": "id", "p_mw": "value"}).assign(kind="load_mw")
    lowest_pu = replay(sample.case, network, tables.setpoints, came)[1].min(axis=1).to_numpy()
    assert lowest_pu.max() < 0.949
    seen_pu = seen_excess(certified_of(sample.case, tables, sample.loads), readings).to_numpy()
    assert seen_pu == pytest.approx(0.95 - lowest_pu, abs=1e-5)


def test_an_hour_that_ran_in_another_topology_than_the_certified_one_is_not_scored():
    case, certified, run = repaired("switching")
    loads = grids.long("id", case.network.buses.index, TIMES, value=run.load_mw).assign(kind="load_mw")
    overran = OUTAGE.assign(end=TIMES[10] + pd.Timedelta(minutes=20))
    assert TIMES.difference(seen_excess(certified, loads, overran).index).tolist() == TIMES[9:11].tolist()


def loop(sigma_mw, assumed_mw):
    """Daily runs with the line at its limit, where the town's load errs by each day's `sigma_mw`.

    The repair is done by hand: its margin is a quantile of the samples, as widened by the feedback.
    """
    rng, feedback, days, case = np.random.default_rng(0), Feedback(), [], Case(windy.network())
    errors_mw = assumed_mw * rng.standard_normal(1000)
    for day, sigma in enumerate(sigma_mw):
        times = grids.hours(24, windy.FIRST + pd.Timedelta(days=day))
        belief = feedback.added_to(replace(Belief.trusting(case.network), samples=ErrorSamples(1000)))
        shortfalls = belief.ratings(times, 1.0).shortfalls
        held_mw = 0.0 if shortfalls is None else shortfalls(np.zeros(1, int), np.zeros(1, int))[0]
        margin_mw = np.quantile(belief.widening * (errors_mw + held_mw), 0.988)
        cells = pd.DataFrame({"time": times, "kind": "flow", "id": "l0", "sigma": 0.0, "room": 1.0, "distant": False})
        cells["excess"] = sigma * rng.standard_normal(24) - margin_mw
        cells["held"] = feedback.held_back["flow"]["l0"] if feedback.held_back else 0.0
        decisions = pd.DataFrame({"time": times, "status": "repaired", "risk": RISK, "stated": RISK})
        feedback = carry_on(feedback, score(cells, decisions, cells[:0], 1.0), RISK)
        days.append({"broke": (cells["excess"] > 0).mean(), "margin_mw": margin_mw, "widens": feedback.widens})
    return pd.DataFrame(days), feedback


@pytest.mark.parametrize("assumed_mw", [1.0, 0.0])
def test_the_rate_returns_to_the_risk_however_narrow_the_samples_and_margins_relax_afterwards(assumed_mw):
    days, feedback = loop([assumed_mw * 0.8] * 5 + [5.0] * 30 + [0.0] * 20, assumed_mw)
    assert not days["widens"][:5].any()
    # Left alone, a third or more of the season's hours would break.
    assert days["broke"][5] > 0.15
    assert days["broke"][8:35].mean() < RISK
    # What the season needs is 2.05 of its sigma.
    assert days["margin_mw"][15:35].mean() == pytest.approx(2.05 * 5, rel=0.4)
    assert not feedback.widens
    assert days["margin_mw"].iloc[-1] == days["margin_mw"][0]
    assert risk_chart(feedback.hours, "UTC").title == "Promised and realised risk"


def test_hours_that_were_not_certified_make_up_for_none_that_broke():
    times, is_certified = grids.hours(24), np.arange(24) < 12
    cells = pd.DataFrame({"time": times, "kind": "flow", "id": "l0", "sigma": 0.1, "room": 1.0, "distant": False})
    risk = np.where(is_certified, RISK, 1.0)
    status = np.where(is_certified, "repaired", "reduced_margin")
    decisions = pd.DataFrame({"time": times, "status": status, "risk": risk, "stated": risk})
    scored = score(cells.assign(excess=np.where(is_certified, 3.0, -3.0)), decisions, cells[:0], 1.0)
    assert "12 of 12 certified intervals broke" in carry_on(None, scored, RISK).warnings[0]


def test_hours_that_were_promised_nothing_widen_nothing_and_a_second_score_replaces_the_first():
    times = grids.hours(24)
    cells = pd.DataFrame({"time": times, "kind": "flow", "id": "l0", "sigma": 0.1, "room": 1.0, "distant": False})
    decisions = pd.DataFrame({"time": times, "status": "repaired", "risk": RISK, "stated": RISK})

    def scored(excess_mw, stated=RISK):
        return score(cells.assign(excess=excess_mw), decisions.assign(stated=stated), cells[:0], 1.0)

    assert not carry_on(None, scored(3.0, np.nan), RISK).widens
    widened = carry_on(None, scored(3.0), RISK)
    assert "24 of 24 certified intervals broke" in widened.warnings[0]
    assert "line l0 by 3 MW" in widened.warnings[0]
    assert carry_on(widened, None, RISK).widening == widened.widening
    corrected = carry_on(widened, scored(-3.0), RISK)
    assert not corrected.widens
    assert "no longer widened" in corrected.notes[0]


@pytest.mark.parametrize(("grid", "kind", "size"), [(grids.mesh, "flow", 2.0), (grids.feeder, "voltage", 0.002)])
def test_the_repair_holds_back_exactly_what_the_feedback_asks(grid, kind, size):
    sample = grid(1)
    network = sample.case.network
    ids = network.lines.index if kind == "flow" else network.buses.index[1:]
    belief = replace(Belief.trusting(network), samples=ErrorSamples(1000))
    tables = sample.repair(Feedback(1.5, {kind: pd.Series(size, ids)}).added_to(belief))
    assert tables.constraints.query("kind == @kind")["margin"].to_numpy() == pytest.approx(size, rel=0.03)


def test_an_hour_whose_shifter_stood_elsewhere_is_left_out_and_a_scheduled_one_is_followed():
    case, certified, run = repaired("outages")
    turned = spans("lines", "shift_deg", ["l0"], 4.0, TIMES[2], TIMES[5])
    truth = Truth(with_changes(case.network, turned))
    meters = [replace(meter, sigma=None) for meter in flow_meters(case.network, truth, run)]
    readings = read_meters(TIMES, meters, Scenario())
    assert set(TIMES) - set(observe(certified, readings, NO_METERS, changes=turned)["time"]) == set(TIMES[2:5])

    foreseen = replace(certified, case=replace(case, network=truth.network))
    true_mw = excess(truth, "dc", run).max(axis=1)
    assert seen_excess(foreseen, readings).to_numpy() == pytest.approx(true_mw, abs=0.15)
    assert true_mw[2:5].max() > 1
