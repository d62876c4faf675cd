"""The stable names of stored types, so that moving a class breaks no store.

A package lists its stored types in `STORED`, as a name and the module that holds the class of that name. A store may
come from someone else, so nothing outside these lists is ever built.
"""

from __future__ import annotations

from importlib import import_module

from tcr.store.version1 import TAGS

PACKAGES = (
    "tcr.model",
    "tcr.physics.ampacity",
    "tcr.io.networks.hourly",
    "tcr.discovery",
    "tcr.discovery.ratings",
    "tcr.calibration",
    "tcr.calibration.ratings",
    "tcr.calibration.forecasts",
    "tcr.calibration.feedback",
)


def name_of(kind: type) -> str | None:
    """The name under which `kind` is stored, or None if it is not a stored type."""
    return kind.__name__ if _module_of(kind.__name__) == kind.__module__ else None


def type_named(tag: str) -> type | None:
    """The class that reads what was stored under `tag`, or None if there is none."""
    module = TAGS.get(tag) or _module_of(tag)
    return getattr(import_module(module), tag.rpartition(":")[2]) if module else None


def _module_of(name: str) -> str | None:
    for package in PACKAGES:
        if module := import_module(package).STORED.get(name):
            return f"{package}.{module}"
    return None
