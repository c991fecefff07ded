"""Charts as inline SVG. A whole curve is one path, so that ten thousand points stay quick."""

from __future__ import annotations

from html import escape

import numpy as np

from tieline.report.page import COLOURS, legend
from tieline_core.arrays import Floats
from tieline_sims.figures import Curve, Plot

_WIDTH, _HEIGHT, _LEFT, _BOTTOM, _MARGIN = 940, 300, 70, 42, 12


def segments(starts: Floats, ends: Floats, style: str) -> str:
    """Straight strokes between points. With round caps, a stroke of no length is a dot."""
    strokes = np.unique(np.round(np.hstack([starts, ends]), 1), axis=0).tolist()
    return f'<path {style} d="{"".join(f"M{a:g} {b:g}L{c:g} {d:g}" for a, b, c, d in strokes)}"/>' if strokes else ""


def picture(title: str, width: int, height: int, parts: list[str]) -> str:
    return f'<svg viewBox="0 0 {width} {height}" role="img" aria-label="{escape(title)}">{"".join(parts)}</svg>'


def dots(points: Floats, colour: str, size: float) -> str:
    return segments(points, points, f'stroke="{colour}" stroke-width="{size}" stroke-linecap="round"')


class _Axis:
    def __init__(self, values: Floats, logarithmic: bool, first_pixel: float, last_pixel: float) -> None:
        self._logarithmic, self._pixels = logarithmic, (first_pixel, last_pixel)
        values = self._scaled(values)
        values = values[np.isfinite(values)]
        low, high = (values.min(), values.max()) if len(values) else (0.0, 1.0)
        margin = (high - low) * 0.04 or max(abs(high) * 0.01, 0.01)
        self._range = (low - margin, high + margin)
        rough = (high - low + 2 * margin) / 7
        step = 10 ** np.floor(np.log10(rough)) * np.array([1, 2, 5, 10])
        step = step[step >= rough][0]
        whole = (logarithmic and high - low >= 1) or bool((values % 1 == 0).all() and high > low)
        step = max(step, 1.0) if whole else step
        ticks = np.arange(np.ceil(self._range[0] / step), np.floor(self._range[1] / step) + 1) * step + 0.0
        self.ticks = 10**ticks if logarithmic else ticks

    def _scaled(self, values: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return np.log10(values) if self._logarithmic else np.asarray(values, dtype=float)

    def __call__(self, values: Floats) -> Floats:
        scaled = self._scaled(values)
        return np.where(np.isfinite(scaled), np.interp(scaled, self._range, self._pixels), np.nan)


def chart(plot: Plot) -> str:
    curves = [curve for curve in plot.curves if len(curve.y)]
    if not curves:
        return ""
    x = _Axis(np.concatenate([curve.x for curve in curves]), plot.log_x, _LEFT, _WIDTH - _MARGIN)
    reach = [np.add(curve.y, sign * np.nan_to_num(curve.error)) for curve in curves for sign in (-1, 1)]
    y = _Axis(np.concatenate(reach), plot.log_y, _HEIGHT - _BOTTOM, _MARGIN)
    parts = []
    for tick, at in zip(y.ticks, y(y.ticks), strict=True):
        parts.append(f'<path stroke="#e3e8ed" d="M{_LEFT} {at:.1f}H{_WIDTH - _MARGIN}"/>')
        parts.append(
            f'<text x="{_LEFT - 6}" y="{at + 4:.1f}" text-anchor="end">{tick:.{3 if plot.log_y else 6}g}</text>'
        )
    for tick, at in zip(x.ticks, x(x.ticks), strict=True):
        parts.append(f'<text x="{at:.1f}" y="{_HEIGHT - _BOTTOM + 16}" text-anchor="middle">{tick:.6g}</text>')
    parts.append(f'<text x="{_WIDTH / 2}" y="{_HEIGHT - 6}" text-anchor="middle">{escape(plot.x_label)}</text>')
    parts.append(
        f'<text transform="translate(12 {_HEIGHT / 2 - 15})rotate(-90)" text-anchor="middle">'
        f"{escape(plot.y_label)}</text>"
    )
    colours = [COLOURS[at % len(COLOURS)] for at, curve in enumerate(plot.curves) if len(curve.y)]
    parts += [_curve(curve, colour, x, y) for curve, colour in zip(curves, colours, strict=True)]
    keys = legend(zip((curve.name for curve in curves), colours, strict=True)) if 1 < len(curves) <= 16 else ""
    return picture(plot.title, _WIDTH, _HEIGHT, parts) + keys


def _curve(curve: Curve, colour: str, x: _Axis, y: _Axis) -> str:
    points = np.column_stack([x(np.asarray(curve.x)), y(np.asarray(curve.y))])
    known, drawn = np.isfinite(points).all(axis=1), ""
    if np.ndim(curve.error):
        low, high = (np.column_stack([points[:, 0], y(np.add(curve.y, sign * curve.error))]) for sign in (-1, 1))
        barred = np.isfinite(low).all(axis=1)
        drawn += segments(low[barred], high[barred], f'stroke="{colour}" opacity=".55"')
    if curve.joined:
        joined = known[1:] & known[:-1]
        drawn += segments(points[:-1][joined], points[1:][joined], f'stroke="{colour}" stroke-width="1.6"')
    if not curve.joined or len(points) <= 60:
        drawn += dots(points[known], colour, 5 if len(points) <= 300 else 2.2)
    return drawn


def standalone(plot: Plot) -> str:
    """An SVG file, with its title and legend inside."""
    drawn = chart(plot).partition("</svg>")[0].partition(">")[2]
    keys = "".join(
        f'<text x="{_LEFT + 215 * (at % 4)}" y="{_HEIGHT + 44 + 16 * (at // 4)}" fill="{COLOURS[at % len(COLOURS)]}">'
        f"■ {escape(curve.name)}</text>"
        for at, curve in enumerate(plot.curves)
    )
    height = _HEIGHT + 54 + 4 * len(plot.curves)
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {_WIDTH} {height}" font-family="sans-serif" '
        f'font-size="12"><rect width="100%" height="100%" fill="#fff"/><text x="{_LEFT}" y="18" font-size="15">'
        f'{escape(plot.title)}</text><g transform="translate(0 24)">{drawn}</g>{keys}</svg>\n'
    )
