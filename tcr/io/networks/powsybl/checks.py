"""What in a pypowsybl network is refused."""

from __future__ import annotations

from typing import Any

from tcr.io.networks.faults import Faults
from tcr.io.networks.powsybl.document import Document, read_document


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
    return document
