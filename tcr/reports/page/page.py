"""The report as one HTML page that fetches nothing, and the map as an image."""

from __future__ import annotations

import base64
import hashlib
from functools import cache
from importlib.resources import files

from jinja2 import Environment, PackageLoader, StrictUndefined

from tcr.reports.map.drawing import WIDTH_PX, Drawing, Layer
from tcr.reports.reading.content import LEVEL_WORDS, Report, one_line
from tcr.reports.reading.words import STATUS_WORDS


def as_html(report: Report) -> str:
    """The page's policy lets this one script run, by its digest, so no name in the data can ever become code."""
    script = files(__package__).joinpath("page.js").read_text("utf-8")
    script_digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    page = _templates().get_template("page/page.html")
    return page.render(report=report, script=script, script_digest=script_digest)


def as_image(drawing: Drawing, layer: Layer) -> str:
    """A data URI."""
    svg = _templates().get_template("map/image.svg.j2").render(drawing=drawing, layer=layer)
    return "data:image/svg+xml;base64," + base64.b64encode(svg.strip().encode()).decode()


@cache
def _templates() -> Environment:
    environment = Environment(
        loader=PackageLoader("tcr.reports", "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=lambda value: one_line(value) if type(value) is str else value,
    )
    environment.globals.update(
        level_words=LEVEL_WORDS,
        status_words=STATUS_WORDS,
        map_width=WIDTH_PX,
        kind_of=lambda block: type(block).__name__,
    )
    return environment
