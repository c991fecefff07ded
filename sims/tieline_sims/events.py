"""Events in a simulated series, and how they are written.

The kinds in `KINDS` are the conditions of Sun, Fu and Zhang's section 5.3. A row says how to draw a place for the
event, how to describe it, and what it does to the conditions of a scan. The kinds in `switchings.SWITCHINGS` change
the grid, and have settings. The simulator knows no kind by name.
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import numpy as np

from tieline_core.arrays import Floats
from tieline_core.errors import InputError, listing
from tieline_core.grid import topology
from tieline_core.grid.switching import SwitchingState
from tieline_core.grid.tables import Grid
from tieline_core.measurements.readings import Measurements
from tieline_sims.event_settings import EventSettings
from tieline_sims.switchings import MOST_BRANCHES_TRIED, SWITCHINGS

_STEPPED_SHARE = 0.25
"""The share of the loads that a load step falls on, where it names none."""

_LARGE_READING_SIGMAS = 40
"""A reading is spoilt only if it is this many sigmas from 0. Scaling a smaller one could vanish in the noise."""

_SCANS = re.compile(r"([0-9]{1,9})(?:-([0-9]{1,9}))?")
"""One scan, or a first and a last one."""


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

    switching: SwitchingState
    """How the grid is really switched."""
    load_factors: Floats
    """For each load, the product of all its steps so far."""
    reading_factors: Floats
    """What each reading is multiplied by, after its noise is added. A sound reading has 1."""


@dataclass(frozen=True)
class Event:
    """Something that happens at one scan of a series. A load step or a switching stays, and other kinds do not."""

    kind: str
    """A key of `KINDS` or of `SWITCHINGS`."""
    scan: int
    """The number of the scan, counted from 0."""
    rows: tuple[int, ...] = ()
    """The rows of the loads, readings or branches that it falls on. If there are none, some are drawn."""
    factor: float = 1.3
    """What a load step or a gross error multiplies by."""
    last_scan: int | None = None
    """The last scan for which it holds, if that is not as its kind has it."""
    settings: EventSettings = field(default_factory=EventSettings, hash=False)
    """Where a switching happens, and how."""
    text: str = field(default="", compare=False)
    """As the user gave it."""

    @classmethod
    def parse(cls, text: str, scans: int) -> Event:
        """Read KIND[:SETTINGS][@SCAN[-LAST]], for a series of `scans` scans. The default scan is the middle one."""
        head, _, when = text.rpartition("@") if "@" in text else (text, "", "")
        kind, _, written = head.partition(":")
        first_name = SWITCHINGS[kind].places[0] if kind in SWITCHINGS else ""
        with naming_event(text):
            settings = EventSettings.parse(written, first_name)
        return cls._checked(kind, when, settings, scans, text)

    @classmethod
    def of(cls, given: Mapping[str, object], scans: int) -> Event:
        """Take an event from Python: its `kind`, perhaps its `scan` and `last_scan`, and its settings."""
        settings = dict(given)
        kind = str(settings.pop("kind", ""))
        first = settings.pop("scan", None)
        last = settings.pop("last_scan", None)
        when = f"{scans // 2 if first is None else first}" + ("" if last is None else f"-{last}")
        return cls._checked(kind, when, EventSettings.of(settings), scans, str(dict(given)))

    @classmethod
    def _checked(cls, kind: str, when: str, settings: EventSettings, scans: int, text: str) -> Event:
        kinds = [*KINDS, *SWITCHINGS]
        span = _SCANS.fullmatch(when or str(scans // 2))
        if kind not in kinds or not span or not int(span[1]) <= int(span[2] or span[1]) < scans:
            raise InputError(
                f"an event is KIND, KIND@SCAN or KIND:SETTINGS@FIRST-LAST, of {', '.join(kinds)} and scans below "
                f"{scans}: '{text}'"
            )
        with naming_event(text):
            settings.require_known(SWITCHINGS[kind].settings if kind in SWITCHINGS else ())
        return cls(kind, int(span[1]), last_scan=int(span[2]) if span[2] else None, settings=settings, text=text)

    @property
    def is_switching(self) -> bool:
        """Whether its kind is one of `SWITCHINGS`. Those are placed, described and applied by their plan."""
        return self.kind in SWITCHINGS

    def scans(self, count: int) -> range:
        """Return the scans for which it holds, in a series of so many."""
        if self.last_scan is not None:
            return range(self.scan, self.last_scan + 1)
        stays = self.is_switching or KINDS[self.kind].stays
        return range(self.scan, count if stays else self.scan + 1)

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
        """Change the conditions of one of the event's scans, in place."""
        KINDS[self.kind].apply(self, conditions)


@dataclass(frozen=True)
class EventKind:
    """All that sets one kind of event apart from the others."""

    draw_rows: Callable[[BaseCase, np.random.Generator], list[int]]
    """Draws the rows for an event that names none. The list is empty if the grid has no place for it."""
    describe: Callable[[Event, Measurements], str]
    apply: Callable[[Event, Conditions], None]
    stays: bool = False
    """Whether it lasts beyond its own scan, if it is given no last one."""


@contextmanager
def naming_event(text: str) -> Iterator[None]:
    """Begin the message of any `InputError` with the event that it is about."""
    try:
        yield
    except InputError as error:
        raise InputError(f"the event '{text}': {error}") from None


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
    for row in closed[:MOST_BRANCHES_TRIED].tolist():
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
    for end in ("from_closed", "to_closed"):
        conditions.switching = conditions.switching.with_values(end, np.array(event.rows), False)


KINDS = {
    "load-step": EventKind(_draw_loads, _describe_load_step, _step_loads, stays=True),
    "gross-error": EventKind(_draw_large_reading, _describe_gross_error, _scale_readings),
    "zero-reading": EventKind(_draw_large_reading, _describe_zero_reading, _zero_readings),
    "topology": EventKind(_draw_branch_in_a_loop, _describe_open_branches, _open_branches),
}
"""The kinds of event that have no settings, by the names that `tieline simulate --event` takes."""
