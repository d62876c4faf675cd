"""A user's own Great Expectations suite, run on the whole of one table."""

from __future__ import annotations

import json
from typing import Any

import pandas as pd

from tcr.errors import InputError, Problem
from tcr.model.catalogue import CONTRACTS
from tcr.names import suggestion
from tcr_contracts import engine
from tcr_contracts.results import FailedExpectation, Validation
from tcr_contracts.suites import Suite, columns_of
from tcr_contracts.validation import row_name, shown

_SAVE_IT = "Save the suite with json.dump(suite.to_json_dict(), file)."
_LONGEST_VALUE = 80


def check_user_suite(
    text: str, suite_file: str, table: str, frame: pd.DataFrame, file: str
) -> tuple[Validation, list[str]]:
    """The results, and the failures of expectations whose `severity` is below critical. Others raise `InputError`."""
    suite = read_suite(text, suite_file)
    # Some expectations cannot read categories, and a user should not have to know which columns have them.
    frame = frame.astype(dict.fromkeys(frame.select_dtypes("category"), object))
    try:
        results = engine.run_suite(suite, frame, suite["suite_parameters"])
    except Exception as error:
        what = f"it cannot be run on the table {table}: {error}"
        raise InputError(Problem(suite_file, "", what, "Correct the suite.")) from None
    validation = {
        "table": table,
        "file": file,
        "rows": len(frame),
        "gaps": {},
        "suite": suite["name"],
        "suite_file": suite_file,
        "checks": sum(result["success"] for result in results),
        "results": results,
    }
    problems, warnings = [], []
    for result in results:
        if result["success"]:
            continue
        place, what = _failure(table, frame, result, suite_file)
        place = place if table in file else ", ".join(filter(None, (f"table {table}", place)))
        problem = FailedExpectation(file, place, what, "Correct the data, or the suite.", validation)
        is_mild = result["expectation_config"]["severity"] in ("warning", "info")
        if is_mild and "exception_info" not in result:
            warnings.append(str(problem))
        else:
            problems.append(problem)
    if problems:
        raise InputError(*problems)
    return validation, warnings


def read_suite(text: str, file: str) -> Suite:
    """A suite as version 1 of the library saves it, or as its earlier versions did."""
    try:
        saved = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(Problem(file, "", f"this is not valid JSON: {error}", _SAVE_IT)) from None
    listed = saved.get("expectations") if isinstance(saved, dict) else None
    if not listed or not isinstance(listed, list):
        raise InputError(Problem(file, "key expectations", "it lists no expectation", _SAVE_IT))
    return {
        "name": str(saved.get("name") or saved.get("expectation_suite_name") or file),
        "suite_parameters": saved.get("suite_parameters") or saved.get("evaluation_parameters") or {},
        "expectations": [_expectation(each, file, f"expectation {number}") for number, each in enumerate(listed, 1)],
    }


def _expectation(saved: Any, file: str, place: str) -> dict[str, Any]:
    try:
        expectation = {
            "type": saved.get("type") or saved["expectation_type"],
            "kwargs": dict(saved.get("kwargs") or {}),
            "description": saved.get("description"),
            "severity": str(saved.get("severity") or "critical").lower(),
        }
        engine.build_expectation(expectation)
    # The library refuses an expectation with errors of many classes.
    except Exception as error:
        reason = " ".join(f"{type(error).__name__}: {error.__cause__ or error}".split())
        raise InputError(Problem(file, place, f"Great Expectations cannot load it ({reason})", _SAVE_IT)) from None
    return expectation


def _failure(table: str, frame: pd.DataFrame, result: dict[str, Any], suite_file: str) -> tuple[str, str]:
    """Where the expectation fails, and how."""
    expectation, observed = result["expectation_config"], result["result"]
    columns = [str(name) for name in columns_of(expectation)]
    place = f"column{'s' * (len(columns) > 1)} {', '.join(columns)}" if columns else ""
    demand = f"{_in_words(expectation)} in {suite_file}"
    if absent := [name for name in columns if name not in frame]:
        hint = suggestion(absent[0], list(frame.columns))
        return place, f"{demand} needs a column that the table lacks. {hint}It has {', '.join(frame.columns)}"
    if "exception_info" in result:
        return place, f"{demand} cannot be run: {result['exception_info']['exception_message']}"
    if positions := observed.get("partial_unexpected_index_list"):
        first = positions[0]
        values = ", ".join(shown(frame[name].iloc[first]) for name in columns)
        key = CONTRACTS[table].key if table in CONTRACTS else ("time",)
        count = f"{observed['unexpected_count']} of {observed['element_count']} rows fail"
        return f"{place}, {row_name(key, frame, first)}", f"found {values}, which fails {demand}. {count}"
    return place, f"found {_short(observed.get('observed_value'))}, which fails {demand}"


def _in_words(expectation: dict[str, Any]) -> str:
    arguments = expectation["kwargs"].items()
    stated = ", ".join(f"{name}={_short(value)}" for name, value in arguments if name != "column")
    return f"{expectation['type']}({stated})"


def _short(value: Any) -> str:
    text = repr(value)
    return text if len(text) <= _LONGEST_VALUE else f"{text[:_LONGEST_VALUE]}..."
