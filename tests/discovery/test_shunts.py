"""Capacitors that the model lacks, or that switch by themselves, in histories that pandapower solved."""

from dataclasses import replace

import numpy as np
import pytest

import tcr
from tests.discovery.histories import bad_meters
from tests.discovery.pandapower_history import SCANS, ac_study, true_values

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")
BUS = 9


def with_bank(bank_mvar):
    """The study, if the load at one bus had drawn as much more as a bank there gave."""
    study = ac_study(("flow_mw", "from"), ("flow_mvar", "from"), ("voltage_pu", None))
    name, readings = study.network.buses.index[BUS], study.measurements.copy()
    voltage_pu = true_values(None)[1]["voltage_pu", None][:, BUS]
    readings.loc[(readings["kind"] == "injection_mvar") & (readings["id"] == name), "value"] -= (
        bank_mvar * voltage_pu**2
    )
    return replace(study, measurements=readings), name


def test_a_bank_that_the_model_lacks_is_a_finding_and_its_meter_is_sound():
    study, bus = with_bank(8.0)
    calibration = tcr.calibrate(study)
    assert calibration.findings.query("discovered and kind == 'shunt'")["id"].tolist() == [bus]
    assert calibration.network.buses["shunt_mvar"][bus] == pytest.approx(8, abs=0.2)
    assert calibration.apply(study.network).buses["shunt_mvar"][bus] == pytest.approx(8, abs=0.2)
    assert not bad_meters(calibration)


def test_one_wrong_reading_of_a_silent_meter_makes_no_bank():
    study, bus = with_bank(4.0)
    readings = study.measurements
    is_own = (readings["kind"] == "injection_mvar") & (readings["id"] == bus)
    belief = tcr.calibrate(replace(study, measurements=readings[~is_own | (is_own.cumsum() == 1)])).belief()
    assert belief.network.buses["shunt_mvar"][bus] == pytest.approx(0, abs=0.5)


@pytest.mark.parametrize("bank_mvar", [0.0, 60.0])
def test_beside_an_unmetered_load_only_a_bank_too_large_for_that_load_counts(bank_mvar):
    study, bus = with_bank(0.0)
    buses, readings = study.network.buses.copy(), study.measurements
    buses.loc[bus, "shunt_mvar"] = -bank_mvar
    is_own = (readings["kind"] == "injection_mvar") & (readings["id"] == bus)
    study = replace(study, network=replace(study.network, buses=buses), measurements=readings[~is_own])
    belief = tcr.calibrate(study).belief()
    assert belief.network.buses["shunt_mvar"][bus] == pytest.approx(0, abs=10)
    has_errors = belief.samples.shunt_mvar is not None and belief.samples.shunt_mvar[BUS].any()
    assert has_errors == (bank_mvar > 0)


def test_a_bank_that_switches_is_sampled_as_a_regulator_of_its_bus():
    calibration = tcr.calibrate(with_bank(np.repeat([0.0, 8, 4, 0, 4, 8], SCANS // 6))[0])
    regulators = calibration.belief().samples.regulators
    assert (regulators.kind.tolist(), regulators.bus.tolist()) == (["shunt_mvar"], [BUS])
    assert regulators.lowest[0] < 0 < 8 < regulators.highest[0]
    assert not bad_meters(calibration)
