"""The overloads of unmonitored lines, which a certificate reports and does not repair."""

from __future__ import annotations

from tcr.verifier.axes import INTACT
from tcr.verifier.checks.completeness import require_worst_rows
from tcr.verifier.flows import RepairFlows
from tcr.verifier.tolerances import TOLERANCE, differs
from tcr.verifier.verdict import Verdict


def check_unenforced(flows: RepairFlows, *, is_exact_after_outages: bool, verdict: Verdict) -> None:
    """On a large grid under AC physics, the repair only estimates the outages that no enforced limit makes it solve."""
    figures, noise = flows.other_figures["unenforced"], flows.task.noise
    rows = figures.rows
    rows.report(verdict, ~figures.is_exempt, "no such limit is unmonitored")

    is_known = figures.is_exempt & ~flows.has_diverged[rows.hour]
    limit = rows.side * figures.as_stated(figures.bound)
    is_wrong = differs(rows.column("limit"), limit, 0.0) & ~figures.has_unstated_start
    rows.report(verdict, is_known & is_wrong, "its limit is not the calibrated model's")

    is_known &= is_exact_after_outages | (rows.stage == INTACT)
    is_wrong = differs(rows.column("value"), figures.as_stated(figures.level), noise / figures.level_per_unit)
    rows.report(verdict, is_known & is_wrong, "its value is not what the setpoints cause")
    rows.report(verdict, is_known & (figures.level < figures.bound - noise), "it is not overloaded")

    intact_only = not is_exact_after_outages
    require_worst_rows(
        flows, flows.tight_exempt, figures, 2 * TOLERANCE, "unenforced", verdict, intact_only=intact_only
    )
