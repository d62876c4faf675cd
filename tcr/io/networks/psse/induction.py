"""Induction machines, as the power that their equivalent circuit draws at the file's voltage."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from tcr.io.networks.faults import Faults
from tcr.io.networks.psse.case import Case
from tcr.io.networks.psse.topology import Topology
from tcr.model.network import WARNING

# A record may name a standard design in place of a circuit. This single cage of usual values then stands in, in pu.
_USUAL_CIRCUIT = {"ra": 0.02, "xa": 0.08, "xm": 3.0, "r1": 0.015, "x1": 0.1}
_NO_SECOND_CAGE = {"r2": 999.0, "x2": 999.0, "x3": 0.0}
_MECHANICAL = 1  # PCODE: PSET is the power at the shaft, not at the terminals
_SLIPS = np.geomspace(1e-9, 1.0, 4000)


def drawn_by_machines(machines: pd.DataFrame, case: Case, topology: Topology, faults: Faults) -> pd.Series:
    """The complex MVA that each machine draws. A generator has a negative PSET."""
    faults.note(machines.index, [True] * len(machines), "Induction machines are part of their bus's load")
    lacking = ~(machines["xm"] > 0) | ~(machines["r1"] > 0)
    faults.note(machines.index, lacking, f"{WARNING}Induction machines with no circuit get usual Mvar and losses")
    circuit = {name: machines[name].mask(lacking).fillna(usual) for name, usual in _USUAL_CIRCUIT.items()}
    has_second_cage = ~lacking & (machines["r2"] > 0)
    circuit |= {name: machines[name].where(has_second_cage).fillna(none) for name, none in _NO_SECOND_CAGE.items()}

    rated_pu = (machines["ratekv"].where(machines["ratekv"] > 0) / topology.kv(machines["ibus"])).fillna(1.0)
    machines = machines.assign(
        **circuit,
        voltage_pu=topology.solved_pu(machines["ibus"]) / rated_pu,
        mbase=machines["mbase"].where(machines["mbase"] > 0, case.base_mva),
    )
    drawn_mva = pd.Series([_drawn_mva(machine) for machine in machines.itertuples()], machines.index, complex)
    what = "this induction machine would stall: its circuit cannot carry PSET at the file's voltage"
    faults.refuse("record", machines.index, drawn_mva.isna(), what, "Correct PSET or MBASE, or make it a load.")
    return drawn_mva.fillna(0.0)


def _drawn_mva(machine: Any) -> complex:
    """At the smallest slip that gives PSET, or NaN if none does. Saturation is left out."""
    direction = -1.0 if machine.pset < 0 else 1.0
    slip = direction * _SLIPS
    first_cage = machine.r1 / slip + 1j * machine.x1
    second_cage = machine.r2 / slip + 1j * machine.x2
    rotor = 1j * machine.x3 + 1 / (1 / first_cage + 1 / second_cage)
    behind_stator = 1 / (1 / rotor + 1 / (1j * machine.xm))
    current = machine.voltage_pu / (machine.ra + 1j * machine.xa + behind_stator)
    terminal_mva = machine.voltage_pu * current.conj() * machine.mbase
    shaft_mw = abs(current) ** 2 * behind_stator.real * (1 - slip) * machine.mbase

    reached_mw = direction * (shaft_mw if machine.pcode == _MECHANICAL else terminal_mva.real)
    enough = np.flatnonzero(reached_mw >= abs(machine.pset))
    if not len(enough):
        return complex(np.nan)
    stable = slice(enough[0] + 1)
    return complex(np.interp(abs(machine.pset), reached_mw[stable], terminal_mva[stable]))
