"""A seeded series of switchings of every kind, one at each scan, each of which leaves a sound power flow."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tieline_core.arrays import Bools, Ints
from tieline_core.errors import InputError
from tieline_core.grid import topology
from tieline_core.grid.tables import DC, Grid
from tieline_core.model.power_flow import PowerFlow
from tieline_sims.events import Event
from tieline_sims.switching_plan import Switching, SwitchingPlan
from tieline_sims.switchings import SWITCHINGS, Operation, Situation, islands_without

Settings = dict[str, object]
"""An event as `Event.of` takes it, without its scan."""

_MOST_OUTAGES = 8
"""The chance that a step ends an outage grows with their number, and is certain at this many."""
_MOST_TRIES = 25
"""Of one kind at one step. After these, the next kind has its turn."""
_LARGEST_RADIUS = 3
"""An island holds the buses within up to this many branches of its centre."""
_AREA_SHARE = 0.2
"""The share of the islands that are a whole area."""


class Step(NamedTuple):
    """One switching of the series."""

    kind: str
    """What sort of switching it is, in words."""
    event: Event


def random_switchings(grid: Grid, area_of_bus: Ints, count: int, seed: int = 0) -> list[Step]:
    """Return switchings for the scans 1 to `count`. The kinds take turns, and outages end in a random order."""
    series = _Series(grid, area_of_bus, count + 1, np.random.default_rng(seed))
    return [series.step(scan) for scan in range(1, count + 1)]


class _Series:
    """Draws each step on the grid as the steps before it leave it."""

    def __init__(self, grid: Grid, area_of_bus: Ints, scans: int, random: np.random.Generator) -> None:
        self._grid = grid
        self._area_of_bus = area_of_bus
        self._scans = scans
        self._random = random
        self._plan = SwitchingPlan(PowerFlow(grid))
        self._before = Situation(grid, self._plan.unswitched.actual)
        self._outages: list[tuple[str, Settings]] = []
        """The kind of each step that would end an outage, and its settings."""
        self._turns: list[str] = []

        branches = grid.branches
        is_ac = grid.branch_phase != DC
        is_tie = area_of_bus[branches.from_bus] != area_of_bus[branches.to_bus]
        has_ratio = (branches.ratio != 1) | ~np.isnan(branches.tap)
        # Where no transformer stands on a border, a tie line is given a ratio.
        on_border = is_tie & is_ac & has_ratio if (is_tie & is_ac & has_ratio).any() else is_tie & is_ac
        self._draws: dict[str, Callable[[], Settings | None]] = {
            "an inner branch opens": lambda: self._breaker(is_ac & ~is_tie),
            "a tie opens": lambda: self._breaker(is_ac & is_tie),
            "an inner branch opens at one end": lambda: self._breaker(is_ac & ~is_tie, at_one_end=True),
            "a tie opens at one end": lambda: self._breaker(is_ac & is_tie, at_one_end=True),
            "a radial feed opens": self._radial_feed,
            "an island forms": self._island,
            "a tap on a border moves": lambda: self._tap(on_border),
            "an inner tap moves": lambda: self._tap(is_ac & ~is_tie & has_ratio),
            "a shunt is switched": lambda: self._one("shunt", "bus", grid.buses.id[grid.buses.shunt.imag != 0]),
            "a DC line opens": lambda: self._one("breaker", "dc_line", branches.id[~is_ac], state="open"),
            "a converter trips": lambda: self._one("breaker", "converter", grid.converters.id, state="open"),
            "a link trips": lambda: self._one("breaker", "link", grid.links.id, state="open"),
        }

    def step(self, scan: int) -> Step:
        """Draw the switching of this scan, and carry it out."""
        self._before = Situation(self._grid, self._plan.states_at(scan).actual)
        if self._random.random() < len(self._outages) / _MOST_OUTAGES:
            for place in self._random.permutation(len(self._outages)):
                kind, settings = self._outages[place]
                if done := self._carried_out(settings, scan):
                    del self._outages[place]
                    return Step(kind, done[0])
        for _ in range(2 * len(self._draws)):
            if not self._turns:
                self._turns = self._random.permutation(list(self._draws)).tolist()
            kind = self._turns.pop()
            for _ in range(_MOST_TRIES):
                drawn = self._draws[kind]()
                if drawn and (done := self._carried_out(drawn, scan)):
                    self._remember_outage(kind, drawn, done[1])
                    return Step(kind, done[0])
        raise InputError(f"{self._grid.name} has nothing left to switch at scan {scan}")

    def _carried_out(self, settings: Settings, scan: int) -> tuple[Event, Operation] | None:
        """Add the switching to the plan, unless it changes nothing or leaves no sound power flow."""
        event = Event.of(settings | {"scan": scan}, self._scans)
        try:
            operation = SWITCHINGS[event.kind].operation(event.settings, self._before)
        except InputError:
            return None
        switching = Switching(operation, event.scans(self._scans))
        if not self._plan.is_secure(self._plan.states_at(scan).after(switching)):
            return None
        self._plan.switchings.append(switching)
        return event, operation

    def _remember_outage(self, kind: str, settings: Settings, operation: Operation) -> None:
        if settings["kind"] == "island":
            cut = self._grid.branches.take(operation.changes[0].rows)
            is_ac = self._grid.buses.phase[cut.from_bus] != DC
            self._outages.append(("an island rejoins", {"kind": "breaker", "branch": cut.id[is_ac], "state": "closed"}))
        elif settings["kind"] == "breaker":
            ending = kind.replace("opens", "closes").replace("trips", "is restored")
            self._outages.append((ending, settings | {"state": "closed"}))

    def _one(self, kind: str, setting: str, ids: np.ndarray, **settings: object) -> Settings | None:
        """An event on one of these elements, if there are any."""
        return {"kind": kind, setting: self._random.choice(ids), **settings} if len(ids) else None

    def _breaker(self, chosen: Bools, at_one_end: bool = False) -> Settings | None:
        side = self._random.choice(["from", "to"]) if at_one_end else None
        ids = self._grid.branches.id[chosen & self._before.is_working]
        return self._one("breaker", "branch", ids, state="open", side=side)

    def _radial_feed(self) -> Settings | None:
        grid = self._before.grid
        last_island = topology.islands(grid).max()
        for row in self._random.permutation(np.flatnonzero(self._before.is_working & (grid.branch_phase != DC))):
            is_opened = np.arange(len(grid.branches)) == row
            if islands_without(grid, is_opened).max() > last_island:
                return self._breaker(is_opened, at_one_end=self._random.random() < 0.5)
        return None

    def _island(self) -> Settings | None:
        """A whole area, or the buses around one bus. Half of those are around the end of a tie, and so span areas."""
        random = self._random
        buses = self._grid.buses
        branches = self._grid.branches.take(self._before.is_working)
        ends = np.array([branches.from_bus, branches.to_bus])
        if not ends.size:
            return None
        tie_ends = ends[:, self._area_of_bus[ends[0]] != self._area_of_bus[ends[1]]]
        centre = random.choice((tie_ends if tie_ends.size and random.random() < 0.5 else ends).ravel())
        if random.random() < _AREA_SHARE:
            inside = self._area_of_bus == self._area_of_bus[centre]
        else:
            inside = np.arange(len(buses)) == centre
            for _ in range(random.integers(1, _LARGEST_RADIUS + 1)):
                inside[ends[:, inside[ends].any(axis=0)]] = True
        return {"kind": "island", "bus": buses.id[inside & (buses.phase != DC)]}

    def _tap(self, chosen: Bools) -> Settings | None:
        ids = self._grid.branches.id[chosen & self._before.is_working]
        if self._random.random() < 0.2:
            return self._one("tap", "branch", ids, shift=round(self._random.uniform(-2, 2), 2))
        return self._one("tap", "branch", ids, steps=self._random.choice([-2, -1, 1, 2]))
