"""The messages between the launcher of a local run and its workers.

They are internal: both ends are the same program, so they are neither versioned nor checked. In order:

| Kind     | From     | When                                                              |
|----------|----------|-------------------------------------------------------------------|
| `hello`  | worker   | once it listens; later also to each peer that it calls            |
| `part`   | launcher | once every worker has said hello                                  |
| `meters` | launcher | before the first scan, and whenever a scan brings new meters      |
| `switch` | launcher | before a scan that changes the topology                           |
| `scan`   | launcher | for each scan, to each worker that has a part                     |
| `report` | worker   | in answer to each scan                                            |
| `stop`   | launcher | at the end                                                        |
"""

from __future__ import annotations

from dataclasses import asdict, dataclass, field
from typing import Any, ClassVar, Protocol

from tieline_core.arrays import Floats
from tieline_core.couplings.boundary_equivalents import Position
from tieline_core.grid.part import Part
from tieline_core.measurements.meters import Meters
from tieline_core.methods.options import Options
from tieline_core.running.packing import pack_part, pack_report, unpack_part, unpack_report
from tieline_core.running.party import Report
from tieline_protocol.messages import Message

LAUNCHER = "launcher:"
"""The launcher's name as a sender. The colon keeps it apart from any area's name."""

LOOPBACK = "tcp://127.0.0.1:0"
"""Where the launcher and the workers listen: on this host alone, at any free port."""

_Body = dict[str, Any]


@dataclass(frozen=True)
class Orders:
    """What a worker is told at its start, before it has a socket."""

    secret: str = field(repr=False)
    launcher: str
    """The endpoint at which the launcher listens."""
    callers: list[str]
    """The parties that will call this worker."""


class Record(Protocol):
    """The content of one of the messages below."""

    KIND: ClassVar[str]

    def body(self) -> _Body:
        """Return the fields as they go on the wire."""


def message_of(record: Record, sender: str, scan: int = 0) -> Message:
    """Put a record into a message, which belongs to the scan with this number."""
    return Message(sender, scan, 0, record.KIND, record.body())


@dataclass(slots=True)
class Hello:
    """A worker has started. On a link between workers, it shows the listener the way back to the caller."""

    KIND: ClassVar[str] = "hello"
    endpoint: str | None = None
    """For the launcher: where the worker listens, or an empty text if no one calls it."""

    def body(self) -> _Body:
        """Return the fields as they go on the wire."""
        return {} if self.endpoint is None else {"endpoint": self.endpoint}

    @classmethod
    def read(cls, body: _Body) -> Hello:
        """Return the record that a message's body holds."""
        return cls(body.get("endpoint"))


@dataclass(slots=True)
class Assignment:
    """A worker's part of the grid, and its place among the others."""

    KIND: ClassVar[str] = "part"
    part: Part | None
    """None for a coordinator that only joins the areas' equivalents."""
    position: Position
    options: Options
    calls: dict[str, str]
    """The endpoint of each peer that the worker is to call."""
    compile: bool
    """Whether the run is long enough to be worth compiled kernels from the start."""
    holders: list[str]
    """The parties that have a part."""

    def body(self) -> _Body:
        """Return the fields as they go on the wire."""
        return {
            "part": None if self.part is None else pack_part(self.part),
            "position": asdict(self.position),
            "options": self.options.as_dict(),
            "calls": self.calls,
            "compile": self.compile,
            "holders": self.holders,
        }

    @classmethod
    def read(cls, body: _Body) -> Assignment:
        """Return the record that a message's body holds."""
        part = None if body["part"] is None else unpack_part(body["part"])
        position = Position(**body["position"])
        return cls(part, position, Options(**body["options"]), body["calls"], body["compile"], body["holders"])


@dataclass(slots=True)
class MeterLayout:
    """A worker's meters, in the order in which the scans will give their values."""

    KIND: ClassVar[str] = "meters"
    meters: Meters

    def body(self) -> _Body:
        """Return the fields as they go on the wire."""
        return self.meters.columns()

    @classmethod
    def read(cls, body: _Body) -> MeterLayout:
        """Return the record that a message's body holds."""
        return cls(Meters(**body))


@dataclass(slots=True)
class Switching:
    """A worker's own switching state, from the next scan on."""

    KIND: ClassVar[str] = "switch"
    changes: _Body
    """The arrays of its `SwitchingState` that are not as in the grid file."""

    def body(self) -> _Body:
        """Return the fields as they go on the wire."""
        return self.changes


@dataclass(slots=True)
class ScanReadings:
    """A worker's readings of one scan."""

    KIND: ClassVar[str] = "scan"
    values: Floats
    time: float | None
    sigmas: Floats | None
    """None if they are those of the last scan."""

    def body(self) -> _Body:
        """Return the fields as they go on the wire."""
        body: _Body = {"values": self.values, "time": self.time}
        if self.sigmas is not None:
            body["sigmas"] = self.sigmas
        return body

    @classmethod
    def read(cls, body: _Body) -> ScanReadings:
        """Return the record that a message's body holds."""
        return cls(body["values"], body["time"], body.get("sigmas"))


@dataclass(slots=True)
class ScanReport:
    """A worker's answer to one scan."""

    KIND: ClassVar[str] = "report"
    report: Report

    def body(self) -> _Body:
        """Return the fields as they go on the wire."""
        return pack_report(self.report)

    @classmethod
    def read(cls, body: _Body) -> ScanReport:
        """Return the record that a message's body holds."""
        return cls(unpack_report(body))


@dataclass(slots=True)
class Stop:
    """The run is over."""

    KIND: ClassVar[str] = "stop"

    def body(self) -> _Body:
        """Return the fields as they go on the wire. There are none."""
        return {}
