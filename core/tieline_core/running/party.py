"""An area or the coordinator: a method, its exchange and its message queue. A driver moves the messages."""

from __future__ import annotations

import weakref
from collections import Counter
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np

from tieline_core import errors
from tieline_core.arrays import Floats, Ints
from tieline_core.couplings.admm import AdmmExchange
from tieline_core.couplings.belief_propagation import BeliefExchange
from tieline_core.couplings.boundary_equivalents import EquivalentExchange, Position
from tieline_core.couplings.message_queue import MessageQueue, Task
from tieline_core.estimation.outcome import Outcome
from tieline_core.estimation.topology_processing import process_topology
from tieline_core.grid.absence import Roster
from tieline_core.grid.configuration import Sharing
from tieline_core.grid.part import Part
from tieline_core.grid.supply import Voltmeters
from tieline_core.grid.switching import SwitchingState
from tieline_core.measurements.meters import Meters
from tieline_core.measurements.scan import Scan
from tieline_core.measurements.voltmeters import NO_VERDICTS, count_voltmeters, supply_verdicts
from tieline_core.methods.diagnosed import diagnosed_method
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
    """One member of a team. Without a part, it is a coordinator that only joins the others' equivalents.

    `part` is in the state of the grid file. `roster` is needed only if the party is ever told to `switch`.
    """

    def __init__(
        self, name: str, part: Part | None, position: Position, options: Options, roster: Roster | None = None
    ) -> None:
        self.name = name
        self.part = part
        """As its readings say that it is switched now, without any corrections."""
        self.options = options
        self.queue = MessageQueue(name)
        self._equipment = part.equipment if part else None
        self._position = position
        self._roster = roster or Roster.complete([name])
        self._convergence: list[list[float]] = []
        self.exchange = self._make_exchange(part)
        self.method: Method | None = None
        self._meters = Meters.of()
        self._memory: dict[str, Floats] = {}
        self._next_switching: SwitchingState | None = None
        self._supply_verdicts: tuple[bytes, ...] = NO_VERDICTS

    def switch(self, switching: SwitchingState) -> None:
        """Begin the next scan by processing the topology, with this as the party's own switching state.

        Every party must be told to whenever one is.
        """
        self._next_switching = switching

    def assign(self, meters: Meters, memory: dict[str, Floats] | None = None) -> None:
        """Build the method for these meters. Every party must be given its meters anew whenever one is.

        It goes on from the memory of the method that it replaces or, if there is none, from `memory`.
        """
        self._meters = meters
        if memory is not None:
            self._memory = memory
        if self._next_switching is None:
            self._build_method()

    def has_new_supply(self, scan: Scan) -> bool:
        """Whether this scan's voltmeters say something new of an island without a source, as a switching would."""
        if self.part is None or not self.part.unsupplied.any():
            return False
        return self._verdicts_on_supply(self.part, self._voltmeters(self.part, scan)) != self._supply_verdicts

    def begin(self, number: int, scan: Scan) -> Task[Report]:
        """Start on a scan, which all parties know by this number. The driver advances the task."""
        self.queue.begin_scan(number)
        return Task(self._estimate(scan))

    async def _estimate(self, scan: Scan) -> Report:
        report = Report()
        self.exchange.convergence.clear()
        try:
            if self.part is None:
                await self.exchange.serve()
            else:
                await self._follow_switching(self.part, scan)
                assert self.method is not None, "a party is given its meters before its first scan"
                report.outcome = await self.method.estimate(scan)
        except errors.EstimationError as error:
            report.failure = Failure.of(error)
            # A diagnosis keeps this error, whose traceback and context refer back to the diagnosis. That cycle
            # would keep the gain matrix factors of all its trials in memory.
            error.__traceback__ = None
            error.__context__ = None
        if report.outcome is not None and self.exchange.convergence:
            iterations = [len(history) for history in self.exchange.convergence]
            report.outcome.summary["admm_iterations"] = iterations
        report.rounds = self.queue.rounds_by_stage
        return report

    async def _follow_switching(self, before: Part, scan: Scan) -> None:
        if self._next_switching is None:
            return
        self.part, self.exchange = await self._configure(self._next_switching, scan)
        self._next_switching = None
        self._supply_verdicts = self._verdicts_on_supply(self.part, self._voltmeters(before, scan))
        self._build_method()

    async def _configure(self, switching: SwitchingState, scan: Scan) -> tuple[Part, EquivalentExchange]:
        """The party's part in a switching state, as all areas work it out together, and an exchange for it."""
        assert self._equipment is not None
        assert self.part is not None
        voltmeters = self._voltmeters(self.part, scan)
        part = await process_topology(self._equipment, switching, voltmeters, self.exchange, self._roster)
        return part, self._make_exchange(part)

    def _voltmeters(self, part: Part, scan: Scan) -> Voltmeters:
        return count_voltmeters(self._meters, scan.values, scan.sigmas, len(part.own))

    def _verdicts_on_supply(self, part: Part, voltmeters: Voltmeters) -> tuple[bytes, ...]:
        return supply_verdicts(part, voltmeters, someone_is_absent=not self._roster.is_complete)

    def _build_method(self) -> None:
        if self.part is None:
            return
        if self.method is not None:
            self._memory = self.method.memory()
            self.method = None  # so that its factors are freed before the new ones are made
        # The method refers to its party weakly. In a reference cycle, a replaced party would keep its gain matrix
        # factors in memory until Python's garbage collector next runs, which can be thousands of scans later.
        configure = partial(Party._configure, weakref.proxy(self))
        self.method = diagnosed_method(self.part, self._meters, self.exchange, self.options, configure)
        self.method.recall(self._memory)

    def _make_exchange(self, part: Part | None) -> EquivalentExchange:
        """An area that is alone has no boundary, and solves exactly whatever the coupling.

        So do areas that a switching has joined into a loop, on which sweeps would be wrong.
        """
        sharing = part.sharing if part else Sharing.of()
        is_alone = self._position == Position()
        is_in_loop = part is not None and part.configuration.areas_form_loop
        exchange: EquivalentExchange
        if self.options.coupling == "admm" and not is_alone:
            exchange = AdmmExchange(self.queue, self._position, sharing)
        elif self.options.sweeps and not (is_alone or is_in_loop or self.options.is_as_in_paper):
            exchange = BeliefExchange(self.queue, self._position, sharing, self.options.sweeps)
        else:
            exchange = EquivalentExchange(self.queue, self._position, sharing)
        exchange.convergence = self._convergence
        exchange.capabilities = self._roster.capabilities
        return exchange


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
