"""Events in a simulated series: the conditions of Sun, Fu and Zhang's section 5.3.

Each kind of event is a row of `KINDS`. The row says how to draw a place for the event, how to describe it, and what
it does to the conditions of a scan. The simulator knows no kind by name.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from tieline_core.arrays import Floats
from tieline_core.errors import InputError, listing
from tieline_core.grid import topology
from tieline_core.grid.tables import Grid
from tieline_core.measurements.readings import Measurements

_STEPPED_SHARE = 0.25
"""The share of the loads that a load step falls on, where it names none."""

_LARGE_READING_SIGMAS = 40
"""A reading is spoilt only if it is this many sigmas from 0. Scaling a smaller one could vanish in the noise."""

_MOST_BRANCHES_TRIED = 200
"""Each try finds the islands anew, so the search is cut short on a large grid that has few loops or none."""


@dataclass(frozen=True)
class BaseCase:
    """The grid at its nominal loads, from which the place of an event is drawn."""

    grid: Grid
    values: Floats
    """The true value of each reading, in per unit."""
    sigmas: Floats


@dataclass
class Conditions:
    """What is true during one scan, as far as events can change it."""

    grid: Grid
    """The grid as it is really switched."""
    load_factors: Floats
    """For each load, the product of all its steps so far."""
    reading_factors: Floats
    """What each reading is multiplied by, after its noise is added. A sound reading has 1."""

    @classmethod
    def normal(cls, grid: Grid, reading_count: int) -> Conditions:
        """Return the conditions before any event."""
        return cls(grid, np.ones(len(grid.loads)), np.ones(reading_count))

    def for_next_scan(self, grid: Grid) -> Conditions:
        """Return what lasts into the next scan. Load steps stay; the readings and `grid` are as normal again."""
        return Conditions(grid, self.load_factors.copy(), np.ones(len(self.reading_factors)))


@dataclass(frozen=True)
class Event:
    """Something that happens at one scan of a series. A load step stays, and the other kinds last for that scan."""

    kind: str
    """A key of `KINDS`."""
    scan: int
    """The number of the scan, counted from 0."""
    rows: tuple[int, ...] = ()
    """The rows of the loads, readings or branches that it falls on. If there are none, some are drawn."""
    factor: float = 1.3
    """What a load step or a gross error multiplies by."""

    @classmethod
    def parse(cls, text: str, scans: int) -> Event:
        """Read KIND or KIND@SCAN, for a series of `scans` scans. Without a scan, the event falls in the middle."""
        kind, _, number = text.partition("@")
        number = number or str(scans // 2)
        if kind not in KINDS or not number.isdecimal() or int(number) >= scans:
            raise InputError(f"an event is KIND or KIND@SCAN, of {', '.join(KINDS)} and a scan below {scans}: '{text}'")
        return cls(kind, int(number))

    def placed(self, base: BaseCase, random: np.random.Generator) -> Event:
        """Return the event with its rows, which are drawn if it has none."""
        if self.rows:
            return self
        rows = KINDS[self.kind].draw_rows(base, random)
        if not rows:
            raise InputError(f"{base.grid.name} has no place for the event {self.kind}")
        return replace(self, rows=tuple(rows))

    def describe(self, scan: Measurements) -> str:
        """Return a line for the user, with the names that `scan` and its grid give to the event's rows."""
        return f"scan {self.scan}: {KINDS[self.kind].describe(self, scan)}"

    def apply(self, conditions: Conditions) -> None:
        """Change the conditions of the event's scan, in place."""
        KINDS[self.kind].apply(self, conditions)


@dataclass(frozen=True)
class EventKind:
    """All that sets one kind of event apart from the others."""

    draw_rows: Callable[[BaseCase, np.random.Generator], list[int]]
    """Draws the rows for an event that names none. The list is empty if the grid has no place for it."""
    describe: Callable[[Event, Measurements], str]
    apply: Callable[[Event, Conditions], None]


def opened(grid: Grid, rows: tuple[int, ...]) -> Grid:
    """Return the grid with the branches in these rows out of service."""
    is_opened = np.isin(np.arange(len(grid.branches)), rows)
    branches = replace(grid.branches, in_service=grid.branches.in_service & ~is_opened)
    return replace(grid, branches=branches)


def _draw_loads(base: BaseCase, random: np.random.Generator) -> list[int]:
    load_count = len(base.grid.loads)
    stepped_count = math.ceil(_STEPPED_SHARE * load_count)
    return random.permutation(load_count)[:stepped_count].tolist()


def _draw_large_reading(base: BaseCase, random: np.random.Generator) -> list[int]:
    large = np.flatnonzero(np.abs(base.values) > _LARGE_READING_SIGMAS * base.sigmas)
    return random.permutation(large)[:1].tolist()


def _draw_branch_in_a_loop(base: BaseCase, random: np.random.Generator) -> list[int]:
    """Draw a closed branch whose loss cuts nothing off."""
    last_island = topology.islands(base.grid).max()
    closed = random.permutation(np.flatnonzero(topology.joining_branches(base.grid)))
    for row in closed[:_MOST_BRANCHES_TRIED].tolist():
        if topology.islands(opened(base.grid, (row,))).max() == last_island:
            return [row]
    return []


def _describe_load_step(event: Event, scan: Measurements) -> str:
    buses = scan.grid.bus_names(scan.grid.loads.bus[list(event.rows)])
    return f"the loads at bus {listing(buses)} step by {event.factor - 1:+.0%}"


def _describe_gross_error(event: Event, scan: Measurements) -> str:
    return f"{listing(scan.readings.id[list(event.rows)])} is off by {event.factor - 1:+.0%}"


def _describe_zero_reading(event: Event, scan: Measurements) -> str:
    return f"{listing(scan.readings.id[list(event.rows)])} reads 0"


def _describe_open_branches(event: Event, scan: Measurements) -> str:
    return f"branch {listing(scan.grid.branches.id[list(event.rows)])} is open, and the grid file has it closed"


def _step_loads(event: Event, conditions: Conditions) -> None:
    conditions.load_factors[list(event.rows)] *= event.factor


def _scale_readings(event: Event, conditions: Conditions) -> None:
    conditions.reading_factors[list(event.rows)] = event.factor


def _zero_readings(event: Event, conditions: Conditions) -> None:
    conditions.reading_factors[list(event.rows)] = 0.0


def _open_branches(event: Event, conditions: Conditions) -> None:
    conditions.grid = opened(conditions.grid, event.rows)


KINDS = {
    "load-step": EventKind(_draw_loads, _describe_load_step, _step_loads),
    "gross-error": EventKind(_draw_large_reading, _describe_gross_error, _scale_readings),
    "zero-reading": EventKind(_draw_large_reading, _describe_zero_reading, _zero_readings),
    "topology": EventKind(_draw_branch_in_a_loop, _describe_open_branches, _open_branches),
}
"""The kinds of event, by the names that `tieline simulate --event` takes."""
