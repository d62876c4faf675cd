"""What is kept of a table's validation."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from tcr.errors import Problem

Validation = dict[str, Any]
"""Plain data: the `table` and its `file`, its `rows`, the `gaps` in each column that may have some, the `suite`'s name,
the number of `checks` that passed, and Great Expectations' `results`."""

_COUNTS = ("element_count", "missing_count")


@dataclass(frozen=True)
class FailedExpectation(Problem):
    """A problem that brings its table's results along, so that a failed run can keep them."""

    validation: Validation = field(default_factory=dict, compare=False, repr=False)


def joined(parts: Iterable[Validation]) -> list[Validation]:
    """One validation for each table, from those of its parts. All have passed."""
    by_table: dict[str, list[Validation]] = {}
    for part in parts:
        by_table.setdefault(part["table"], []).append(part)
    return [_join(same_table) for same_table in by_table.values()]


def _join(parts: list[Validation]) -> Validation:
    rows = sum(part["rows"] for part in parts)
    gaps = sum((Counter(part["gaps"]) for part in parts), Counter[str]())
    results: dict[str, Any] = {}
    for result in (result for part in parts for result in part["results"]):
        description = result["expectation_config"]["description"]
        results[description] = _added(results[description], result) if description in results else result
    return parts[0] | {"rows": rows, "gaps": dict(gaps), "checks": len(results), "results": list(results.values())}


def _added(first: dict[str, Any], second: dict[str, Any]) -> dict[str, Any]:
    total, more = dict(first["result"]), second["result"]
    is_row_count = isinstance(total.get("observed_value"), int)
    for name in ("observed_value",) if is_row_count else _COUNTS:
        if total.get(name) is not None:
            total[name] += more.get(name) or 0
    if total.get("missing_count"):
        total["missing_percent"] = 100 * total["missing_count"] / total["element_count"]
    return first | {"result": total}
