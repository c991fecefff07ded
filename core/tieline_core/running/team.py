"""All the parties of a run, as whoever gives them their scans sees them."""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import Protocol

from tieline_core.couplings.message_queue import RoundMessage
from tieline_core.errors import ClusterError
from tieline_core.grid.absence import Roster
from tieline_core.grid.part import Part
from tieline_core.grid.switching import SwitchingState
from tieline_core.measurements.meters import Meters
from tieline_core.measurements.scan import Scan
from tieline_core.methods.options import Options
from tieline_core.running.party import Party, Report
from tieline_core.running.wiring import wire

Tap = Callable[[list[RoundMessage]], list[RoundMessage]]
"""Sees the messages that are in flight, and returns those to deliver. It may reorder or repeat them."""


class Team(Protocol):
    """The parties, in this process or in their own. Lists are in the order of the parts."""

    pids: dict[str, int]
    """By party: its process."""

    def assign(self, meters: list[Meters]) -> None:
        """Give each party its meters."""

    def switch(self, states: list[SwitchingState]) -> None:
        """Give each party its own switching state, so that they begin the next scan by processing the topology."""

    def estimate(self, scans: list[Scan]) -> list[Report]:
        """Give each party its readings of one moment, and wait for all reports."""

    def close(self) -> None:
        """End the parties."""


class InProcessTeam:
    """A team whose parties take turns in this process. With one area it is the central estimator."""

    def __init__(self, parts: list[Part], options: Options, tap: Tap = list) -> None:
        wiring = wire(parts, options)
        self._links = {frozenset(link) for link in wiring.links}
        roster = Roster.complete([part.name for part in parts])
        self.parties = {
            part.name: Party(part.name, part, wiring.positions[part.name], options, roster) for part in parts
        }
        for name, position in wiring.positions.items():
            if name not in self.parties:
                self.parties[name] = Party(name, None, position, options)
        self.pids = dict.fromkeys(self.parties, os.getpid())
        self._tap = tap
        self._scan_number = 0

    def assign(self, meters: list[Meters]) -> None:
        """Give each party that has a part its meters."""
        for party, own in zip(self.parties.values(), meters, strict=False):
            party.assign(own)

    def switch(self, states: list[SwitchingState]) -> None:
        """Give each party that has a part its own switching state."""
        for party, own in zip(self.parties.values(), states, strict=False):
            party.switch(own)

    def estimate(self, scans: list[Scan]) -> list[Report]:
        """Advance all parties and deliver their messages, until those with a part are done."""
        self._scan_number += 1
        parties = list(self.parties.values())
        estimating = [party.begin(self._scan_number, scan) for party, scan in zip(parties, scans, strict=False)]
        serving = [party.begin(self._scan_number, Scan.empty()) for party in parties[len(scans) :]]
        while True:
            for task in (*estimating, *serving):
                task.advance()
            if all(task.done for task in estimating):
                break
            self._deliver_messages()
        for task in serving:
            task.abandon()
        return [task.result for task in estimating]

    def close(self) -> None:
        """Let go of the parties' factors."""
        self.parties.clear()

    def _deliver_messages(self) -> None:
        messages = []
        for party in self.parties.values():
            messages += party.queue.outbox
            party.queue.outbox.clear()
        if not messages:
            waiting = {name: party.queue.awaited for name, party in self.parties.items()}
            raise ClusterError(f"the parties wait for one another: {waiting}")
        for message in self._tap(messages):
            if frozenset((message.sender, message.recipient)) not in self._links:
                raise ClusterError(f"{message.sender} has no link to {message.recipient}")
            self.parties[message.recipient].queue.deliver(message)
