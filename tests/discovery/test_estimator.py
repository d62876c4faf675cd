"""The estimator's algebra, against pandapower, finite differences and dense least squares."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import least_squares

import tcr
from tcr.calibration.calibrate import study_residuals
from tcr.discovery.estimator import batches
from tcr.discovery.estimator.equations import Device
from tcr.discovery.estimator.fit import Start, fit_parameters
from tcr.discovery.estimator.information import ExactInformation, Information
from tcr.discovery.estimator.linearisation import Linearisation, Weights
from tcr.discovery.estimator.scans import scans_of
from tcr.discovery.estimator.states import power_flows
from tcr.discovery.estimator.unknowns import Unknowns
from tcr.model.parameters import BY_COLUMN
from tests.discovery import pandapower_history as ac
from tests.discovery.histories import SIGMA_MW, History, dense_flows, found

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")

FAULTS = {"l1": 1.5, "l14": 0.65}
LINE_METERS = [(kind, end) for kind in ("flow_mw", "flow_mvar", "current_a") for end in ("from", "to")]


def scans_and_unknowns(study, columns=("x_pu",)):
    scans = scans_of(study.network, study_residuals(study)[1].history, study.physics)
    return scans, Unknowns.of(scans, tuple(BY_COLUMN[column] for column in columns))


@pytest.mark.parametrize("column", BY_COLUMN)
def test_slopes_are_those_of_finite_differences(column):
    scans, unknowns = scans_and_unknowns(ac.ac_study(*LINE_METERS, ("voltage_pu", None)), [column])
    device = Device(BY_COLUMN[column], int(unknowns.element[3]), unknowns.scale[0])
    scans, random = scans.take(np.s_[:1]).with_devices([device], np.ones((1, 1), bool)), np.random.default_rng(0)
    equations, pinned = scans.equations, scans.targets(np.s_[:]).pinned
    state, departure = power_flows(scans, scans.past).state, 0.02 * random.standard_normal(len(unknowns))
    past = unknowns.applied(scans, departure)

    def half_difference(of_state, of_departure):
        above = equations.read(unknowns.applied(scans, departure + of_departure), state + of_state, pinned)
        below = equations.read(unknowns.applied(scans, departure - of_departure), state - of_state, pinned)
        return (above - below)[0] / 2

    jacobian, step = equations.jacobian(past, state, pinned), 1e-6 * random.standard_normal(state.shape)
    assert jacobian.by_state @ step[0] == pytest.approx(half_difference(step, 0), abs=1e-9)

    step, terms = 1e-5 * random.standard_normal(len(unknowns)), unknowns.terms(scans, past, state, scans.unit > 0)
    linear = Linearisation(equations, jacobian, Weights(np.ones((1, 1, equations.n_meter)), np.zeros(state.shape)))
    effect = linear.read_sources(terms.sources(step, equations.n_source)[None])[0, 0]
    assert effect == pytest.approx(half_difference(0, step), abs=1e-9)


@pytest.mark.parametrize("meters", [LINE_METERS[1::2], LINE_METERS[4:]], ids=["all at the to end", "currents alone"])
def test_meters_of_either_end_agree_with_pandapower(meters):
    study = ac.ac_study(*meters, ("voltage_pu", None))
    calibration, ids = tcr.calibrate(study), study.network.lines.index
    truth = {ids[ac.WRONG_LINE]: ac.REACTANCE_RATIO, ids[ac.WRONG_TRANSFORMER]: ac.TAP_RATIO}
    assert found(calibration) == pytest.approx(truth, rel=0.02)
    assert (calibration.meters["verdict"] == "ok").all()


def test_the_fit_is_that_of_dense_least_squares_over_states_and_parameters():
    """With noise on the injections too, so that the states have to be eliminated."""
    history, input_sigma_mw = History(FAULTS, count=10), 0.8
    history.mw += input_sigma_mw * history.random.standard_normal(history.mw.shape)
    study = history.study()
    sigma = study.measurements["sigma"].fillna(input_sigma_mw)
    scans, unknowns = scans_and_unknowns(replace(study, measurements=study.measurements.assign(sigma=sigma)))
    start = Start.nominal(scans, unknowns, np.array([1, 14]))
    fit = fit_parameters(fit_parameters(start).next_start())
    weight = np.sqrt(fit.noise.robustness[:, :40]) / (fit.noise.sigma * scans.unit)[:40]

    def misses(unknown):
        mw = np.c_[np.zeros(10), unknown[2:].reshape(10, -1)]
        flow_mw = dense_flows(history.network, mw, {"l1": 1 + unknown[0], "l14": 1 + unknown[1]})
        return np.r_[
            ((history.flow_mw - flow_mw) * weight[:, :24]).ravel(),
            ((history.mw - mw) * weight[:, 24:40])[:, 1:].ravel(),
        ]

    dense = least_squares(misses, np.r_[0, 0, history.mw[:, 1:].ravel()])
    error = np.sqrt(np.linalg.inv(dense.jac.T @ dense.jac).diagonal()[:2])
    assert abs(fit.selection.values - dense.x[:2]) / error == pytest.approx(0, abs=0.2)
    assert np.sqrt(fit.selection.covariance.diagonal()) == pytest.approx(error, rel=0.1)


def test_the_information_matrix_is_that_of_dense_slopes():
    history = History(count=60)
    scans, unknowns = scans_and_unknowns(history.study())
    fit = fit_parameters(Start.nominal(scans, unknowns))
    information = fit.marginal
    probed, ids = information.diagonal[:24], history.network.lines.index
    slopes = [(dense_flows(history.network, history.mw, {line: 1 + 1e-6}) - history.true_mw).ravel() for line in ids]
    weighted = np.array(slopes) / 1e-6 / SIGMA_MW
    dense = weighted @ weighted.T / fit.dispersion
    assert information.rows(np.arange(24))[:, :24] == pytest.approx(dense, abs=0.01 * dense.max())
    assert probed == pytest.approx(dense.diagonal(), rel=0.3)


def test_workers_change_no_bit_of_the_result(monkeypatch):
    monkeypatch.setattr(batches, "BATCH_STATES", 200)
    monkeypatch.setattr("tcr.arrays.CACHED_ENTRIES", 500)
    study = ac.ac_study(("flow_mw", "from"), ("current_a", "to"))
    alone, shared = tcr.calibrate(study), tcr.calibrate(study, workers=3)
    pd.testing.assert_frame_equal(alone.findings, shared.findings, check_exact=True)
    assert (alone.belief().samples.parameters["x_pu"] == shared.belief().samples.parameters["x_pu"]).all()


def test_the_information_matrix_follows_each_of_many_topologies():
    study = ac.ac_study(("flow_mw", "from"), ("flow_mvar", "from"))
    scans, unknowns = scans_and_unknowns(study)
    closed, from_bus, to_bus = scans.past.wiring.copies(scans.past.topology)
    in_loops = np.array([[1, 2, 3, 4, 5, 6], [7, 8, 9, 10, 12, 14]])
    for lines in np.array(np.meshgrid(*in_loops)).reshape(2, -1):
        closed[np.arange(len(scans)), lines] = False
    scans = replace(scans, past=scans.past.rewired(np.s_[:], closed, from_bus, to_bus))
    start = Start.nominal(scans, unknowns)
    terms = unknowns.terms(start.scans, start.past, start.states.state, start.noise.sigma > 0)
    arguments, entries = (start.scans, start.past, start.noise, start.states, terms), np.arange(len(unknowns))
    exact = ExactInformation(*arguments).rows(entries)
    assert len(start.scans.past.wiring.closed) > 32
    assert Information(*arguments).rows(entries) == pytest.approx(exact, abs=1e-6 * exact.max())
