"""A report as JSON, so that it can be shown again without reading a table or drawing a plot."""

from __future__ import annotations

import json
from typing import Any, get_args

from tcr.reports.map.drawing import Drawing, Key, Label, Layer, Shape, Stroke
from tcr.reports.reading.content import Block, Hour, Report, Section

_MAP = (Drawing, Key, Label, Layer, Shape, Stroke)
_TYPES = {kind.__name__: kind for kind in (Report, Section, Hour, *get_args(Block), *_MAP)}


def as_json(report: Report) -> str:
    return json.dumps(report, default=lambda part: {"type": type(part).__name__, **vars(part)})


def from_json(text: str) -> Report:
    """The inverse of `as_json`."""
    return json.loads(text, object_hook=_part)


def _part(fields: dict[str, Any]) -> Any:
    return _TYPES[fields.pop("type")](**{name: _frozen(value) for name, value in fields.items()})


def _frozen(value: Any) -> Any:
    return tuple(map(_frozen, value)) if isinstance(value, list) else value
