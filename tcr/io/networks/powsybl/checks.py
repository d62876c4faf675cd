"""What in a pypowsybl network has no model here. It is refused where it bears on a flow or a limit, and else noted."""

from __future__ import annotations

from typing import Any

import pandas as pd

from tcr.io.networks.faults import Faults
from tcr.io.networks.powsybl import tables
from tcr.io.networks.powsybl.document import Document, read_document
from tcr.model.network import IN_AC, WARNING


def check_model(model: Any, faults: Faults) -> Document:
    """Stop unless the model is a whole case that can be converted."""
    if len(model.get_dc_nodes()):
        faults.add("DC nodes", "detailed DC grids are not modelled", "Replace each with HVDC lines, or with loads.")
    if model.get_validation_level().name != "STEADY_STATE_HYPOTHESIS":
        what = "it describes the equipment, but lacks loads, outputs or tap positions"
        faults.add("", what, "Export a whole case; in CGMES, include every SSH profile.")
    faults.stop_if_any()

    document = read_document(model)
    angles = model.get_voltage_angle_limits().index
    cure = "Remove it from the file, and limit the MW between those buses under interfaces."
    faults.refuse("angle limit", angles, [True] * len(angles), "limits on angle differences are not modelled", cure)
    if document.outages:
        closed = model.get_terminals()["connected"].groupby(level=0).all()
        what = "its operating status is an outage, but it is connected"
        marked = closed.index.isin(document.outages)
        faults.refuse("element", closed.index, closed & marked, what, "Disconnect it, or correct its status.")
    faults.stop_if_any()

    ratio = model.get_ratio_tap_changers(attributes=["regulating"])["regulating"]
    faults.note(ratio.index, ratio, "Tap changers that regulate a voltage stay at their saved tap")
    phase = model.get_phase_tap_changers(attributes=["regulating"])["regulating"]
    faults.note(phase.index, phase, f"{WARNING}the result holds only while these regulating shifters keep their tap")
    unused = {
        "static var compensators hold their voltage with no slope": tables.sloped_compensators(model),
        "loads draw their power whatever the voltage": document.load_models,
        "units that regulate a branch's Mvar keep their own set point": document.remote_mvar,
        "units keep their own set point, with no secondary voltage control of the zones": document.control_zones,
    }
    for text, names in unused.items():
        faults.note(pd.Index(names), [True] * len(names), IN_AC + text)
    return document
