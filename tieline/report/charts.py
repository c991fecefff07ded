"""Charts as SVG. A whole curve is one path, so that ten thousand points stay quick."""

from __future__ import annotations

from html import escape

import numpy as np

from tieline.report.page import colour_at, legend
from tieline.report.plots import Curve, Numbers, Plot
from tieline.report.svg import dots, picture, segments
from tieline_core.arrays import Floats

# Sizes in pixels. The left and bottom margins hold the ticks' labels.
_WIDTH = 940
_HEIGHT = 300
_LEFT = 70
_BOTTOM = 42
_MARGIN = 12

_AXIS_PADDING = 0.04
"""An axis reaches this share of the data's span beyond each end, so that no point lies on the frame."""
_FLAT_AXIS_PADDING = 0.01
"""Where all values are equal, the axis reaches this share of their size each way, and at least this far."""
_MOST_TICK_STEPS = 7
"""With more, the labels of the vertical axis would crowd."""
_MOST_CURVES_IN_LEGEND = 16
"""The colours repeat, so a longer legend would tell nothing apart."""
_MOST_MARKED_POINTS = 60
"""On a line with more points, their dots would hide the line."""
_MOST_LARGE_DOTS = 300
"""More points get small dots, which overlap less."""
_LEGEND_COLUMNS = 4
"""So many names fit side by side under a standalone chart."""


class _Axis:
    """The scale from values to pixels along one axis, and the values at which it has ticks."""

    def __init__(self, values: Floats, logarithmic: bool, first_pixel: float, last_pixel: float) -> None:
        self._logarithmic = logarithmic
        self._pixel_range = (first_pixel, last_pixel)
        scaled = self._scaled(values)
        scaled = scaled[np.isfinite(scaled)]
        low = scaled.min() if len(scaled) else 0.0
        high = scaled.max() if len(scaled) else 1.0
        padding = (high - low) * _AXIS_PADDING
        if padding == 0:
            padding = max(abs(high) * _FLAT_AXIS_PADDING, _FLAT_AXIS_PADDING)
        self._value_range = (low - padding, high + padding)

        step = _round_step_from((high - low + 2 * padding) / _MOST_TICK_STEPS)
        spans_a_decade = logarithmic and high - low >= 1
        counts_whole_numbers = high > low and (scaled % 1 == 0).all()
        if spans_a_decade or counts_whole_numbers:
            step = max(step, 1.0)
        multiples = np.arange(np.ceil((low - padding) / step), np.floor((high + padding) / step) + 1)
        ticks = multiples * step + 0.0  # Adding 0.0 keeps a tick from being labelled "-0".
        self.ticks = 10**ticks if logarithmic else ticks

    def pixels(self, values: Numbers) -> Floats:
        """Return where the values lie on the axis, or NaN for those that it cannot show."""
        scaled = self._scaled(values)
        return np.where(np.isfinite(scaled), np.interp(scaled, self._value_range, self._pixel_range), np.nan)

    def _scaled(self, values: Numbers) -> Floats:
        with np.errstate(all="ignore"):
            return np.log10(values) if self._logarithmic else np.asarray(values, dtype=float)


def _round_step_from(least: float) -> float:
    """Return the first step, from `least` upwards, that is 1, 2 or 5 times a power of ten."""
    steps = 10 ** np.floor(np.log10(least)) * np.array([1, 2, 5, 10])
    return steps[steps >= least][0]


def chart(plot: Plot) -> str:
    """Return the plot as inline SVG followed by its legend in HTML, or nothing if it has no points."""
    entries = [(curve.name, colour) for curve, colour in _curves_with_points(plot)]
    if not entries:
        return ""
    html = picture(plot.title, _WIDTH, _HEIGHT, _chart_parts(plot))
    if 1 < len(entries) <= _MOST_CURVES_IN_LEGEND:
        html += legend(entries)
    return html


