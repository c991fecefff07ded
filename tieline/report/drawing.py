"""The grid as a picture: each area in its colour, with tie lines, open branches and the buses of note marked."""

from __future__ import annotations

from dataclasses import dataclass
from html import escape

import numpy as np

from tieline.report.layout import MOST_BUSES_IN_DETAIL, layout
from tieline.report.page import ALARM, colour_at, legend
from tieline.report.svg import dots, picture, segments
from tieline_core.arrays import Floats, Ints
from tieline_core.estimation.outcome import BAD
from tieline_core.grid import topology
from tieline_core.grid.areas import stations
from tieline_core.grid.labels import natural_order
from tieline_core.grid.tables import Grid
from tieline_core.results.tables import Tables

# Sizes in pixels.
_WIDTH = 940
_HEIGHT = 560
_MARGIN = 22

_OPEN_COLOUR = "#44515e"
_DEAD_COLOUR = "#c3cad1"
_TIE_COLOUR = "#111"
_DC_COLOUR = "#6a1b9a"
_NOT_ESTIMATED_COLOUR = "#9aa5b1"

_MOST_LABELLED_BUSES = 150
"""On a larger grid the labels would cover one another, so a bus's name shows only under the pointer."""
_LONGEST_LABEL = 12
"""A longer name is cut short in the picture. The pointer shows all of it."""
_MOST_AREAS_IN_LEGEND = 32
"""The colours repeat, so a longer legend would tell nothing apart."""


@dataclass(frozen=True)
class _Sizes:
    """The widths of lines and dots, in pixels."""

    branch: float
    tie: float
    bus: float
    not_estimated: float
    rejected: float


_BOLD = _Sizes(branch=1.2, tie=2.2, bus=8, not_estimated=13, rejected=10)
_FINE = _Sizes(branch=0.5, tie=1.2, bus=1.6, not_estimated=4, rejected=3)


def grid_drawing(tables: Tables) -> str:
    """Return the grid of a result as inline SVG, followed by its legend."""
    grid = tables.grid
    area = grid.buses.area
    # The phases of a bus are one station, and are drawn on one spot.
    station = stations(grid)
    station_count = int(station.max()) + 1
    is_small = station_count <= MOST_BUSES_IN_DETAIL
    sizes = _BOLD if is_small else _FINE

    branches = np.array([grid.branches.from_bus, grid.branches.to_bus], dtype=int)
    devices = _ends_of_dc_devices(grid)
    is_closed = tables.network.closed.all(axis=0)
    is_tie = area[branches[0]] != area[branches[1]]
    is_open = ~topology.joining_branches(grid)
    is_device_on = np.concatenate(topology.working_devices(grid))
    # The layout is that of the grid file and all that has closed since, so an opening moves no bus.
    is_drawn_together = ~is_open | topology.joining_branches(tables.network.part.equipment.grid)
    joined = station[np.hstack([branches[:, is_drawn_together], devices])]
    points = _fitted_to_frame(layout(station_count, joined[0], joined[1]))[station]

    area_names = sorted(set(area.tolist()), key=natural_order)
    colours = {name: colour_at(number) for number, name in enumerate(area_names)}
    is_not_estimated = np.isin(tables.bus_status, ("unobservable", "lost")) & tables.own
    is_dead = tables.bus_status == "deenergised"
    rejected_at = tables.scan.readings.take(tables.outcome.verdicts == BAD).buses(grid)

    # Later parts are drawn over earlier ones.
    opened = np.hstack([branches[:, is_open], devices[:, ~is_device_on]])
    parts = [_lines(points, branches[:, ~is_closed & ~is_open], _DEAD_COLOUR, sizes.branch)]
    parts.append(_lines(points, opened, _OPEN_COLOUR, sizes.branch, dashes="2 3"))
    for name, colour in colours.items():
        is_inside = is_closed & ~is_tie & (area[branches[0]] == name)
        parts.append(_lines(points, branches[:, is_inside], colour, sizes.branch))
    parts.append(_lines(points, branches[:, is_closed & is_tie], _TIE_COLOUR, sizes.tie))
    parts.append(_lines(points, devices[:, is_device_on], _DC_COLOUR, 3, dashes="7 3"))
    for name, colour in colours.items():
        parts.append(dots(points[(area == name) & ~is_dead], colour, sizes.bus))
    parts.append(dots(points[is_dead], _DEAD_COLOUR, sizes.bus))
    parts.append(dots(points[is_not_estimated], _NOT_ESTIMATED_COLOUR, sizes.not_estimated))
    parts.append(dots(points[rejected_at], ALARM, sizes.rejected))
    if is_small:
        parts += _bus_names(grid, station, points)

    keys = list(colours.items())[:_MOST_AREAS_IN_LEGEND]
    marks = [
        ("tie line", _TIE_COLOUR, is_tie.any()),
        ("converter or DC link", _DC_COLOUR, is_device_on.any()),
        ("open", _OPEN_COLOUR, opened.size),
        ("dead", _DEAD_COLOUR, is_dead.any()),
        ("not estimated", _NOT_ESTIMATED_COLOUR, is_not_estimated.any()),
        ("rejected reading", ALARM, len(rejected_at)),
    ]
    keys += [(name, colour) for name, colour, is_shown in marks if is_shown]
    return picture("The grid", _WIDTH, _HEIGHT, parts) + legend(keys)


def _ends_of_dc_devices(grid: Grid) -> Ints:
    """Return the two buses of each converter and each LCC link, as two rows."""
    converters = [grid.converters.bus, grid.converters.dc_bus]
    links = [grid.links.rectifier_bus, grid.links.inverter_bus]
    return np.hstack([converters, links]).astype(int)


def _fitted_to_frame(points: Floats) -> Floats:
    """Centre the points and stretch them to fill the picture, within its margins."""
    span = np.maximum(np.ptp(points, axis=0), 1.0)
    centre = (points.max(axis=0) + points.min(axis=0)) / 2
    frame = np.array([_WIDTH, _HEIGHT])
    return frame / 2 + (points - centre) / span * (frame - 2 * _MARGIN)


def _lines(points: Floats, ends: Ints, colour: str, width: float, dashes: str = "none") -> str:
    """Return a line from each bus in the first row of `ends` to the bus below it."""
    style = f'stroke="{colour}" stroke-width="{width}" stroke-dasharray="{dashes}"'
    return segments(points[ends[0]], points[ends[1]], style)


def _bus_names(grid: Grid, station: Ints, points: Floats) -> list[str]:
    """Return each station's name as a tooltip, and also as a label where there is room."""
    _, first_buses = np.unique(station, return_index=True)
    has_room = station.max() < _MOST_LABELLED_BUSES
    parts = []
    for bus in first_buses:
        name = str(grid.buses.id[bus])
        x, y = points[bus]
        parts.append(f'<circle cx="{x:.1f}" cy="{y:.1f}" r="7" opacity="0"><title>{escape(name)}</title></circle>')
        if has_room:
            parts.append(f'<text x="{x + 5:.1f}" y="{y - 5:.1f}" font-size="9">{escape(name[:_LONGEST_LABEL])}</text>')
    return parts
