"""All the parties of a run, as whoever scans them sees them. Here they share one process."""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import Protocol

from tieline_core.couplings.message_queue import RoundMessage
from tieline_core.errors import ClusterError
from tieline_core.grid.part import Part
from tieline_core.measurements.meters import Meters
from tieline_core.measurements.scan import Scan
from tieline_core.methods.options import Options
from tieline_core.running.party import Party, Report
from tieline_core.running.wiring import wire


class Team(Protocol):
    """Lists are in the order of the parts."""

    pids: dict[str, int]

    def assign(self, meters: list[Meters]) -> None: ...

    def estimate(self, scans: list[Scan]) -> list[Report]: ...

    def close(self) -> None: ...


class InProcessTeam:
    """With one area this is the centralised estimator. `courier` may watch, reorder or repeat the letters."""

    def __init__(
        self, parts: list[Part], options: Options, courier: Callable[[list[RoundMessage]], list[RoundMessage]] = list
    ) -> None:
        wiring = wire(parts, options)
        positions, self._links = wiring.positions, {*wiring.links, *(link[::-1] for link in wiring.links)}
        held: dict[str, Part | None] = {part.name: part for part in parts}
        held |= {name: None for name in positions if name not in held}
        self.parties = {name: Party(name, part, positions[name], options) for name, part in held.items()}
        self.pids = dict.fromkeys(self.parties, os.getpid())
        self._courier, self._scan = courier, 0

    def assign(self, meters: list[Meters]) -> None:
        for party, own in zip(self.parties.values(), meters, strict=False):
            party.assign(own)

    def estimate(self, scans: list[Scan]) -> list[Report]:
        self._scan += 1
        nothing = [Scan.empty()] * (len(self.parties) - len(scans))
        pairs = zip(self.parties.values(), scans + nothing, strict=True)
        tasks = [party.begin(self._scan, scan) for party, scan in pairs]
        while not all([task.advance() for task in tasks][: len(scans)]):
            letters = [letter for party in self.parties.values() for letter in party.queue.outbox]
            if not letters:
                waiting = {name: party.queue.awaited for name, party in self.parties.items()}
                raise ClusterError(f"the parties wait for one another: {waiting}")
            for party in self.parties.values():
                party.queue.outbox.clear()
            for letter in self._courier(letters):
                if (letter.sender, letter.recipient) not in self._links:
                    raise ClusterError(f"{letter.sender} has no link to {letter.recipient}")
                self.parties[letter.recipient].queue.deliver(letter)
        for task in tasks[len(scans) :]:
            task.abandon()
        return [task.result for task in tasks[: len(scans)]]

    def close(self) -> None:
        self.parties.clear()
