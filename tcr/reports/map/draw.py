"""Turns scenes into a drawing with one layer for each."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Annotated

import numpy as np
import pandas as pd

from tcr.arrays import Bools, Floats
from tcr.model.network import Network
from tcr.reports.map.drawing import WIDTH_PX, Drawing, Key, Label, Layer, Shape, Stroke
from tcr.reports.map.labels import LETTER_PX, place_labels
from tcr.reports.map.layout import part_that_matters, positions
from tcr.reports.map.scene import OVERLOADED, TIGHT, Place, Scene, link_ends, overview, places_of

MOST_LABELS = 14
PADDING_PX, LEGEND_ROW_PX, SAMPLE_PX, LANE_PX = 26.0, 20.0, 22.0, 5.0
LEAST_HEIGHT_PX, MOST_HEIGHT_PX = 120.0, 600.0
# The least loading that is drawn in each style.
LOADING_STYLES = {"loaded": 0.6, "tight": TIGHT, "overloaded": OVERLOADED}
LEGEND = {
    "line": "Under 60%",
    "loaded": "60 to 90%",
    "tight": "90 to 100%",
    "overloaded": "Overloaded",
    "out": "Out of service",
    "found": "Found wrong",
    "link": "HVDC link",
    "raised": "Units raised",
    "lowered": "Units lowered",
    "voltage": "Voltage limit",
}


class GridMap:
    """One layout for all `scenes`, so that nothing shifts from one interval to the next.

    Attributes:
        overview: the layer of all the scenes taken together.
        layers: the layer of each scene.
    """

    def __init__(self, network: Network, scenes: Sequence[Scene], found_wrong: Annotated[Bools, "n_line"]) -> None:
        self._network, self._found_wrong = network, found_wrong
        whole = overview(scenes)
        places = places_of(network, whole, found_wrong)
        buses = part_that_matters(network, [place.buses for place in places])
        layout, geographic = positions(network, buses)

        self._points: Annotated[Floats, "n_bus 2"] = np.full((len(network.buses), 2), np.nan)
        self._points[buses] = _in_pixels(layout)
        self._bottom = float(np.nanmax(self._points[:, 1])) + PADDING_PX
        self._segments: Annotated[Floats, "n_line 2 2"] = _side_by_side(network, self._points)
        ever_live = network.live | (whole.loading > 0)
        self._drawn_lines = ever_live & np.isfinite(self._segments).all(axis=(1, 2))
        self._drawn_buses = np.isfinite(self._points[:, 0])
        self._largest_move_mw = max(abs(whole.moved_mw).max(), 1e-12)

        self.overview = self._layer(whole)
        self.layers = [self._layer(scene) for scene in scenes]
        self.drawing = self._drawing(_caption(len(buses), len(network.buses), geographic))

    def _drawing(self, caption: str) -> Drawing:
        network, points, drawn = self._network, self._points, self._drawn_lines
        links = points[link_ends(network)]
        drawn_links = np.isfinite(links).all(axis=(1, 2))
        at_buses = np.stack([points, points], axis=1)
        drawn_units = self._drawn_buses[network.unit_index]
        shapes = (
            *_shapes("line", network.lines.index[drawn], self._segments[drawn]),
            *_shapes("link", network.links.index[drawn_links], links[drawn_links]),
            *_shapes("unit", network.units.index[drawn_units], at_buses[network.unit_index[drawn_units]]),
            *_shapes("bus", network.buses.index[self._drawn_buses], at_buses[self._drawn_buses]),
        )
        fixed = _strokes(
            found=_lines(self._segments[drawn & self._found_wrong]),
            line=_lines(self._segments[drawn]),
            link=_lines(links[drawn_links]),
            bus=_circles(points[self._drawn_buses], 1.8),
        )

        layers = (self.overview, *self.layers)
        used = {stroke.style for strokes in (fixed, *(layer.strokes for layer in layers)) for stroke in strokes}
        legend = _legend([style for style in LEGEND if style in used], self._bottom)
        height = max((key.y for key in legend), default=self._bottom) + LEGEND_ROW_PX
        return Drawing(round(height), shapes, fixed, legend, caption)

    def _layer(self, scene: Scene) -> Layer:
        drawn, points = self._drawn_lines, self._points
        paths = {"out": _lines(self._segments[drawn & scene.out])}
        rank = np.searchsorted(list(LOADING_STYLES.values()), scene.loading, "right")
        for number, style in enumerate(LOADING_STYLES, start=1):
            paths[style] = _lines(self._segments[drawn & (rank == number)])

        paths["voltage"] = _circles(points[self._drawn_buses & scene.at_voltage_limit], 8.0)
        size_px = 4.5 + 5 * np.sqrt(abs(scene.moved_mw) / self._largest_move_mw)
        raised = self._drawn_buses & (scene.moved_mw > 0)
        lowered = self._drawn_buses & (scene.moved_mw < 0)
        paths["raised"] = _triangles(points[raised], size_px[raised])
        paths["lowered"] = _triangles(points[lowered], -size_px[lowered])

        states = zip(scene.loading[drawn], scene.out[drawn], strict=True)
        loading = tuple("out" if out and not share else f"{share:.0%}" for share, out in states)
        return Layer(_strokes(**paths), self._labels(places_of(self._network, scene, self._found_wrong)), loading)

    def _labels(self, places: list[Place]) -> tuple[Label, ...]:
        drawn = [place for place in places if self._drawn_buses[place.buses].all()][:MOST_LABELS]
        if not drawn:
            return ()
        ends = np.array([self._points[place.buses[[0, -1]]] for place in drawn])
        # Points along each place of interest, which thus outweighs a mere bus.
        along = np.linspace(ends[:, 0], ends[:, 1], 8).reshape(-1, 2)
        marks = np.vstack([self._points[self._drawn_buses], along])
        return place_labels([place.text for place in drawn], ends.mean(axis=1), marks, 0.0, self._bottom)


def _in_pixels(layout: Annotated[Floats, "n_bus 2"]) -> Annotated[Floats, "n_bus 2"]:
    """The layout as large as fits, in the middle of the page, with north at the top."""
    extent = np.maximum(np.ptp(layout, axis=0), 1e-9)
    room = np.array([WIDTH_PX - 2 * PADDING_PX, MOST_HEIGHT_PX])
    scale = (room / extent).min()
    centre = (layout.max(axis=0) + layout.min(axis=0)) / 2
    height = max(scale * extent[1], LEAST_HEIGHT_PX) + 2 * PADDING_PX
    return (layout - centre) * [scale, -scale] + [WIDTH_PX / 2, height / 2]


def _side_by_side(network: Network, points: Annotated[Floats, "n_bus 2"]) -> Annotated[Floats, "n_line 2 2"]:
    """The two ends of each line. Lines between the same two buses are set a little apart."""
    ends = np.sort(np.c_[network.from_index, network.to_index], axis=1)
    segments = points[ends]
    parallel = pd.DataFrame(ends).groupby([0, 1])
    lane = (parallel.cumcount() - parallel.cumcount(ascending=False)).to_numpy() / 2
    along = segments[:, 1] - segments[:, 0]
    length = np.maximum(np.hypot(*along.T), 1e-12)
    across = along[:, ::-1] * [1, -1] / length[:, None]
    offset = LANE_PX * lane[:, None] * across
    return segments + offset[:, None]


def _caption(drawn: int, buses: int, geographic: bool) -> str:
    caption = "A line's loading is with no outage, or after one where that limit binds."
    if drawn < buses:
        caption += f" Drawn are {drawn} of {buses:,} buses, around the limits and moves that matter most."
    if not geographic:
        caption += " The network gives no coordinates, so the layout is schematic."
    return caption


def _legend(styles: list[str], top: float) -> tuple[Key, ...]:
    keys = []
    x, y = PADDING_PX, round(top + LEGEND_ROW_PX / 2)
    for style in styles:
        width = 2 * SAMPLE_PX + LETTER_PX * len(LEGEND[style])
        if x + width > WIDTH_PX:
            x, y = PADDING_PX, y + round(LEGEND_ROW_PX)
        middle = np.array([[x + SAMPLE_PX / 2, y]])
        samples = {
            "raised": _triangles(middle, np.array([6.0])),
            "lowered": _triangles(middle, np.array([-6.0])),
            "voltage": _circles(middle, 6.0),
        }
        sample = samples.get(style, _lines(np.array([[[x, y], [x + SAMPLE_PX, y]]])))
        keys.append(Key(Stroke(style, sample), LEGEND[style], round(x + SAMPLE_PX + 7), y))
        x += width
    return tuple(keys)


def _shapes(kind: str, names: Iterable[str], segments: Annotated[Floats, "n 2 2"]) -> list[Shape]:
    corners = segments.reshape(-1, 4).round(1).tolist()
    return [Shape(kind, str(name), *ends) for name, ends in zip(names, corners, strict=True)]


def _strokes(**paths: str) -> tuple[Stroke, ...]:
    return tuple(Stroke(style, path) for style, path in paths.items() if path)


def _lines(segments: Annotated[Floats, "n 2 2"]) -> str:
    return "".join(f"M{x1:.1f} {y1:.1f}L{x2:.1f} {y2:.1f}" for (x1, y1), (x2, y2) in segments.tolist())


def _circles(centres: Annotated[Floats, "n 2"], radius: float) -> str:
    arcs = f"a{radius} {radius} 0 1 0 {2 * radius} 0a{radius} {radius} 0 1 0 {-2 * radius} 0"
    return "".join(f"M{x - radius:.1f} {y:.1f}{arcs}" for x, y in centres.tolist())


def _triangles(centres: Annotated[Floats, "n 2"], size_px: Annotated[Floats, "n"]) -> str:
    """They point up where the size is positive."""
    return "".join(
        f"M{x:.1f} {y - size:.1f}l{size:.1f} {1.7 * size:.1f}h{-2 * size:.1f}z"
        for (x, y), size in zip(centres.tolist(), size_px.tolist(), strict=True)
    )
