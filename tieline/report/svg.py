"""The SVG elements that charts and drawings are made of. Many lines or dots are one path, so a page stays light."""

from __future__ import annotations

from html import escape

import numpy as np

from tieline_core.arrays import Floats


def segments(starts: Floats, ends: Floats, style: str) -> str:
    """Return one path of straight lines between pairs of points, which are rows of x and y in pixels."""
    # Lines that agree to a tenth of a pixel look the same, so each is drawn once.
    lines = np.unique(np.round(np.hstack([starts, ends]), 1), axis=0).tolist()
    if not lines:
        return ""
    moves = "".join(f"M{x1:g} {y1:g}L{x2:g} {y2:g}" for x1, y1, x2, y2 in lines)
    return f'<path {style} d="{moves}"/>'


def dots(points: Floats, colour: str, size: float) -> str:
    """Return one path of dots that are `size` pixels wide. A dot is a line of no length with round caps."""
    return segments(points, points, f'stroke="{colour}" stroke-width="{size}" stroke-linecap="round"')


def picture(title: str, width: int, height: int, parts: list[str]) -> str:
    """Return an inline SVG element that holds the parts. Screen readers announce it by its title."""
    return f'<svg viewBox="0 0 {width} {height}" role="img" aria-label="{escape(title)}">{"".join(parts)}</svg>'
