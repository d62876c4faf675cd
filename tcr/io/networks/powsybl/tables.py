"""The tables of pypowsybl whose columns of regulation were renamed in 1.17, in one form for every version."""

from __future__ import annotations

from functools import cache
from importlib import metadata
from typing import Any

import numpy as np
import pandas as pd

PLACE = ["voltage_level_id", "bus_id", "bus_breaker_bus_id", "node", "connected"]
REACTIVE_RANGE = ["min_q", "max_q", "min_q_at_target_p", "max_q_at_target_p"]
_REGULATION = ["regulating", "regulation_mode", "regulation_value", "local_target_v", "local_target_q"]


@cache
def is_renamed() -> bool:
    major, minor = metadata.version("pypowsybl").split(".")[:2]
    return (int(major), int(minor)) >= (1, 17)


def regulators(model: Any, kind: str, columns: list[str]) -> pd.DataFrame:
    """`model.get_<kind>` with `PLACE`, `columns` and these:

    `holds` says whether it regulates a voltage, to `target_kv` at `regulated_bus_id`. `local_kv` is the voltage at its
    own bus that does the same, where known. `q_mvar` is its set point otherwise, in the sign of its kind.
    """
    read = getattr(model, f"get_{kind}")
    own = [*PLACE, *columns, *(["regulated_element_id"] if kind == "batteries" else ["regulated_bus_id"])]
    if is_renamed():
        table = read(attributes=list(dict.fromkeys([*own, *_REGULATION])))
        reactive = table["regulation_mode"] == "REACTIVE_POWER"
        remote_mvar = table["regulation_value"].where(reactive & (kind != "generators"))
        table = table.assign(
            holds=table["regulating"] & ~reactive,
            target_kv=table["regulation_value"].fillna(table["local_target_v"]),
            local_kv=table["local_target_v"].where(table["regulation_value"].notna()),
            q_mvar=table["local_target_q"].fillna(remote_mvar),
        )
    else:
        table = _before_renaming(model, kind, own)
    if kind == "batteries":
        bus_of_element = model.get_terminals()["bus_id"].groupby(level=0).first() if len(table) else {}
        table["regulated_bus_id"] = table["regulated_element_id"].map(bus_of_element)
    regulated = table["regulated_bus_id"].astype(object)
    return table.assign(regulated_bus_id=regulated.where(regulated.notna() & (regulated != ""), table["bus_id"]))


def shunts(model: Any) -> pd.DataFrame:
    """`PLACE`, `g`, `b` and `regulating`."""
    regulating = "regulating" if is_renamed() else "voltage_regulation_on"
    table = model.get_shunt_compensators(attributes=[*PLACE, "g", "b", regulating])
    return table.rename(columns={regulating: "regulating"})


def holding_voltage(model: Any, kind: str, columns: list[str]) -> pd.DataFrame:
    """The ratio tap changers or shunts that hold a voltage: `columns`, and `target_kv` at `regulating_bus_id`."""
    read = getattr(model, f"get_{kind}")
    own = [*columns, "target_deadband", "regulating_bus_id"]
    is_shunt = kind == "shunt_compensators"
    if not is_renamed():
        regulating = "voltage_regulation_on" if is_shunt else "regulating"
        table = read(attributes=[*own, regulating, "target_v"])
        return table.assign(target_kv=table["target_v"])[table[regulating].astype(bool)]
    local = ["local_target_v"] * is_shunt
    table = read(attributes=[*own, "regulating", "regulation_mode", "regulation_value", *local])
    target_kv = table["regulation_value"].fillna(table.get("local_target_v", np.nan))
    holds = table["regulating"].astype(bool) & (table["regulation_mode"] == "VOLTAGE")
    return table.assign(target_kv=target_kv)[holds]


def slopes_kv_per_mvar(model: Any) -> pd.Series:
    """How far the voltage of each static var compensator that has a slope falls with its output."""
    if not is_renamed():
        return model.get_extensions("voltagePerReactivePowerControl")["slope"].astype(float)
    return model.get_static_var_compensators(attributes=["slope"])["slope"].dropna()


def _before_renaming(model: Any, kind: str, columns: list[str]) -> pd.DataFrame:
    read = getattr(model, f"get_{kind}")
    if kind == "batteries":
        table = read(attributes=[*(name for name in columns if name != "regulated_element_id"), "target_q"])
        table = table.join(model.get_extensions("voltageRegulation"))
    elif kind == "static_var_compensators":
        table = read(attributes=[*columns, "target_v", "target_q", "regulation_mode"])
        table["voltage_regulator_on"] = table["regulating"] & (table["regulation_mode"] == "VOLTAGE")
    else:
        local = ["equivalent_local_target_v"] * (kind == "generators")
        table = read(attributes=[*columns, "target_v", "target_q", "voltage_regulator_on", *local])
    return table.assign(
        holds=table["voltage_regulator_on"].eq(True),
        target_kv=table["target_v"].astype(float),
        local_kv=table.get("equivalent_local_target_v", np.nan),
        q_mvar=table["target_q"],
    )
