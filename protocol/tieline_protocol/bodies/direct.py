"""The bodies that pass from one party to another without going round the tree.

Each `from_wire` is told the length that the reader expects, and raises `BodyError` for a body that does not fit.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar, Protocol, Self

from tieline_protocol.bodies.fields import (
    FLOAT,
    Array,
    WireMap,
    read_array,
    read_count,
    read_optional_array,
    wrong_field,
)


class DirectBody(Protocol):
    """What every body of this module can do."""

    kind: ClassVar[str]

    def to_wire(self) -> WireMap:
        """Return the map that is sent."""

    @classmethod
    def from_wire(cls, body: WireMap, length: int) -> Self:
        """Read a body whose vector, if it has one, must have this length."""


@dataclass(slots=True)
class _Vector:
    """A body that is one vector of floats."""

    vector: Array

    def to_wire(self) -> WireMap:
        """Return the map that is sent."""
        return {"vector": self.vector}

    @classmethod
    def from_wire(cls, body: WireMap, length: int) -> Self:
        """Read a vector of this length."""
        return cls(read_array(body, "vector", FLOAT, length))


class Share(_Vector):
    """From a borrower, its values at the pairs that it shares with their owner. From the owner, the sums over all."""

    __slots__ = ()
    kind: ClassVar[str] = "share"


class Down(_Vector):
    """The root's vector, which each parent passes on to its children."""

    __slots__ = ()
    kind: ClassVar[str] = "down"


class Up(_Vector):
    """A vector summed over the sender's subtree, for its parent."""

    __slots__ = ()
    kind: ClassVar[str] = "up"


@dataclass(slots=True)
class Reach:
    """Whether the sender's belief would by now hold all of its side of the graph of areas."""

    kind: ClassVar[str] = "reach"

    is_complete: bool

    def to_wire(self) -> WireMap:
        """Return the map that is sent."""
        return {"count": int(self.is_complete)}

    @classmethod
    def from_wire(cls, body: WireMap, length: int) -> Self:
        """Read the flag. There is no vector for the length to apply to."""
        return cls(bool(read_count(body, "count")))


@dataclass(slots=True)
class Belief:
    """What the sender's side of the grid says of the unknowns that two neighbours share, in information form."""

    kind: ClassVar[str] = "belief"

    matrix: Array
    """The lower triangle, row by row."""
    vector: Array
    point: Array | None = None
    """Where the sender linearised. It is sent only if the sweeps are too few to be exact."""

    def to_wire(self) -> WireMap:
        """Return the map that is sent."""
        body = {"matrix": self.matrix, "vector": self.vector}
        if self.point is not None:
            body["point"] = self.point
        return body

    @classmethod
    def from_wire(cls, body: WireMap, length: int) -> Self:
        """Read a belief about this many unknowns."""
        return cls(
            matrix=read_array(body, "matrix", FLOAT, length * (length + 1) // 2),
            vector=read_array(body, "vector", FLOAT, length),
            point=read_optional_array(body, "point", FLOAT, length),
        )


@dataclass(slots=True)
class State:
    """An area's estimate of the whole state, as the benchmark's baselines pass it between neighbours."""

    kind: ClassVar[str] = "state"

    vector: Array
    matrix: Array | None = None
    """A basis of what the sender leaves open, row by row."""

    def to_wire(self) -> WireMap:
        """Return the map that is sent."""
        if self.matrix is None:
            return {"vector": self.vector}
        return {"vector": self.vector, "matrix": self.matrix}

    @classmethod
    def from_wire(cls, body: WireMap, length: int) -> Self:
        """Read a state of this length, with a basis of any size."""
        return cls(read_array(body, "vector", FLOAT, length), read_optional_array(body, "matrix", FLOAT))


class PccVoltage(_Vector):
    """From an area to the coordinator: the voltage magnitude of each bus at which an LCC link ends, by rising key."""

    __slots__ = ()
    kind: ClassVar[str] = "pcc_voltage"


class DcPower(_Vector):
    """From the coordinator to an area: the P and the Q that each end of an LCC link draws there, by rising key."""

    __slots__ = ()
    kind: ClassVar[str] = "dc_power"


class Penalty(_Vector):
    """For each unknown that two neighbours share: the sender's part in its penalty, or in its multiplier's step."""

    __slots__ = ()
    kind: ClassVar[str] = "penalty"


@dataclass(slots=True)
class Copies:
    """One iteration of plain ADMM or of dual ascent, from an area to a neighbour."""

    kind: ClassVar[str] = "copies"

    vector: Array
    """The sender's values of the unknowns that the two share."""
    maxima: Array
    """The largest that the sender has heard of each number that decides when to stop."""

    def to_wire(self) -> WireMap:
        """Return the map that is sent."""
        return {"vector": self.vector, "maxima": self.maxima}

    @classmethod
    def from_wire(cls, body: WireMap, length: int) -> Self:
        """Read a body that has this many numbers in all."""
        vector = read_array(body, "vector", FLOAT)
        return cls(vector, read_array(body, "maxima", FLOAT, length - len(vector)))


@dataclass(slots=True)
class EdgeReadings:
    """The sender's readings that also depend on the recipient's unknowns, linearised at the forecast."""

    kind: ClassVar[str] = "edge"

    matrix: Array
    """Row by row: each reading's derivatives by the unknowns that the recipient lends the sender."""
    vector: Array
    """Each reading's innovation."""
    weights: Array

    def to_wire(self) -> WireMap:
        """Return the map that is sent."""
        return {"matrix": self.matrix, "vector": self.vector, "weights": self.weights}

    @classmethod
    def from_wire(cls, body: WireMap, length: int) -> Self:
        """Read any number of readings, each with this many derivatives."""
        vector = read_array(body, "vector", FLOAT)
        weights = read_array(body, "weights", FLOAT, len(vector))
        if (weights < 0).any():
            raise wrong_field("weights")
        return cls(read_array(body, "matrix", FLOAT, len(vector) * length), vector, weights)


class Theta(Belief):
    """The sender's share in the readings between two neighbours: its estimate θ, and as the matrix its covariance Θ."""

    __slots__ = ()
    kind: ClassVar[str] = "theta"


class Estimate(_Vector):
    """The sender's estimate of the pairs that it lends the recipient, by rising key."""

    __slots__ = ()
    kind: ClassVar[str] = "estimate"
