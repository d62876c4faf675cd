"""Runs a suite on a table with Great Expectations. The library takes seconds to import, so that waits until needed."""

from __future__ import annotations

import logging
import os
import threading
from collections.abc import Mapping
from functools import cache
from typing import Any

import pandas as pd

from tcr_contracts.suites import Expectation, Suite

Result = dict[str, Any]
"""One expectation's validation result, in the library's JSON form."""

EXAMPLES = 3

# The library keeps its context in a global, and two threads on one context mix up their batches without an error.
_LOCK = threading.Lock()


def run_suite(suite: Suite, frame: pd.DataFrame, parameters: Mapping[str, Any]) -> list[Result]:
    """A result for each expectation, in order. One that fails on rows holds the positions of the first few."""
    expectations = suite["expectations"]
    with _LOCK:
        batch = _batches().get_batch({"dataframe": frame.set_axis(pd.RangeIndex(len(frame)), copy=False)})
        results = _validate(batch, suite["name"], expectations, parameters, "BASIC")
        # Finding the rows costs a pass of its own.
        with_rows = {"result_format": "SUMMARY", "partial_unexpected_count": EXAMPLES}
        for number, result in enumerate(results):
            if not result["success"] and "unexpected_count" in result["result"]:
                (results[number],) = _validate(batch, suite["name"], [expectations[number]], parameters, with_rows)
    return results


def build_expectation(expectation: Expectation, **meta: Any) -> Any:
    """The library's object. Raises if it knows no such expectation, where loading a whole suite would skip it."""
    _batches()
    from great_expectations.expectations.expectation_configuration import ExpectationConfiguration

    stated = {key: expectation[key] for key in ("type", "description", "severity") if expectation.get(key)}
    return ExpectationConfiguration(**stated, kwargs=dict(expectation["kwargs"]), meta=meta).to_domain_obj()


def _validate(
    batch: Any, name: str, expectations: list[Expectation], parameters: Mapping[str, Any], result_format: Any
) -> list[Result]:
    from great_expectations import ExpectationSuite

    # The library reorders its results, so each expectation carries its number.
    numbered = [build_expectation(expectation, number=number) for number, expectation in enumerate(expectations)]
    suite = ExpectationSuite(name, numbered)
    outcome = batch.validate(suite, result_format=result_format, expectation_parameters=dict(parameters))
    by_number = {result.expectation_config.meta["number"]: result for result in outcome.results}
    return [_plain(by_number[number], expectation) for number, expectation in enumerate(expectations)]


def _plain(result: Any, expectation: Expectation) -> Result:
    """It holds the expectation as it was given, and not as the library filled it in."""
    from great_expectations.util import convert_to_json_serializable

    observed = convert_to_json_serializable(result.result)
    plain = {"success": bool(result.success), "expectation_config": expectation, "result": _finite(observed)}
    if message := _exception_message(result.exception_info):
        plain["exception_info"] = {"raised_exception": True, "exception_message": message, "exception_traceback": ""}
    return plain


def _exception_message(info: Any) -> str:
    """The library gives one record, or one for each metric that failed."""
    records = [info] if "exception_message" in info else info.values()
    return next((str(record["exception_message"]) for record in records if record["exception_message"]), "")


def _finite(value: Any) -> Any:
    """JSON has no infinity."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_finite(item) for item in value]
    return str(value) if isinstance(value, float) and abs(value) == float("inf") else value


@cache
def _batches() -> Any:
    """A context that lives in memory, writes no file, draws no progress bar and reports to nobody."""
    os.environ["GX_ANALYTICS_ENABLED"] = "false"
    import great_expectations as gx
    from great_expectations.data_context.types import base

    logging.getLogger("great_expectations").setLevel(logging.CRITICAL)
    config = base.DataContextConfig(
        store_backend_defaults=base.InMemoryStoreBackendDefaults(init_temp_docs_sites=False),
        progress_bars=base.ProgressBarsConfig(globally=False),
        analytics_enabled=False,
    )
    source = gx.get_context(project_config=config, mode="ephemeral").data_sources.add_pandas("tcr")
    return source.add_dataframe_asset("table").add_batch_definition_whole_dataframe("whole")
