"""Trust-calibrated certified repair of a grid dispatch.

The names below are the library's public API. They load on first use, so that the command line starts quickly.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from tcr.api import repair_dispatch, verify
    from tcr.calibration.calibrate import Calibration, calibrate
    from tcr.certificate.tables import Certificates
    from tcr.errors import InputError
    from tcr.grid.network import Network
    from tcr.grid.read import read_network
    from tcr.inputs.frames import build_study
    from tcr.inputs.load import load_study
    from tcr.repair.linear import LinearRepair, repair_linear
    from tcr.settings import Settings, Site
    from tcr.study import Study

_HOMES = {
    "Calibration": "calibration.calibrate",
    "Certificates": "certificate.tables",
    "InputError": "errors",
    "LinearRepair": "repair.linear",
    "Network": "grid.network",
    "Settings": "settings",
    "Site": "settings",
    "Study": "study",
    "build_study": "inputs.frames",
    "calibrate": "calibration.calibrate",
    "load_study": "inputs.load",
    "read_network": "grid.read",
    "repair_dispatch": "api",
    "repair_linear": "repair.linear",
    "verify": "api",
}

__all__ = [
    "Calibration",
    "Certificates",
    "InputError",
    "LinearRepair",
    "Network",
    "Settings",
    "Site",
    "Study",
    "build_study",
    "calibrate",
    "load_study",
    "read_network",
    "repair_dispatch",
    "repair_linear",
    "verify",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'tcr' has no attribute {name!r}")
    return getattr(import_module(f"tcr.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
