"""The grid as a picture. Files carry no coordinates, so distances in the graph place the buses."""

from __future__ import annotations

from html import escape

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from tieline.report.charts import dots, picture, segments
from tieline.report.page import ALARM, COLOURS, legend
from tieline_core.arrays import Floats, Ints
from tieline_core.grid.areas import stations
from tieline_core.grid.labels import natural_order
from tieline_core.grid.topology import components
from tieline_core.results.tables import Tables

_WIDTH, _HEIGHT, _MARGIN = 940, 560, 22
_PIVOTS = 40
_FEW_BUSES = 450
_DC_COLOUR = "#6a1b9a"


def layout(size: int, near: Ints, far: Ints) -> Floats:
    """Pivot scaling (Brandes and Pich), refined by stress majorisation where the grid is small."""
    heads = np.unique(components(size, near, far), return_index=True)[1]
    edges = (np.append(near, heads[:-1]), np.append(far, heads[1:]))
    graph = sparse.csr_matrix((np.ones(len(edges[0])), edges), shape=(size, size))
    rows = [dijkstra(graph, directed=False, indices=0, unweighted=True)]
    while len(rows) < min(_PIVOTS, size):
        rows.append(dijkstra(graph, directed=False, indices=int(np.min(rows, axis=0).argmax()), unweighted=True))
    squares = np.array(rows).T ** 2
    squares = squares - squares.mean(axis=0) - squares.mean(axis=1, keepdims=True) + squares.mean()
    vectors, sizes, _ = np.linalg.svd(squares, full_matrices=False)
    points = np.pad(vectors * np.sqrt(sizes), ((0, 0), (0, 2)))[:, :2] + np.random.default_rng(0).normal(
        0, 0.01, (size, 2)
    )
    if 2 < size <= _FEW_BUSES:
        wanted = dijkstra(graph, directed=False, unweighted=True)
        weights = np.where(wanted > 0, 1 / np.maximum(wanted, 1) ** 2, 0)
        inverse = np.linalg.inv(np.diag(weights.sum(axis=1)) - weights + 1 / size)
        for _ in range(40):
            spots = points[:, 0] + 1j * points[:, 1]
            pulls = weights * wanted / np.maximum(np.abs(spots[:, None] - spots), 1e-9)
            points = inverse @ (pulls.sum(axis=1, keepdims=True) * points - pulls @ points)
    span = np.maximum(np.ptp(points, axis=0), 1.0)
    frame = np.array([_WIDTH, _HEIGHT])
    return frame / 2 + (points - (points.max(axis=0) + points.min(axis=0)) / 2) / span * (frame - 2 * _MARGIN)


def grid_drawing(tables: Tables) -> str:
    grid, station = tables.grid, stations(tables.grid)
    closed = tables.network.closed.all(axis=0)
    lines = np.array([grid.branches.from_bus, grid.branches.to_bus])
    devices = np.hstack(
        [[grid.converters.bus, grid.converters.dc_bus], [grid.links.rectifier_bus, grid.links.inverter_bus]]
    )
    every = station[np.hstack([lines[:, closed], devices]).astype(int)]
    points = layout(int(station.max()) + 1, *every)[station]
    names = sorted(set(grid.buses.area.tolist()), key=natural_order)
    colours = {name: COLOURS[at % len(COLOURS)] for at, name in enumerate(names)}
    few, area = station.max() < _FEW_BUSES, grid.buses.area
    is_tie = area[lines[0]] != area[lines[1]]

    def strokes(ends: Ints, colour: str, width: float, dashes: str = "none") -> str:
        style = f'stroke="{colour}" stroke-width="{width}" stroke-dasharray="{dashes}"'
        return segments(points[ends[0].astype(int)], points[ends[1].astype(int)], style)

    parts = [strokes(lines[:, ~closed], "#c3cad1", 0.7, "2 3")]
    for name, colour in colours.items():
        parts.append(strokes(lines[:, closed & ~is_tie & (area[lines[0]] == name)], colour, 1.2 if few else 0.5))
    parts += [strokes(lines[:, closed & is_tie], "#111", 2.2 if few else 1.2), strokes(devices, _DC_COLOUR, 3, "7 3")]
    parts += [dots(points[area == name], colour, 8 if few else 1.6) for name, colour in colours.items()]
    unseen = np.isin(tables.bus_status, ("unobservable", "lost")) & tables.own
    suspect = tables.scan.readings.take(tables.outcome.verdicts == 1).buses(grid)
    parts += [dots(points[unseen], "#9aa5b1", 13 if few else 4), dots(points[suspect], ALARM, 10 if few else 3)]
    for bus in np.unique(station, return_index=True)[1] if few else ():
        name, (x, y) = escape(str(grid.buses.id[bus])), points[bus]
        parts.append(f'<circle cx="{x:.1f}" cy="{y:.1f}" r="7" opacity="0"><title>{name}</title></circle>')
        if station.max() < 150:
            parts.append(
                f'<text x="{x + 5:.1f}" y="{y - 5:.1f}" font-size="9">{escape(str(grid.buses.id[bus])[:12])}</text>'
            )
    marks = (
        ("tie line", "#111", is_tie.any()), ("converter or DC link", _DC_COLOUR, devices.size),
        ("not estimated", "#9aa5b1", unseen.any()), ("rejected reading", ALARM, len(suspect)),
    )  # fmt: skip
    keys = [*list(colours.items())[:32], *((name, colour) for name, colour, present in marks if present)]
    return picture("The grid", _WIDTH, _HEIGHT, parts) + legend(keys)
