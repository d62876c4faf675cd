"""Runs checks as a Great Expectations suite. The library takes seconds to import, so that waits until it is needed."""

from __future__ import annotations

import logging
import os
import threading
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import pandas as pd

from tcr_contracts.checks import Check
from tcr_contracts.imports import collector_paused

EXAMPLES = 3

# The library keeps its context in a global, and two threads on one context mix up their batches without an error.
_LOCK = threading.Lock()


@dataclass(frozen=True, eq=False)
class Failure:
    """A check that failed on `count` rows, and the positions of the first few."""

    check: Check
    count: int
    positions: tuple[int, ...]


def run_checks(name: str, checks: Sequence[Check]) -> list[Failure]:
    """Validate all of one table's checks as one suite."""
    view = pd.DataFrame({str(number): check.values for number, check in enumerate(checks)}, copy=False)
    with _LOCK:
        batch = _batches().get_batch({"dataframe": view})
        outcome = batch.validate(_suite(name, checks), result_format="BOOLEAN_ONLY")
        if len(outcome.results) != len(checks):
            raise RuntimeError(f"only {len(outcome.results)} of {len(checks)} expectations ran on {name}")
        failed = [result.expectation for result in outcome.results if not result.success]
        failed.sort(key=lambda expectation: int(expectation.column))
        return [_locate(batch, expectation, checks[int(expectation.column)]) for expectation in failed]


def _suite(name: str, checks: Sequence[Check]) -> Any:
    from great_expectations import ExpectationSuite, expectations

    return ExpectationSuite(
        name=name,
        expectations=[
            getattr(expectations, check.expectation)(column=str(number), **check.arguments)
            for number, check in enumerate(checks)
        ],
    )


def _locate(batch: Any, expectation: Any, check: Check) -> Failure:
    """Finding the rows costs more than finding that there are some, so it is done only after a failure."""
    outcome = batch.validate(
        expectation, result_format={"result_format": "SUMMARY", "partial_unexpected_count": EXAMPLES}
    )
    if "unexpected_count" not in outcome.result:
        raise RuntimeError(f"{check.expectation} could not run on {check.column}: {outcome.exception_info}")
    positions = tuple(map(int, outcome.result["partial_unexpected_index_list"]))
    return Failure(check, int(outcome.result["unexpected_count"]), positions)


@cache
def _batches() -> Any:
    """A context that lives in memory, writes no file, draws no progress bar and reports to nobody."""
    os.environ["GX_ANALYTICS_ENABLED"] = "false"
    with collector_paused():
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
