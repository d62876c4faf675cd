"""The report on a published run."""

from __future__ import annotations

import sys
from pathlib import Path

from tcr.reports.page.page import as_html
from tcr.reports.page.report import build_report
from tcr.reports.page.saved import as_json, from_json
from tcr.reports.reading.content import Alert, Report
from tcr.store.files import DamagedStoreError, read_json, replacing, value_digest, write_json
from tcr.store.fingerprint import fingerprint
from tcr.store.manifest import Manifest
from tcr.store.store import Store
from tcr.store.writing import MEMOS


def report_run(store: Store, run_id: str, html_path: Path, pages: str | None = None) -> list[Alert]:
    """Write the HTML report and, inside a flow run, its artifacts. Returns what needs attention, gravest first."""
    run = store.run(run_id)
    report = build_report(store, run, _remembered(store, run))
    with replacing(html_path) as draft:
        draft.write_text(as_html(report), "utf-8")
    with replacing(_memo(store, run)) as draft:
        write_json(draft, {"key": _key(run), "report": as_json(report)})
    if _in_flow_run():
        from tcr_tasks.artifacts import create_artifacts

        create_artifacts(report, html_path, pages)
    return list(report.alerts)


def _remembered(store: Store, run: Manifest) -> Report | None:
    """The study's last report, if it was made by this code from the very same stages. Its plots need no drawing."""
    try:
        memo = read_json(_memo(store, run))
    except DamagedStoreError:
        return None
    return from_json(memo["report"]) if memo["key"] == _key(run) else None


def _memo(store: Store, run: Manifest) -> Path:
    return store.root / MEMOS / f"report-{value_digest(run.study)}.json"


def _key(run: Manifest) -> str:
    return value_digest([vars(fingerprint(__name__)), run.settings, [stage.key for stage in run.stages]])


def _in_flow_run() -> bool:
    """Asks Prefect only if it is loaded: where it is not, no flow is running."""
    context = sys.modules.get("prefect.context")
    return context is not None and bool(context.FlowRunContext.get() or context.TaskRunContext.get())
