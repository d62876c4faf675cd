"""Says how a study's inputs were understood."""

from __future__ import annotations

from typing import TYPE_CHECKING

from tcr.names import counted
from tcr.store.continuity import date_ranges
from tcr_flows.notify import url_faults

if TYPE_CHECKING:
    from tcr.store.hours import Hours
    from tcr_tasks.stage import Run


def describe_inputs(run: Run, hours: Hours) -> list[str]:
    study = run.study
    settings, task = study.settings, "repair" if study.inputs.candidates else "rate"
    lines = [
        f"{study.name}: model {study.model}, physics {study.physics}, time zone {study.timezone}",
        f"  settings: method {settings.method}, risk {settings.risk:g}, objective {settings.objective}, "
        f"balance {settings.balance}, fdr {settings.fdr:g}",
        f"  to {task}: {counted(len(hours.times), 'interval')} of {hours.step_h * 60:.0f} minutes, "
        f"{date_ranges(hours.dates(study.timezone))}",
        f"  history: up to {settings.history_days:g} days before {hours.first.tz_convert(study.timezone)}",
    ]
    for name, entry in run.entries.items():
        rows = {check["table"]: check["rows"] for check in entry.checks if "suite_file" not in check}
        if rows:
            sizes = (
                f"{count:,} {'rows' if table == name else table.replace('_', ' ')}" for table, count in rows.items()
            )
            lines += [f"{name}: {', '.join(sizes)}", *(f"  {note.removeprefix(f'{name}: ')}" for note in entry.notes)]
    own_suites = [check for entry in run.entries.values() for check in entry.checks if "suite_file" in check]
    for check in own_suites:
        met = f"{check['checks']} of {counted(len(check['results']), 'expectation')}"
        lines.append(f"{check['suite_file']}: {check['table']} meets {met}")
    if study.forecast:
        lines.append(f"forecast: a run fetches it from {study.forecast.url}; this check does not")
    warnings = [f"warning: {warning}" for entry in run.entries.values() for warning in entry.warnings]
    warnings += [f"warning: {fault}" for fault in url_faults(study.notify)]
    passed = sum(check["checks"] for entry in run.entries.values() for check in entry.checks)
    return [*lines, *warnings, f"The inputs are in order: {passed} checks passed."]
