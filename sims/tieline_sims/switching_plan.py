"""How the grid is switched at each scan of a simulated series: in truth, and as its readings report it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from tieline_core.arrays import Bools
from tieline_core.errors import InputError, PowerFlowError, TielineError
from tieline_core.grid.switching import SwitchingState
from tieline_core.grid.tables import Grid
from tieline_core.model.power_flow import PowerFlow
from tieline_sims.event_settings import EventSettings
from tieline_sims.switched_flow import switched_flow
from tieline_sims.switchings import SWITCHINGS, Operation, Situation

_MOST_PLACES_TRIED = 30
"""Each try of a drawn place costs a power flow."""

_MOST_BLAMED = 5
"""An error names only the latest switchings."""

_LARGEST_VOLTAGE_CHANGE = 0.15
"""In per unit. A drawn switching that moves a voltage further may leave no power flow once the loads have moved."""


@dataclass(frozen=True, eq=False)
class Switching:
    """One operation, with the scans for which it holds."""

    operation: Operation
    scans: range
    happens: bool = True
    is_reported: bool = True

    def announcement(self, scan: int) -> str:
        """Return what to tell the user at the switching's first scan, or at the one after its last."""
        words = self.operation.words if scan in self.scans else self.operation.undoing
        if not self.happens:
            return f"scan {scan}: the readings say that {words}, and the grid stays as it is"
        return f"scan {scan}: {words}" + ("" if self.is_reported else ", and no reading reports it")


class States(NamedTuple):
    """The switching during one scan."""

    actual: SwitchingState
    reported: SwitchingState
    planned: Bools
    """By bus: whether it is in an island that was formed on purpose."""

    def after(self, switching: Switching) -> States:
        """Return the states once this switching holds too."""
        operation = switching.operation
        reported = operation.applied_to(self.reported) if switching.is_reported else self.reported
        if not switching.happens:
            return self._replace(reported=reported)
        planned = self.planned.copy()
        planned[operation.planned] = True
        return States(operation.applied_to(self.actual), reported, planned)


class SwitchingPlan:
    """The switchings of a series. Each is added to the grid as those before it leave it."""

    def __init__(self, normal: PowerFlow) -> None:
        self._normal = normal
        in_file = SwitchingState.of(normal.grid)
        self.unswitched = States(in_file, in_file, np.zeros(len(normal.grid.buses), dtype=bool))
        self.switchings: list[Switching] = []
        self._holding: list[Switching] = []
        self._states = self.unswitched

    def states_at(self, scan: int) -> States:
        """Return the states at a scan. They are the same objects as at the last call, if the same switchings hold."""
        holding = [switching for switching in self.switchings if scan in switching.scans]
        if holding[: len(self._holding)] != self._holding:
            self._holding = []
            self._states = self.unswitched
        for switching in holding[len(self._holding) :]:
            self._states = self._states.after(switching)
        self._holding = holding
        return self._states

    def flow_in(self, states: States) -> PowerFlow:
        """Return the power flow of the grid as it really is in these states."""
        if states.actual is self.unswitched.actual:
            return self._normal
        return switched_flow(self._normal, states.actual, states.planned)

    def blamed(self, error: TielineError, scan: int) -> TielineError:
        """Return the error of a scan that has no power flow, with the switchings that hold there."""
        holding = [one.operation.words for one in self.switchings if one.happens and scan in one.scans]
        if not holding:
            return error
        return type(error)(f"{error}. That is at scan {scan}, after {'; '.join(holding[-_MOST_BLAMED:])}")

    def ever_closed(self) -> Grid:
        """Return the grid with all closed that is closed at some scan. That is where meters are worth placing."""
        state = self.unswitched.actual
        for switching in self.switchings:
            for change in switching.operation.changes:
                if change.values is True:
                    state = state.with_values(*change)
        return self._normal.grid if state is self.unswitched.actual else state.applied_to(self._normal.grid)

    def add(self, name: str, settings: EventSettings, scans: range, reports: bool, random: np.random.Generator) -> None:
        """Add a switching of the named kind, which begins no earlier than those before it.

        `reports` says whether it is reported, unless its settings do.
        """
        kind = SWITCHINGS[name]
        report = settings.choice("report", "yes", "no", "only") or ("yes" if reports else "no")
        happens = report != "only"
        is_reported = report != "no" and "report" in kind.others
        states = self.states_at(scans.start)
        before = Situation(self._normal.grid, states.actual if happens else states.reported)
        if settings.one_of(*kind.places):
            self.switchings.append(Switching(kind.operation(settings, before), scans, happens, is_reported))
            return

        refusal = ""
        for place in islice(kind.propose(settings, before, random), _MOST_PLACES_TRIED):
            placed = replace(settings, values={**settings.values, **EventSettings.of(place).values})
            try:
                switching = Switching(kind.operation(placed, before), scans, happens, is_reported)
            except InputError as error:
                refusal = f": {error}"
                continue
            if self.is_secure(states.after(switching)):
                self.switchings.append(switching)
                return
            refusal = " that leaves a sound power flow"
        raise InputError(f"{self._normal.grid.name} has no place for the event {name}{refusal}")

    def is_secure(self, states: States) -> bool:
        """Say whether the grid has a power flow in these states, with its live buses near their usual voltages."""
        buses = len(self._normal.grid.buses)
        usual = self._normal.solve()[:buses, 1]
        try:
            flow = self.flow_in(states)
            voltages = flow.solve()[:buses, 1]
        except (PowerFlowError, InputError):
            return False
        alive = flow.network.part.nodes.alive & self._normal.network.part.nodes.alive
        return bool(np.abs(voltages - usual)[alive].max(initial=0) < _LARGEST_VOLTAGE_CHANGE)
