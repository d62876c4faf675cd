"""A substation that was split off the log, against a dense DC flow on the grid as it really was."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import tcr
from tests.discovery.histories import ENDS, History, dense_flows, mesh

FAULTS = {"l1": 1.5}
# Bus 5 has lines 3, 4, 13 and 17. Two of them move to a busbar with no load.
SPLIT_ENDS = [(16, 6) if line == 4 else (1, 16) if line == 13 else ends for line, ends in enumerate(ENDS)]


def split_flows(mw):
    return dense_flows(mesh(SPLIT_ENDS), np.c_[mw, np.zeros(len(mw))], FAULTS)


def split(scans):
    history = History(FAULTS, count=100)
    history.flow_mw[scans] += (split_flows(history.mw) - history.true_mw)[scans]
    return history


def test_a_past_split_is_reported_with_its_lines_and_times_and_spoils_no_reactance():
    history = split(np.s_[30:60])
    calibration = tcr.calibrate(history.study())
    rows = calibration.findings.query("discovered")
    assert rows[["kind", "id"]].to_numpy().tolist() == [["reactance", "l1"], ["split", "b5"]]
    assert rows["note"].iloc[1].startswith("lines l4, l13 on a busbar of their own")
    assert abs(rows["start"].iloc[1] - history.times[30]) <= pd.Timedelta(hours=2)
    assert abs(rows["end"].iloc[1] - history.times[60]) <= pd.Timedelta(hours=2)
    assert len(calibration.network.buses) == 16


def test_the_samples_cover_the_coupler_that_a_split_gives_away():
    # While it is closed, a coupler of 1e-4 pu joins the two busbars.
    coupled = mesh([*SPLIT_ENDS, (5, 16)])
    x_pu = np.r_[mesh().lines["x_pu"], 1e-4]
    coupled = replace(coupled, lines=coupled.lines.assign(x_pu=x_pu))
    history = History({}, count=100, sigma=0.002)
    injection_mw = np.c_[history.mw, np.zeros(100)]
    closed_mw = dense_flows(coupled, injection_mw)[:, :-1]
    history.flow_mw += closed_mw - history.true_mw
    history.flow_mw[30:60] += (dense_flows(mesh(SPLIT_ENDS), injection_mw) - closed_mw)[30:60]

    belief = tcr.calibrate(history.study()).belief()
    ratios = pd.DataFrame(1 + belief.samples.parameters["x_pu"][:, :100], belief.network.lines.index, dtype=float)
    sampled_mw = np.array([dense_flows(belief.network, history.mw, dict(ratio)) for _, ratio in ratios.items()])
    is_covered = (sampled_mw.min(axis=0) <= closed_mw) & (closed_mw <= sampled_mw.max(axis=0))
    assert is_covered.mean() > 0.98


@pytest.mark.parametrize("age", [4, 100])
def test_hours_are_repaired_and_verified_on_a_split_that_lasts(age):
    study = split(np.s_[-age:]).study()
    p_mw = np.array([200.0, 40.0, 40.0, 40.0])

    def true_mw(p_mw):
        injection_mw = np.bincount(study.network.unit_index, p_mw, 16) - study.network.buses["load_mw"].to_numpy()
        return abs(split_flows(injection_mw[None])).max()

    rating_mw = 0.9 * true_mw(p_mw)
    network = replace(study.network, lines=study.network.lines.assign(rating_mw=rating_mw))
    study = replace(study, network=network, candidates=study.candidates.assign(p_mw=p_mw))
    calibration = tcr.calibrate(study)
    certificates = tcr.repair_dispatch(study, calibration)
    assert certificates.decisions["status"].tolist() == ["repaired"]
    assert 0.98 * rating_mw < true_mw(certificates.setpoints["p_mw"].to_numpy()) <= rating_mw
    assert tcr.verify(study, calibration, certificates) == []
    one_hour = tcr.Repairer(study, calibration).repair(p_mw, np.full(16, 20.0), time=study.candidates["time"][0])
    assert one_hour.p_mw == pytest.approx(certificates.setpoints["p_mw"].to_numpy())