def standalone(plot: Plot) -> str:
    """Return the plot as the text of an SVG file, with its title and legend inside."""
    drawn = "".join(_chart_parts(plot))
    keys = ""
    for number, curve in enumerate(plot.curves):
        row, column = divmod(number, _LEGEND_COLUMNS)
        x = _LEFT + 215 * column
        y = _HEIGHT + 44 + 16 * row
        keys += f'<text x="{x}" y="{y}" fill="{colour_at(number)}">■ {escape(curve.name)}</text>'
    height = _HEIGHT + 54 + 4 * len(plot.curves)
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {_WIDTH} {height}" font-family="sans-serif" '
        f'font-size="12"><rect width="100%" height="100%" fill="#fff"/><text x="{_LEFT}" y="18" font-size="15">'
        f'{escape(plot.title)}</text><g transform="translate(0 24)">{drawn}</g>{keys}</svg>\n'
    )


def _curves_with_points(plot: Plot) -> list[tuple[Curve, str]]:
    """Return them with their colours. An empty curve uses a colour up, so that the others keep theirs."""
    return [(curve, colour_at(number)) for number, curve in enumerate(plot.curves) if len(curve.y)]


def _chart_parts(plot: Plot) -> list[str]:
    """Return the SVG elements of the axes and the curves."""
    coloured = _curves_with_points(plot)
    if not coloured:
        return []
    x_values = []
    y_values = []
    for curve, _ in coloured:
        error = np.nan_to_num(curve.error)
        x_values.append(curve.x)
        y_values += [np.subtract(curve.y, error), np.add(curve.y, error)]
    x_axis = _Axis(np.concatenate(x_values), plot.log_x, _LEFT, _WIDTH - _MARGIN)
    y_axis = _Axis(np.concatenate(y_values), plot.log_y, _HEIGHT - _BOTTOM, _MARGIN)
    curves = [_curve(curve, colour, x_axis, y_axis) for curve, colour in coloured]
    return _axes(plot, x_axis, y_axis) + curves


def _axes(plot: Plot, x_axis: _Axis, y_axis: _Axis) -> list[str]:
    """Return the horizontal rules, the ticks' labels and the axes' names."""
    parts = []
    digits = 3 if plot.log_y else 6
    for tick, y in zip(y_axis.ticks, y_axis.pixels(y_axis.ticks), strict=True):
        parts.append(f'<path stroke="#e3e8ed" d="M{_LEFT} {y:.1f}H{_WIDTH - _MARGIN}"/>')
        parts.append(f'<text x="{_LEFT - 6}" y="{y + 4:.1f}" text-anchor="end">{tick:.{digits}g}</text>')
    for tick, x in zip(x_axis.ticks, x_axis.pixels(x_axis.ticks), strict=True):
        parts.append(f'<text x="{x:.1f}" y="{_HEIGHT - _BOTTOM + 16}" text-anchor="middle">{tick:.6g}</text>')
    parts.append(f'<text x="{_WIDTH / 2}" y="{_HEIGHT - 6}" text-anchor="middle">{escape(plot.x_label)}</text>')
    upright = f"translate(12 {_HEIGHT / 2 - 15})rotate(-90)"
    parts.append(f'<text transform="{upright}" text-anchor="middle">{escape(plot.y_label)}</text>')
    return parts


def _curve(curve: Curve, colour: str, x_axis: _Axis, y_axis: _Axis) -> str:
    """Return a curve's error bars, lines and dots."""
    x = x_axis.pixels(curve.x)
    points = np.column_stack([x, y_axis.pixels(curve.y)])
    is_shown = np.isfinite(points).all(axis=1)
    drawn = ""
    if np.ndim(curve.error) > 0:
        bottoms = np.column_stack([x, y_axis.pixels(np.subtract(curve.y, curve.error))])
        tops = np.column_stack([x, y_axis.pixels(np.add(curve.y, curve.error))])
        has_bar = np.isfinite(bottoms).all(axis=1)
        drawn += segments(bottoms[has_bar], tops[has_bar], f'stroke="{colour}" opacity=".55"')
    if curve.joined:
        both_shown = is_shown[1:] & is_shown[:-1]
        drawn += segments(points[:-1][both_shown], points[1:][both_shown], f'stroke="{colour}" stroke-width="1.6"')
    if not curve.joined or len(points) <= _MOST_MARKED_POINTS:
        size = 5 if len(points) <= _MOST_LARGE_DOTS else 2.2
        drawn += dots(points[is_shown], colour, size)
    return drawn
