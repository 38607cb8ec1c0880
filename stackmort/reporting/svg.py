"""A chart as a picture in a page. Its places are worked out here, and ``templates/chart.svg`` draws it."""

import base64
import io
import math
from itertools import groupby
from typing import Any

import numpy as np
from PIL import Image

from stackmort.arrays import Array
from stackmort.reporting.chart import LETTER, Axis, Band, Bars, Cells, Chart, Rule
from stackmort.reporting.palette import MISSING, blend

#: In points. This width is legible both at half a page's and at a phone's.
_WIDTH, _TOP, _HEIGHT, _ROW = 310, 24, 165, 19


class _Ruler:
    """Finds the place of values along an axis, from 0 at its start to 1 at its end."""

    def __init__(self, axis: Axis, values: Array) -> None:
        values = values[np.isfinite(values)]
        low, high = (float(values.min()), float(values.max())) if values.size else (1.0, 1.0)
        margin = (high - low or abs(high) or 1) / 25
        if axis.is_log:
            found = np.array([low, high]) * (1.1 * high / low) ** np.array([-0.04, 0.04])
        else:
            found = np.array([low - margin, high + margin])
        given = np.array(axis.limits, float)
        self.axis, self.ends = axis, np.where(np.isnan(given), found, given)
        self.ticks = axis.ticks(*self.ends)

    def __call__(self, values: Any) -> Array:
        start, end = self._scaled(self.ends)
        return np.clip((self._scaled(values) - start) / (end - start), -9, 9)

    def _scaled(self, values: Any) -> Array:
        if self.axis.knee:
            return np.arcsinh(np.divide(values, self.axis.knee))
        return np.log(values) if self.axis.is_log else np.asarray(values)


def layout(chart: Chart) -> dict[str, Any]:
    """The context of the template, in which all places are in points."""
    outlines = [np.array(_outline(mark, bool(chart.y.names)), dtype=float) for mark in chart.marks]
    x, y = map(_Ruler, (chart.x, chart.y), np.hstack([np.empty((2, 0)), *outlines]))
    heat = next((mark for mark in chart.marks if isinstance(mark, Cells)), None)
    longest = max(map(len, "\n".join(y.ticks.values()).split("\n")))
    left = 8 + LETTER * longest + 15 * bool(chart.y.label)
    width = _WIDTH - left - (48 if heat else 20)
    height = _ROW * sum(1 + name.count("\n") / 2 for name in chart.y.names) or _HEIGHT

    def placed(across: Any, up: Any) -> Array:
        return np.column_stack([left + width * x(across), _TOP + height * (1 - y(up))]).round(1)

    return {
        "chart": chart,
        "frame": (left, _TOP, width, height),
        "across": {left + width * x(at): text for at, text in x.ticks.items()},
        "up": {_TOP + height * (1 - y(at)): text for at, text in y.ticks.items()},
        "shapes": zip(chart.marks, (_runs(placed(*outline)) for outline in outlines), strict=True),
        "columns": chart.key_columns(_WIDTH),
        "heat": heat,
        "image": heat and _image(heat),
        "scale": heat and Axis().ticks(-heat.limit, heat.limit),
    }


def address(kind: str, content: bytes) -> str:
    """An image as an address that holds it."""
    return f"data:image/{kind};base64,{base64.b64encode(content).decode()}"


def _outline(mark: Any, has_rows: bool) -> Any:
    """The x and the y of a mark's points. A NaN parts one stroke from the next."""
    if isinstance(mark, Band):
        x, low, high = np.broadcast_arrays(mark.places, mark.low, mark.high)
        points = np.hstack([[x, low], np.fliplr([x, high])])
        return points[:, np.isfinite(points[1])]
    if isinstance(mark, Bars):
        sides = np.add.outer(np.asarray(mark.places), mark.thickness * np.array([-1, -1, 1, 1, np.nan]) / 2)
        ends = np.outer(mark.sizes, [0, 1, 1, 0, 0]) + np.c_[mark.starts]
        return (ends.ravel(), sides.ravel()) if has_rows else (sides.ravel(), ends.ravel())
    if isinstance(mark, Rule):
        along, across = [-np.inf, np.inf], [mark.place] * 2
        return (across, along) if mark.is_upright else (along, across)
    return [[], []] if isinstance(mark, Cells) else np.atleast_1d(mark.x, mark.y)


def _runs(points: Array) -> list[list[Any]]:
    """The strokes of an outline, each as a list of (x, y)."""
    runs = groupby(points.tolist(), lambda point: math.isnan(sum(point)))
    return [list(run) for is_gap, run in runs if not is_gap]


def _image(heat: Cells) -> str:
    pixels = blend(heat.colours, np.nan_to_num(heat.values) / heat.limit / 2 + 0.5)
    pixels[np.isnan(heat.values)] = blend([MISSING], 0)
    # An age group is as tall as it is wide. Each cell has several pixels, so that browsers do not blur it.
    pixels = pixels.repeat(4 * np.diff(heat.y).astype(int), axis=0).repeat(8, axis=1)
    Image.fromarray(pixels[::-1]).save(buffer := io.BytesIO(), "png")
    return address("png", buffer.getvalue())
