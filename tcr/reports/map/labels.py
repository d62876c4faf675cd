"""Where the map's labels go."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Annotated

import numpy as np

from tcr.arrays import Floats
from tcr.reports.map.drawing import WIDTH_PX, Label

# The text is the reader's own font at 13 px, so its size is an estimate.
LETTER_PX, LINE_PX = 7.4, 16.0
LEADER_PX = 10.0
# Where a label may lie, nearest first: so many lines up, and to the right, the left or straight above.
_LINES_UP = np.repeat([1, -1, 2, -2, 3, -3, 4, -4, 6, -6], 3)
_SIDE = np.tile([1, -1, 0], len(_LINES_UP) // 3)


def place_labels(
    texts: Sequence[str],
    anchors: Annotated[Floats, "n_label 2"],
    marks: Annotated[Floats, "n_mark 2"],
    top: float,
    bottom: float,
) -> tuple[Label, ...]:
    """Set each label where it lies on no earlier one and hides the fewest `marks`. One with no room is dropped."""
    labels: list[Label] = []
    half_widths: list[float] = []
    for text, (anchor_x, anchor_y) in zip(texts, anchors, strict=True):
        half_width = LETTER_PX * len(text) / 2
        x = anchor_x + _SIDE * (half_width + LEADER_PX)
        x = np.clip(x, half_width, WIDTH_PX - half_width)
        y = anchor_y - _LINES_UP * LINE_PX

        free = (top + LINE_PX / 2 < y) & (y < bottom - LINE_PX / 2)
        for other, other_half_width in zip(labels, half_widths, strict=True):
            beside = abs(x - other.x) > half_width + other_half_width + LETTER_PX
            above_or_below = abs(y - other.y) >= LINE_PX
            free &= beside | above_or_below
        if not free.any():
            continue

        within_width = abs(marks[:, 0] - x[:, None]) < half_width + 3
        within_height = abs(marks[:, 1] - y[:, None]) < LINE_PX / 2 + 3
        hidden = (within_width & within_height).sum(axis=1)
        # A longer leader is harder to follow, so each line of it counts as much as a hidden mark.
        best = np.argmin(np.where(free, hidden + abs(_LINES_UP), np.inf))
        labels.append(Label(text, *np.round([x[best], y[best], anchor_x, anchor_y], 1).tolist()))
        half_widths.append(half_width)
    return tuple(labels)
