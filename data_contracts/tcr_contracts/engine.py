"""Runs checks as a Great Expectations suite. The library takes seconds to import, so that waits until it is needed.

An expectation costs milliseconds however few its rows, and copies long columns. So each check hands in only the values
that decide it, and checks that demand the same share one expectation. Whole columns are read only to word a failure.
"""

from __future__ import annotations

import logging
import os
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from tcr_contracts.checks import UNIQUE, Check

EXAMPLES = 3

# The library keeps its context in a global, and two threads on one context mix up their batches without an error.
_LOCK = threading.Lock()
_SUITES: ContextVar[bool] = ContextVar("suites", default=True)


@dataclass(frozen=True, eq=False)
class Failure:
    """A check that failed on `count` rows, and the positions of the first few."""

    check: Check
    count: int
    positions: tuple[int, ...]


@contextmanager
def without_suites() -> Iterator[None]:
    """Judge the same values in NumPy, and load the library only to word a failure. For work that stores nothing."""
    token = _SUITES.set(False)
    try:
        yield
    finally:
        _SUITES.reset(token)


def run_checks(checks: Sequence[Check]) -> list[Failure]:
    """Validate the checks of any number of tables as one suite."""
    with _LOCK:
        suspects = _suspects(checks) if _SUITES.get() and checks else [check for check in checks if not check.holds()]
        return [failure for check in suspects if (failure := _locate(check))]


def _suspects(checks: Sequence[Check]) -> list[Check]:
    """The checks of each expectation that fails."""
    batches = _batches()
    from great_expectations import ExpectationSuite

    groups: dict[str, list[Check]] = {}
    for check in checks:
        groups.setdefault(f"{check.expectation} {check.arguments}", []).append(check)
    alike = {str(number): group for number, group in enumerate(groups.values())}
    # Shorter columns end in gaps, which these expectations pass over.
    columns = {name: pd.Series(_deciding(group)) for name, group in alike.items()}
    batch = batches.get_batch({"dataframe": pd.DataFrame(columns)})
    suite = ExpectationSuite("tcr", [_expectation(group[0], name) for name, group in alike.items()])
    results = batch.validate(suite, result_format="BOOLEAN_ONLY").results
    if len(results) != len(alike):
        raise RuntimeError(f"only {len(results)} of {len(alike)} expectations ran")
    failed = {check for result in results if not result.success for check in alike[result.expectation.column]}
    return [check for check in checks if check in failed]


def _deciding(alike: list[Check]) -> np.ndarray:
    values = [check.deciding() for check in alike]
    if alike[0].expectation == UNIQUE:
        # Each table's closest keys become 0 and 0, or 0 and 1, and are then moved clear of the other tables'.
        values = [2 * number + pair.clip(max=1) for number, pair in enumerate(values)]
    return np.concatenate(values)


def _expectation(check: Check, column: str) -> Any:
    from great_expectations import expectations

    return getattr(expectations, check.expectation)(column=column, **check.arguments)


def _locate(check: Check) -> Failure | None:
    batch = _batches().get_batch({"dataframe": pd.DataFrame({"values": check.values})})
    wanted = {"result_format": "SUMMARY", "partial_unexpected_count": EXAMPLES}
    outcome = batch.validate(_expectation(check, "values"), result_format=wanted)
    if outcome.success:
        return None
    if "unexpected_count" not in outcome.result:
        raise RuntimeError(f"{check.expectation} could not run on {check.column}: {outcome.exception_info}")
    positions = tuple(map(int, outcome.result["partial_unexpected_index_list"]))
    return Failure(check, int(outcome.result["unexpected_count"]), positions)


@cache
def _batches() -> Any:
    """A context that lives in memory, writes no file, draws no progress bar and reports to nobody."""
    os.environ["GX_ANALYTICS_ENABLED"] = "false"
    import great_expectations as gx
    from great_expectations.data_context.types import base

    logging.getLogger("great_expectations").setLevel(logging.ERROR)
    config = base.DataContextConfig(
        store_backend_defaults=base.InMemoryStoreBackendDefaults(init_temp_docs_sites=False),
        progress_bars=base.ProgressBarsConfig(globally=False),
        analytics_enabled=False,
    )
    source = gx.get_context(project_config=config, mode="ephemeral").data_sources.add_pandas("tcr")
    return source.add_dataframe_asset("table").add_batch_definition_whole_dataframe("whole")
