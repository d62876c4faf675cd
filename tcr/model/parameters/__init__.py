"""The parameters that discovery tests. Each is one module here and one line of `_MODULES`."""

import pkgutil

from tcr.model.parameters import parameter

Parameter = parameter.Parameter

_MODULES = (
    "reactance",
    "resistance",
    "tap",
    "mesh_resistance",
    "shunt",
    "shift",
)
PARAMETERS: tuple[Parameter, ...] = tuple(pkgutil.resolve_name(f"{__name__}.{name}:PARAMETER") for name in _MODULES)
# A column that several models test has one name and one meaning.
BY_COLUMN: dict[str, Parameter] = {each.column: each for each in reversed(PARAMETERS)}
