"""A run's validation results as Data Docs: Great Expectations' page for each table, and an index.

The library's pages load scripts, styles and a logo from the internet, and show a table's values as markup. Here they
get a style sheet of their own and load nothing, and every value stays text.
"""

from __future__ import annotations

import html
import re
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any

from tcr.store.files import replacing
from tcr_contracts.results import Validation

INDEX = "index.html"
_POLICY = "default-src 'none'; style-src 'unsafe-inline'"
# The library escapes some values and not others. So markup's signs pass through it as private characters.
_HIDDEN = {"<": "\ue000", ">": "\ue001", "&": "\ue002", '"': "\ue003"}
_HIDE = str.maketrans(_HIDDEN)
_SHOW = str.maketrans({stand_in: html.escape(sign) for sign, stand_in in _HIDDEN.items()})
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; margin: 1.5em auto; max-width: 70em; padding: 0 1em; color: #1c2430 }
table { border-collapse: collapse; margin: .3em 0 1em }
td, th { border-bottom: 1px solid #d8dde5; padding: .3em .8em; text-align: left; vertical-align: top }
h5 { font-size: 1.15em; margin: 1.2em 0 .2em }
h6 { font-size: 1em; margin: .4em 0 }
.badge { background: #e9edf3; border-radius: .3em; padding: 0 .3em }
.text-success::before { content: "\\2713"; color: #14713d; font-style: normal }
.text-danger::before { content: "\\2717"; color: #b3261e; font-style: normal }
i.text-warning::before { content: "!"; color: #8a5a00; font-style: normal }
.failed { color: #b3261e; font-weight: bold }
[data-toggle=collapse], .collapse, footer { display: none }
"""


def write_data_docs(validations: Sequence[Validation], title: str, created: str, folder: Path) -> Path:
    """Write the pages into `folder`, and return the index."""
    rows = []
    for number, validation in enumerate(validations, 1):
        page = re.sub(r"[^\w.-]", "_", f"{number}-{validation['table']}.html")
        body = f'<p><a href="{INDEX}">All tables</a></p>{_rendered(validation, title, created)}'
        _write(folder / page, f"Data Docs: {validation['table']}", body)
        rows.append((_passed(validation), _index_row(validation, page)))
    heading = "".join(f"<th>{name}</th>" for name in ("Table", "Suite", "From", "Rows", "Expectations met", "Status"))
    failed_first = "".join(row for _, row in sorted(rows, key=lambda row: row[0]))
    body = f"<h1>Data Docs</h1><p>{html.escape(title)}</p><table><tr>{heading}</tr>{failed_first}</table>"
    _write(folder / INDEX, "Data Docs", body)
    return folder / INDEX


def _passed(validation: Validation) -> bool:
    return all(result["success"] for result in validation["results"])


def _index_row(validation: Validation, page: str) -> str:
    suite = validation.get("suite_file") or f"tcr's {validation['suite']}"
    met = f"{validation['checks']} of {len(validation['results'])}"
    cells = "".join(
        f"<td>{html.escape(text)}</td>" for text in (suite, validation["file"], f"{validation['rows']:,}", met)
    )
    status = "<td>Passed</td>" if _passed(validation) else '<td class="failed">Failed</td>'
    return f'<tr><td><a href="{page}">{html.escape(validation["table"])}</a></td>{cells}{status}</tr>'


def _rendered(validation: Validation, title: str, created: str) -> str:
    """The sections of the library's page, without its menus."""
    from great_expectations import __version__
    from great_expectations.core.expectation_validation_result import ExpectationSuiteValidationResultSchema
    from great_expectations.render.renderer import ValidationResultsPageRenderer

    name, count, met = _as_text(validation["suite"]), len(validation["results"]), validation["checks"]
    statistics = {"evaluated_expectations": count, "successful_expectations": met}
    statistics |= {"unsuccessful_expectations": count - met, "success_percent": 100 * met / count}
    meta = {
        "great_expectations_version": __version__,
        "expectation_suite_name": name,
        "run_id": {"run_name": _as_text(title), "run_time": created},
        "batch_kwargs": {"data_asset_name": validation["table"]},
    }
    results = [_as_text(result) for result in validation["results"]]
    whole = {"success": met == count, "suite_name": name, "results": results, "statistics": statistics, "meta": meta}
    document = ValidationResultsPageRenderer().render(ExpectationSuiteValidationResultSchema().load(whole))
    sections = (
        _view().render({"section": section, "section_loop": {"index": number}})
        for number, section in enumerate(document.to_json_dict()["sections"], 1)
    )
    # Its links lead to pages of a site that is not built here.
    return re.sub(r'<a href="\.\./[^"]*"\s*>(.*?)</a>', r"\1", "".join(sections)).translate(_SHOW)


@cache
def _view() -> Any:
    """One for all pages, since each compiles its templates anew."""
    from great_expectations.render.view import DefaultJinjaSectionView

    return DefaultJinjaSectionView()


def _as_text(value: Any) -> Any:
    if isinstance(value, dict):
        # The operator of a condition on rows is one of the library's own words.
        return {_as_text(key): item if key == "operator" else _as_text(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_as_text(item) for item in value]
    return value.translate(_HIDE) if isinstance(value, str) else value


def _write(path: Path, title: str, body: str) -> None:
    head = f'<meta charset="utf-8"><meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
    head += f'<meta name="viewport" content="width=device-width"><title>{html.escape(title)}</title>'
    with replacing(path) as draft:
        draft.write_text(f'<!doctype html><html lang="en">{head}<style>{_STYLE}</style>{body}</html>', "utf-8")
