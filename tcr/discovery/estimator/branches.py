"""What a line carries, given the voltages at its ends, under each of the three models.

Everything is in per unit and radians. Lines run along the last axis, and each is taken to be closed.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import ClassVar, NamedTuple

import numpy as np

from tcr.arrays import Complexes, Floats
from tcr.model.settings import Model, Physics
from tcr.physics.circuit import EndSlopes, two_port


class Across(NamedTuple):
    """The angle across each line, and the voltages at its two ends."""

    angle_rad: Floats
    from_pu: Floats
    to_pu: Floats


class Branches(ABC):
    """Some lines, given as columns of the lines table."""

    has_voltages: ClassVar[bool]
    has_losses: ClassVar[bool]

    @abstractmethod
    def __init__(self, lines: Mapping[str, Floats]) -> None: ...

    @abstractmethod
    def powers(self, across: Across) -> tuple[Complexes, Complexes]:
        """P + jQ into each line at its from end and at its to end."""

    @abstractmethod
    def slopes(self, across: Across) -> tuple[EndSlopes, EndSlopes]:
        """The derivatives of `powers`."""


class DcBranches(Branches):
    """MATPOWER's DC model: P = (θ_from - θ_to - shift) / (x · tap). Its powers are real numbers."""

    has_voltages, has_losses = False, False

    def __init__(self, lines: Mapping[str, Floats]) -> None:
        reactance = lines["x_pu"] * lines["tap"]
        self._susceptance: np.ndarray = 1 / np.where(reactance == 0, np.inf, reactance)
        self._shift_rad = np.radians(lines["shift_deg"])

    def powers(self, across: Across) -> tuple[Complexes, Complexes]:
        flow: np.ndarray = self._susceptance * (across.angle_rad - self._shift_rad)
        return flow, -flow

    def slopes(self, across: Across) -> tuple[EndSlopes, EndSlopes]:
        none = np.zeros(1, complex)
        return EndSlopes(self._susceptance, none, none), EndSlopes(-self._susceptance, none, none)


class LinDistFlowBranches(Branches):
    """Baran and Wu's (V_from² / tap² - V_to²) / 2 = r P + x Q, with θ_from - θ_to = x P - r Q. Together:

    P + jQ = (drop - j angle) / (r - jx)
    """

    has_voltages, has_losses = True, False

    def __init__(self, lines: Mapping[str, Floats]) -> None:
        self._admittance: np.ndarray = 1 / (lines["r_pu"] - 1j * lines["x_pu"])
        self._tap: np.ndarray = lines["tap"]

    def powers(self, across: Across) -> tuple[Complexes, Complexes]:
        drop = ((across.from_pu / self._tap) ** 2 - across.to_pu**2) / 2
        flow: np.ndarray = self._admittance * (drop - 1j * across.angle_rad)
        return flow, -flow

    def slopes(self, across: Across) -> tuple[EndSlopes, EndSlopes]:
        at_from = EndSlopes(
            by_angle=-1j * self._admittance,
            by_from_pu=np.asarray(self._admittance * across.from_pu / self._tap**2, complex),
            by_to_pu=np.asarray(-self._admittance * across.to_pu, complex),
        )
        return at_from, EndSlopes(*(-slope for slope in at_from))


class AcBranches(Branches):
    """The pi model that the repair's AC flow uses."""

    has_voltages, has_losses = True, True

    def __init__(self, lines: Mapping[str, Floats]) -> None:
        self._ports = two_port({**lines, "in_service": np.ones(1)})

    def powers(self, across: Across) -> tuple[Complexes, Complexes]:
        rotation = np.cos(across.angle_rad) + 1j * np.sin(across.angle_rad)
        return self._ports.powers(across.from_pu * rotation, across.to_pu + 0j)

    def slopes(self, across: Across) -> tuple[EndSlopes, EndSlopes]:
        return self._ports.slopes(*across)


_LINEAR: dict[Model, type[Branches]] = {"dc": DcBranches, "lindistflow": LinDistFlowBranches}


def branch_model(model: Model, physics: Physics) -> type[Branches]:
    return AcBranches if physics == "ac" else _LINEAR[model]
