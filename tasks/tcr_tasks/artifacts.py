"""The report as artifacts of the current flow run."""

from __future__ import annotations

import hashlib
import re
from collections import Counter
from collections.abc import Iterable
from itertools import accumulate
from pathlib import Path

from prefect.artifacts import create_image_artifact, create_markdown_artifact

from tcr.reports.page.markdown import as_markdown, escape, hour_as_markdown
from tcr.reports.page.report import Report
from tcr.reports.reading.content import Alert, Block, Chart, Hours, Paragraph, Section

LONGEST_NAME = 40
# The UI takes seconds to show a longer text.
MOST_CHARACTERS = 200_000


def slug(study: str) -> str:
    """A name of lower-case letters, digits and dashes. One that loses anything gets a digest to stay its own."""
    plain = re.sub(r"[^a-z0-9]+", "-", study.lower())[:LONGEST_NAME].strip("-")
    digest = "" if plain == study else hashlib.sha256(study.encode()).hexdigest()[:6]
    return "-".join(filter(None, (plain, digest)))


def artifact_key(study: str, part: str) -> str:
    return f"{slug(study)}-{part}"


def create_artifacts(report: Report, html_path: Path, pages: str | None = None) -> None:
    """The UI lists a run's artifacts in no order, so the summary links to the others and shows a verdict.

    `pages` is where the UI's server has the run's report and Data Docs, if it does.
    """
    summary, *others = report.sections
    charts = [block for section in others for block in section.blocks if isinstance(block, Chart)]
    for chart in charts:
        create_image_artifact(chart.image, artifact_key(report.study, chart.key), escape(chart.title))
    whole = as_markdown([Paragraph(f"The same report as one page, with a map of each hour: {html_path}")])
    if pages:
        whole = f"[The same report as one page, with a map of each hour]({pages}/report.html)"
        whole += f" · [Data Docs]({pages}/data-docs/index.html)"
    # An artifact's address ends in its id, so a bare id is a link that holds on any server.
    links = [f"[{escape(section.title)}]({_create(report, section, section.title, whole)})" for section in others]
    _create(report, summary, _verdict(report), whole, " · ".join(links), as_markdown(charts[:1]))


def create_backfill_artifact(study: str, title: str, blocks: Iterable[Block]) -> None:
    text = f"## {escape(title)}\n\n{as_markdown(blocks)}"
    create_markdown_artifact(text, artifact_key(study, "backfill"), "Start here: the backfill, day by day")


def _create(report: Report, section: Section, description: str, whole: str, *ending: str) -> object:
    """`whole` is Markdown that leads to the report's page."""
    title = escape(f"{report.study}: {section.title}")
    blocks = [part for block in section.blocks for part in _fitted(block)]
    text = "\n\n".join([f"## {title}", as_markdown([Paragraph(report.subtitle), *blocks]), *ending, whole])
    return create_markdown_artifact(text, artifact_key(report.study, section.key), escape(description))


def _fitted(block: Block) -> list[Block]:
    """Hours are kept whole or not at all. Those that do not fit are named, and the page has them."""
    if not isinstance(block, Hours):
        return [block]
    changed = [hour for hour in block.hours if hour.status != "unchanged"]
    lengths = accumulate(len(hour_as_markdown(hour)) for hour in changed)
    fitting = sum(length <= MOST_CHARACTERS for length in lengths)
    if fitting == len(changed):
        return [block]
    rest = f"The orders from {changed[fitting].title} on are too long for this view. The page below has them whole."
    return [Hours(tuple(changed[:fitting])), Alert("act", rest)]


def _verdict(report: Report) -> str:
    levels = Counter[str](alert.level for alert in report.alerts)
    counts = [f"{levels[level]} to {verb}" for level, verb in (("act", "act on"), ("check", "check")) if levels[level]]
    return f"Start here: {', '.join(counts) or 'nothing needs attention'}"
