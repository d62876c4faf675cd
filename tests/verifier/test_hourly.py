"""Each hour is held to its own network. The certificates here are made hour by hour, on networks that never change."""

from dataclasses import replace

import pandas as pd
import pytest

from tcr.model.certificates import Certificates
from tcr.model.changes import spans, with_changes
from tcr.model.timeline import Timeline
from tests.repair.grids import feeder, hours, mesh

CHANGES = {
    "reactance": ("lines", "x_pu", ["l1", "l4"], [0.3, 0.02]),
    "shift": ("lines", "shift_deg", ["l2"], [2.0]),
    "rating": ("lines", "rating_mw", [f"l{line}" for line in range(14)], 30.0),
    "emergency rating": ("lines", "emergency_ratio", [f"l{line}" for line in range(14)], 1.0),
    "a line's end": ("lines", "to_bus", ["l1"], ["b5"]),
    "a unit's bus": ("units", "bus", ["g2"], ["b7"]),
    "voltage band": ("buses", "v_min_pu", ["b4", "b6"], 0.955),
}


def hour_by_hour(sample):
    times, parts = hours(3), []
    variants = Timeline().variants(sample.case.network, times, 1.0)
    for time, variant in zip(times, variants.first, strict=True):
        one = replace(sample, candidates=sample.candidates[sample.candidates["time"] == time])
        parts.append(one.changed(network=variants.networks[variant]).repair())
    return Certificates.concat(parts)


@pytest.mark.parametrize("name", CHANGES)
def test_an_hour_is_verified_on_its_own_network(name):
    usual = feeder(0, 3) if name == "voltage band" else mesh(0, 3).changed(contingencies=("l3", "l8"))
    second_hour = hours(3)[1:]
    changing = usual.changed(network=with_changes(usual.case.network, spans(*CHANGES[name], *second_hour)))
    assert changing.faults(hour_by_hour(changing)) == []

    faults = changing.faults(usual.repair())
    assert {pd.Timestamp(fault.split(",")[0]) for fault in faults} == {second_hour[0]}
