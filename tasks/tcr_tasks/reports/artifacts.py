"""The report as artifacts of the current flow run."""

from __future__ import annotations

import hashlib
import re

from prefect.artifacts import create_image_artifact, create_markdown_artifact

from tcr_tasks.reading.content import Chart, Paragraph
from tcr_tasks.reports.markdown import as_markdown, escape
from tcr_tasks.reports.report import Report

LONGEST_NAME = 40


def slug(study: str) -> str:
    """A name of lower-case letters, digits and dashes. One that loses anything gets a digest to stay its own."""
    plain = re.sub(r"[^a-z0-9]+", "-", study.lower())[:LONGEST_NAME].strip("-")
    digest = "" if plain == study else hashlib.sha256(study.encode()).hexdigest()[:6]
    return "-".join(filter(None, (plain, digest)))


def artifact_key(study: str, part: str) -> str:
    return f"{slug(study)}-{part}"


def create_artifacts(report: Report) -> None:
    """The UI lists the newest first, so the summary is created last."""
    for section in reversed(report.sections):
        for chart in (block for block in reversed(section.blocks) if isinstance(block, Chart)):
            description = escape(f"{chart.title}. {chart.caption}".strip())
            create_image_artifact(chart.image, artifact_key(report.study, chart.key), description)
        if blocks := [block for block in section.blocks if not isinstance(block, Chart)]:
            title = escape(f"{report.study}: {section.title}")
            text = f"## {title}\n\n{as_markdown([Paragraph(report.subtitle), *blocks])}"
            create_markdown_artifact(text, artifact_key(report.study, section.key), escape(section.title))
