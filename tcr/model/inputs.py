"""Every input table, declared once.

From its entry here follow its key in the study file, the order of reading, its task and cache key, its contract, its
field of `Study` and `Case`, and its place in a stored run.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Literal, TypeVar, get_args

from tcr.model.settings import Settings

Use = Literal["case", "history", "ratings", "own stage"]
Holder = TypeVar("Holder", bound=type)

# What a reader may need besides earlier tables and settings.
STUDY_NEEDS = ("model", "physics", "timezone")
DERIVED_NEEDS = ("times", "usable", "own_bounds", "own_outputs", "units_known")


@dataclass(frozen=True)
class InputTable:
    """An input table. Its functions are named as "module:function" within `tcr.io.study`, and load when they run.

    Attributes:
        name: its key under `[inputs]`, the module of its contract in `tcr.model.tables`, and its field of `Study`.
        check: turns the gathered rows into a `Table`. It is called as `check(rows, network, *needs)`.
        needs: what else `check` is handed, which is all that it can know and all that its cache key holds. Each is an
            earlier table (its frame, or None), a setting, one of `STUDY_NEEDS`, "times" (the candidates') or "usable"
            (the mask of the lines that are ever in service, or that the repair may close).
        used_by: who is handed the frame, under the table's name. "case" makes it a field of `Case`, for the repair
            and the verifier. "history" makes it a keyword of `compute_residuals`, and "ratings" one of `rate_lines`.
            With "own stage", the pipeline passes it on by hand.
        amend: changes the network that all later readers and stages see, as `amend(network, table)`.
        rewrite: changes the rows of every later table before they are checked, as `rewrite(rows, frame)`.
        ids_from: tables that add ids which this one may name. While one is at fault, those ids are not checked.
        past: it holds readings, so a run reads only the files and rows within its history.
    """

    name: str
    check: str
    needs: tuple[str, ...] = ()
    used_by: tuple[Use, ...] = ()
    amend: str = ""
    rewrite: str = ""
    ids_from: tuple[str, ...] = ()
    past: bool = False


def declare(*tables: InputTable) -> dict[str, InputTable]:
    """The tables by name. Refuses a declaration under which a table would be read wrongly, or read and never used."""
    needed = {need for table in tables for need in table.needs}
    declared: dict[str, InputTable] = {}
    for table in tables:
        offered = {*declared, *STUDY_NEEDS, *DERIVED_NEEDS, *Settings.model_fields}
        if unknown := {*table.needs, *table.ids_from} - offered:
            raise ValueError(f"input {table.name} needs {sorted(unknown)}, which is no setting and no earlier table")
        if uses := set(table.used_by) - set(get_args(Use)):
            raise ValueError(f"input {table.name} is used by {sorted(uses)}, which is not among {get_args(Use)}")
        if not (table.used_by or table.amend or table.rewrite or table.name in needed):
            raise ValueError(f"input {table.name} would be read and never used: give it used_by")
        if table.amend and not all(earlier.amend for earlier in declared.values()):
            raise ValueError(f"input {table.name} amends the network, so it must stand before those that do not")
        declared[table.name] = table
    return declared


# In the order of reading.
INPUTS = declare(
    InputTable("aliases", "aliases:check_aliases", amend="aliases:with_aliases", rewrite="aliases:rewrite_ids"),
    InputTable("crac", "crac:check_crac", amend="crac:with_crac"),
    InputTable("units", "units:check_units", ("reactive_limits",), amend="units:with_units"),
    InputTable("bids", "bids:check_bids", used_by=("case",), amend="bids:with_bids", ids_from=("units",)),
    InputTable("storage", "storage:check_storage", amend="storage:with_storage", ids_from=("units",)),
    InputTable("links", "remedies:check_links", used_by=("case",), amend="remedies:with_links"),
    InputTable("schedules", "schedules:check_schedules", amend="schedules:with_schedules", ids_from=("units", "links")),
    InputTable("switching", "switching:check_switching", used_by=("case", "history"), amend="switching:with_outages"),
    InputTable(
        "candidates",
        "candidates:check_candidates",
        ("model", "own_bounds", "own_outputs"),
        ("own stage",),
        ids_from=("units",),
    ),
    InputTable("loads", "loads:check_loads", ("model", "times"), ("own stage",)),
    InputTable("supply", "supply:check_supply", ("model", "physics", "times"), ("case",)),
    InputTable("switches", "switches:check_switches", ("model", "switching", "times", "max_switched"), ("case",)),
    InputTable("tags", "tags:check_tags"),
    InputTable("measurements", "measurements:check_measurements", ("units_known", "tags"), ("own stage",), past=True),
    InputTable("forecasts", "measurements:check_forecasts", used_by=("own stage",), ids_from=("units",), past=True),
    InputTable("lines", "lines:check_lines", ("usable",), ("ratings",)),
    InputTable("equipment", "equipment:check_equipment", used_by=("case",)),
    InputTable("shifters", "remedies:check_shifters", ("usable",), ("case", "history")),
    InputTable(
        "contingencies", "contingencies:check_contingencies", ("usable",), ("case",), ids_from=("units", "links")
    ),
    InputTable("unmonitored", "unmonitored:check_unmonitored", ("contingencies",), ("case",)),
    InputTable("interfaces", "interfaces:check_interfaces", ("contingencies",), ("case",)),
)

# The weather has readers of its own, since its files are seldom plain tables.
FILE_INPUTS = (*INPUTS, "weather", "weather_forecasts")


def used_by(use: Use) -> tuple[str, ...]:
    """The names of the tables that are handed to this part of a run."""
    return tuple(name for name, table in INPUTS.items() if use in table.used_by)


def earlier_tables(table: InputTable) -> tuple[str, ...]:
    """The tables whose frames reading this one takes."""
    before = list(INPUTS)[: list(INPUTS).index(table.name)]
    wanted = {*table.needs, *("switching", "switches") * ("usable" in table.needs)}
    return tuple(name for name in before if name in wanted or INPUTS[name].rewrite)


def with_table_fields(names: Iterable[str]) -> Callable[[Holder], Holder]:
    """Goes below `@dataclass`. Adds a last field, None by default, for each of these tables that the class lacks."""

    def add_fields(holder: Holder) -> Holder:
        for name in names:
            if name not in holder.__annotations__:
                holder.__annotations__[name] = "pd.DataFrame | None"
                setattr(holder, name, None)
        return holder

    return add_fields
