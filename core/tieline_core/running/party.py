"""An area or the coordinator: a method, its exchange and its post. A driver moves the letters."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tieline_core import errors
from tieline_core.arrays import Floats
from tieline_core.couplings.admm import AdmmExchange
from tieline_core.couplings.belief_propagation import BeliefExchange
from tieline_core.couplings.boundary_equivalents import EquivalentExchange, Position
from tieline_core.couplings.message_queue import MessageQueue, Task
from tieline_core.estimation.outcome import Outcome
from tieline_core.grid.configuration import Sharing
from tieline_core.grid.part import Part
from tieline_core.measurements.meters import Meters
from tieline_core.measurements.scan import Scan
from tieline_core.methods.options import Options
from tieline_core.methods.table import Method


@dataclass
class Failure:
    """An EstimationError as data."""

    kind: str
    message: str
    culprits: dict[str, Any]

    @classmethod
    def unforeseen(cls, error: Exception) -> Failure:
        culprits = dict.fromkeys(("buses", "branches", "meters"), np.empty(0, dtype=np.int64))
        return cls("EstimationError", f"a fault in Tieline itself, or in a peer's numbers ({error!r})", culprits)

    def error(self, message: str) -> errors.EstimationError:
        return getattr(errors, self.kind)(message)


@dataclass
class Report:
    """A party's answer to one scan."""

    outcome: Outcome | None = None
    failure: Failure | None = None
    rounds: dict[str, int] = field(default_factory=dict)
    """By stage."""
    traffic: list[list[Any]] = field(default_factory=list)
    """Rows of sender, recipient, stage, messages and bytes, for the links that this party counts."""
    busy_seconds: float = 0.0


class Party:
    """Without a part, it is a coordinator that only joins the others' equivalents."""

    def __init__(self, name: str, part: Part | None, position: Position, options: Options) -> None:
        self.name, self.part, self.options = name, part, options
        self.queue = MessageQueue(name)
        place = (self.queue, position, part.sharing if part else Sharing.of())
        self.exchange = EquivalentExchange(*place)
        if options.coupling == "admm" and position != Position():
            self.exchange = AdmmExchange(*place)
        elif options.sweeps and position != Position():
            self.exchange = BeliefExchange(*place, options.sweeps)
        self.method: Method | None = None

    def assign(self, meters: Meters, memory: dict[str, Floats] | None = None) -> None:
        """Every party must be given its meters anew whenever one is."""
        if self.part is not None:
            memory = self.method.memory() if self.method else memory
            self.method = self.options.entry.make(self.part, meters, self.exchange, self.options)
            self.method.recall(memory or {})

    def begin(self, number: int, scan: Scan) -> Task[Report]:
        self.queue.begin_scan(number)
        return Task(self._estimate(scan))

    async def _estimate(self, scan: Scan) -> Report:
        report = Report()
        self.exchange.convergence.clear()
        try:
            if self.method is None:
                await self.exchange.serve()
            else:
                report.outcome = await self.method.estimate(scan.values, scan.sigmas, scan.time)
                if iterations := [len(history) for history in self.exchange.convergence]:
                    report.outcome.extras.setdefault("summary", {})["admm_iterations"] = iterations
        except errors.EstimationError as error:
            culprits = {table: np.asarray(rows, dtype=np.int64) for table, rows in error.culprits.items()}
            report.failure = Failure(type(error).__name__, str(error), culprits)
        report.rounds = self.queue.rounds_by_stage
        return report


class TrafficCounter:
    """Messages and bytes by link, direction and stage."""

    def __init__(self) -> None:
        self._messages: Counter[tuple[str, str, str]] = Counter()
        self._bytes: Counter[tuple[str, str, str]] = Counter()

    def count(self, sender: str, recipient: str, stage: str, size: int) -> None:
        self._messages[sender, recipient, stage] += 1
        self._bytes[sender, recipient, stage] += size

    def rows(self) -> list[list[Any]]:
        return [[*key, count, self._bytes[key]] for key, count in self._messages.items()]
