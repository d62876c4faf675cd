"""An input table's declaration, as its reader asks about it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

from tcr.model.catalogue import CONTRACTS
from tcr.model.declaration import Column, Contract, Kind

# Far above any real power or price, and far below what a solver takes for infinite.
LARGEST = 1e9


@dataclass(frozen=True)
class Schema:
    """A row is known by its `keys`, and by its time if the table is `timed`. Neither `keys` nor `columns` has `time`.

    `labels` are the columns of text, and `moments` those of times, such as the start of an outage.
    `tags` are those of the study's tags table, under which a file of readings may go by tag.
    """

    contract: Contract
    name: str
    timed: bool
    keys: tuple[str, ...]
    columns: tuple[str, ...]
    required: tuple[str, ...]
    labels: tuple[str, ...]
    moments: tuple[str, ...]
    flags: tuple[str, ...]
    numbers: tuple[Column, ...]
    tags: frozenset[str] | None = None


@cache
def schema_of(table: str) -> Schema:
    return schema_from(CONTRACTS[table])


def schema_from(contract: Contract) -> Schema:
    columns = [column for column in contract.columns if column.name != "time"]

    def names(kind: Kind) -> tuple[str, ...]:
        return tuple(column.name for column in columns if column.kind == kind)

    return Schema(
        contract,
        contract.name,
        timed="time" in contract.key,
        keys=tuple(name for name in contract.key if name != "time"),
        columns=tuple(column.name for column in columns),
        required=tuple(column.name for column in columns if not (column.may_have_gaps or column.defaulted)),
        labels=names("text"),
        moments=names("time"),
        flags=names("flag"),
        numbers=tuple(column for column in columns if column.kind == "number"),
    )
