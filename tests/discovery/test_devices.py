"""What holds a voltage by itself, or fails to, in histories that pandapower solved."""

from dataclasses import replace

import numpy as np
import pandapower as pp
import pytest

import tcr
from tests.discovery.pandapower_history import ac_study, true_values

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")
METERS = ("flow_mw", "from"), ("flow_mvar", "from"), ("voltage_pu", None)
# Positions among the network's lines and its units. The unit's bus has no load.
MOVING, UNIT = 15, 4


def moving_tap(net, scan):
    net.trafo.loc[MOVING - len(net.line), "vn_hv_kv"] = 135 * (1 + 0.0125 * (scan % 5 - 2))


def test_a_tap_that_moves_is_a_regulator_and_has_no_error_of_its_own_besides():
    samples = tcr.calibrate(ac_study(*METERS, change=moving_tap)).belief().samples
    assert MOVING in samples.regulators.element[samples.regulators.is_tap]
    assert not samples.parameters["tap"][MOVING].any()


def voltages(change):
    network, values = true_values(change)
    return values["voltage_pu", None][:, network.to_index[MOVING]]


def holding_its_bus(net, scan):
    idle_pu = voltages(None)
    net.trafo.loc[MOVING - len(net.line), "vn_hv_kv"] = 135 * (1 + 2 * (idle_pu[scan] - idle_pu.mean()))


def test_a_regulators_droop_is_the_share_of_a_swing_that_it_let_through():
    regulators = tcr.calibrate(ac_study(*METERS, change=holding_its_bus)).belief().samples.regulators
    share = np.polyfit(voltages(None), voltages(holding_its_bus), 1)[0]
    assert 0.1 < share < 0.6
    assert regulators.element.tolist() == [MOVING]
    assert regulators.droop.share == pytest.approx([share], abs=0.05)


def resting_at_its_least_mvar(net, scan):
    """In every fourth scan the unit stays at its lower limit, though its voltage has fallen below its setpoint."""
    if not len(net.sgen):
        pp.create_sgen(net, net.gen["bus"].iloc[-1], p_mw=0.0, q_mvar=net.gen["min_q_mvar"].iloc[-1])
    net.sgen["in_service"] = is_resting = scan % 4 == 0
    net.gen.loc[net.gen.index[-1], "in_service"] = not is_resting


def test_the_voltage_of_a_unit_at_a_reactive_limit_is_no_error_of_its_setpoint():
    study = ac_study(*METERS, change=resting_at_its_least_mvar)
    bus = study.network.unit_index[UNIT]
    assert tcr.calibrate(study).belief().samples.supply_pu[bus].min() < -0.02

    limited = replace(study, settings=study.settings.model_copy(update={"reactive_limits": True}))
    assert tcr.calibrate(limited).belief().samples.supply_pu is None
