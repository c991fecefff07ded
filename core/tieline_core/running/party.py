"""An area or the coordinator: a method, its exchange and its message queue. A driver moves the messages."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from tieline_core import errors
from tieline_core.arrays import Floats, Ints
from tieline_core.couplings.admm import AdmmExchange
from tieline_core.couplings.belief_propagation import BeliefExchange
from tieline_core.couplings.boundary_equivalents import EquivalentExchange, Position
from tieline_core.couplings.message_queue import MessageQueue, Task
from tieline_core.estimation.outcome import Outcome
from tieline_core.estimation.solver import Solver
from tieline_core.grid.configuration import Sharing
from tieline_core.grid.part import Part
from tieline_core.measurements.meters import Meters
from tieline_core.measurements.scan import Scan
from tieline_core.methods.interface import Method
from tieline_core.methods.options import Options

_ERRORS: dict[str, type[errors.EstimationError]] = {
    "EstimationError": errors.EstimationError,
    "UnobservableError": errors.UnobservableError,
    "DivergenceError": errors.DivergenceError,
    "IterationLimitError": errors.IterationLimitError,
    "InconsistentReadingsError": errors.InconsistentReadingsError,
}


@dataclass
class Failure:
    """An EstimationError as data, so that it can pass between processes."""

    kind: str
    message: str
    culprits: dict[str, Ints]
    """The buses, branches and meters that it blames, as rows of the party's own tables."""

    @classmethod
    def of(cls, error: errors.EstimationError) -> Failure:
        """From an error that a method raised."""
        culprits = {table: np.asarray(rows, dtype=np.int64) for table, rows in error.culprits.items()}
        return cls(type(error).__name__, str(error), culprits)

    @classmethod
    def unforeseen(cls, error: Exception) -> Failure:
        """From an exception that no method raises on purpose."""
        return cls.of(errors.EstimationError(f"a fault in Tieline itself, or in a peer's numbers ({error!r})"))

    def error(self, message: str) -> errors.EstimationError:
        """An error of the same class, with this message."""
        return _ERRORS[self.kind](message)


class TrafficRow(NamedTuple):
    """What crossed one link in one direction during one stage."""

    sender: str
    recipient: str
    stage: str
    messages: int
    bytes: int


@dataclass
class Report:
    """A party's answer to one scan: an outcome or a failure, and what it cost."""

    outcome: Outcome | None = None
    failure: Failure | None = None
    rounds: dict[str, int] = field(default_factory=dict)
    """By stage."""
    traffic: list[TrafficRow] = field(default_factory=list)
    """For the links that this party counts."""
    busy_seconds: float = 0.0


class Party:
    """One member of a team. Without a part, it is a coordinator that only joins the others' equivalents."""

    def __init__(self, name: str, part: Part | None, position: Position, options: Options) -> None:
        self.name = name
        self.part = part
        self.options = options
        self.queue = MessageQueue(name)
        self.exchange = _make_exchange(self.queue, position, part.sharing if part else Sharing.of(), options)
        self.method: Method | None = None

    def assign(self, meters: Meters, memory: dict[str, Floats] | None = None) -> None:
        """Build the method for these meters. Every party must be given its meters anew whenever one is.

        It goes on from the memory of the method that it replaces or, if there is none, from `memory`.
        """
        if self.part is None:
            return
        if self.method is not None:
            memory = self.method.memory()
        solver = Solver(self.part, meters, self.exchange, self.options.settings)
        self.method = self.options.entry.build(solver, self.options.own)
        self.method.recall(memory or {})

    def begin(self, number: int, scan: Scan) -> Task[Report]:
        """Start on a scan, which all parties know by this number. The driver advances the task."""
        self.queue.begin_scan(number)
        return Task(self._estimate(scan))

    async def _estimate(self, scan: Scan) -> Report:
        report = Report()
        self.exchange.convergence.clear()
        try:
            if self.method is None:
                await self.exchange.serve()
            else:
                report.outcome = await self.method.estimate(scan)
        except errors.EstimationError as error:
            report.failure = Failure.of(error)
        if report.outcome is not None and self.exchange.convergence:
            iterations = [len(history) for history in self.exchange.convergence]
            report.outcome.summary["admm_iterations"] = iterations
        report.rounds = self.queue.rounds_by_stage
        return report


def _make_exchange(queue: MessageQueue, position: Position, sharing: Sharing, options: Options) -> EquivalentExchange:
    """An area that is alone has no boundary, and solves exactly whatever the coupling."""
    is_alone = position == Position()
    if options.coupling == "admm" and not is_alone:
        return AdmmExchange(queue, position, sharing)
    if options.sweeps and not is_alone:
        return BeliefExchange(queue, position, sharing, options.sweeps)
    return EquivalentExchange(queue, position, sharing)


class TrafficCounter:
    """Messages and bytes by link, direction and stage."""

    def __init__(self) -> None:
        self._messages: Counter[tuple[str, str, str]] = Counter()
        self._bytes: Counter[tuple[str, str, str]] = Counter()

    def count(self, sender: str, recipient: str, stage: str, size: int) -> None:
        """Add one message of this many bytes."""
        self._messages[sender, recipient, stage] += 1
        self._bytes[sender, recipient, stage] += size

    def rows(self) -> list[TrafficRow]:
        """All that has been counted."""
        return [TrafficRow(*key, messages, self._bytes[key]) for key, messages in self._messages.items()]
