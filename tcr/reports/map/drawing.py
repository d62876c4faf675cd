"""A map as plain data, in pixels from the top left corner. Every string is plain text, never markup."""

from __future__ import annotations

from dataclasses import dataclass

WIDTH_PX = 720


@dataclass(frozen=True)
class Shape:
    """Something that can be found on the map: a line or link between two points, or a bus or unit at one."""

    kind: str
    name: str
    x1: float
    y1: float
    x2: float
    y2: float


@dataclass(frozen=True)
class Stroke:
    """All that is drawn in one style, as an SVG path."""

    style: str
    path: str


@dataclass(frozen=True)
class Label:
    """`text` is centred at `x` and `y`, with a leader to the point that it speaks of."""

    text: str
    x: float
    y: float
    to_x: float
    to_y: float


@dataclass(frozen=True)
class Layer:
    """What changes with the interval. `loading` says, for each of the drawing's lines, how it is loaded."""

    strokes: tuple[Stroke, ...]
    labels: tuple[Label, ...]
    loading: tuple[str, ...]


@dataclass(frozen=True)
class Key:
    """An entry of the legend: a sample of a style, and its name beside it."""

    sample: Stroke
    text: str
    x: float
    y: float


@dataclass(frozen=True)
class Drawing:
    """What is the same in every interval."""

    height: float
    shapes: tuple[Shape, ...]
    strokes: tuple[Stroke, ...]
    legend: tuple[Key, ...]
    caption: str
