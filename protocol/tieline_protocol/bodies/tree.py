"""The requests that go up the tree of parties, and the replies that come down.

A party merges its children's requests with its own into one request of the same kind, and sends that to its parent.
The root has nothing left to ask, so its merged request serves as its own reply.

Unknowns come in pairs, and matrices in blocks of 2 x 2. A `pattern` request fixes the order of the sender's boundary
pairs and blocks for all of its later messages about that system.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Protocol, Self, TypeVar

import numpy as np

from tieline_protocol.bodies.fields import (
    FLOAT,
    SIGNED,
    UNSIGNED,
    Array,
    BodyError,
    WireMap,
    read_array,
    read_count,
    read_optional_array,
    read_text,
    wrong_field,
)

TAKES_UPDATES = "updates"
"""A field of a `pattern` request and of its reply. If both have it, the link's matrices may travel as updates."""
ROUGH = "rough"
"""A field of a `solve` or an `invert` request that says `is_rough`. The first release passes over both fields."""

_SAMPLE_LIMIT = 100
"""A `rank` request asks for fewer null vectors than this, so that it cannot make its reader allocate without bound."""
_LANES = 2
"""The rank test solves two independent problems at once, one on each half of the pairs."""


class BoundarySize(NamedTuple):
    """How many boundary pairs and blocks a party's `pattern` listed. The lengths of its arrays follow from them."""

    pairs: int = 0
    blocks: int = 0


class Update(NamedTuple):
    """A change of low rank to a matrix on a boundary: the sum of ±v·vᵀ over some vectors."""

    vectors: Array
    """One after another, each with two numbers for each pair."""
    rising: int
    """The first so many are added, and the rest are subtracted."""

    def to_wire(self) -> WireMap:
        """Return the fields that stand in a body in place of its `matrix`."""
        return {"update": self.vectors, "rising": self.rising}

    @classmethod
    def from_wire(cls, body: WireMap, size: BoundarySize) -> Update | None:
        """Read the update of a body, if it has one."""
        vectors = read_optional_array(body, "update", FLOAT)
        if vectors is None:
            return None
        count, rest = divmod(len(vectors), max(2 * size.pairs, 1))
        if rest or count > 2 * size.pairs:
            raise wrong_field("update")
        return cls(vectors, read_count(body, "rising", count + 1))


class Reply(Protocol):
    """What every reply can do."""

    def to_wire(self) -> WireMap:
        """Return the map that is sent."""


_Reply_co = TypeVar("_Reply_co", bound=Reply, covariant=True)


class Request(Protocol[_Reply_co]):
    """What every request can do. Each way of reading raises `BodyError` for a body that does not fit."""

    kind: ClassVar[str]

    @property
    def system(self) -> str | None:
        """The name of the least-squares problem that the request is about, if it is about one."""

    def to_wire(self) -> WireMap:
        """Return the map that is sent."""

    @classmethod
    def from_wire(cls, body: WireMap, size: BoundarySize, first: Self | None) -> Self:
        """Read a child's request, given the size of its boundary and the first request of the round, if any."""

    def read_reply(self, body: WireMap, size: BoundarySize) -> _Reply_co:
        """Read the parent's reply to this request, given the size of the boundary that this party announced."""

    def as_reply(self) -> _Reply_co:
        """Return the reply that this request is at the root of the tree."""


@dataclass(slots=True)
class Total:
    """Numbers to add, and numbers to take the largest of, place by place. The reply has the same form."""

    kind: ClassVar[str] = "total"
    system: ClassVar[None] = None

    sums: Array
    maxima: Array

    def to_wire(self) -> WireMap:
        """Return the map that is sent."""
        return {"sums": self.sums, "maxima": self.maxima}

    @classmethod
    def from_wire(cls, body: WireMap, size: BoundarySize, first: Total | None) -> Self:
        """Read totals, which must be as many as those of the first request."""
        if first is None:
            return cls(read_array(body, "sums", FLOAT), read_array(body, "maxima", FLOAT))
        sums = read_array(body, "sums", FLOAT, len(first.sums))
        maxima = read_array(body, "maxima", FLOAT, len(first.maxima))
        return cls(sums, maxima)

    def read_reply(self, body: WireMap, size: BoundarySize) -> Total:
        """Read the totals over all parties."""
        return self.from_wire(body, size, self)

    def as_reply(self) -> Total:
        """Return these totals, which at the root are over all parties."""
        return self

    @classmethod
    def merged(cls, totals: Sequence[Total]) -> Self:
        """Return the totals over several parties."""
        sums = np.add.reduce([total.sums for total in totals])
        maxima = np.maximum.reduce([total.maxima for total in totals])
        return cls(sums, maxima)


@dataclass(slots=True)
class Gather:
    """Any number of integers. The reply has the same form, and holds those of all parties."""

    kind: ClassVar[str] = "gather"
    system: ClassVar[None] = None

    numbers: Array

    def to_wire(self) -> WireMap:
        """Return the map that is sent."""
        return {"numbers": self.numbers}

    @classmethod
    def from_wire(cls, body: WireMap, size: BoundarySize, first: Gather | None) -> Self:
        """Read the numbers, however many they are."""
        return cls(read_array(body, "numbers", SIGNED))

    def read_reply(self, body: WireMap, size: BoundarySize) -> Gather:
        """Read the numbers of all parties."""
        return self.from_wire(body, size, self)

    def as_reply(self) -> Gather:
        """Return these numbers, which at the root are those of all parties."""
        return self

    @classmethod
    def merged(cls, requests: Sequence[Gather]) -> Self:
        """Return the numbers of several parties, one after another."""
        return cls(np.concatenate([request.numbers for request in requests]))


@dataclass(slots=True)
class PatternReply:
    """Says only that the system has been set up."""

    def to_wire(self) -> WireMap:
        """Return the map that is sent, which is empty."""
        return {}


@dataclass(slots=True)
class PatternRequest:
    """Sets up a system. It lists the blocks in the lower triangle of the sender's boundary equivalent, by column."""

    kind: ClassVar[str] = "pattern"

    system: str
    keys: Array
    """The name of each boundary pair, which is the same in every area."""
    claims: Array
    """By pair: -1 if it is borrowed, and the number of its borrowers if it is owned. Merging adds the claims."""
    rows: Array
    """By block: its row, as a place in `keys`."""
    counts: Array
    """By pair: the number of blocks in its column."""

    @property
    def size(self) -> BoundarySize:
        """The size of the boundary that this request announces."""
        return BoundarySize(len(self.keys), len(self.rows))

    def to_wire(self) -> WireMap:
        """Return the map that is sent."""
        return {
            "keys": self.keys,
            "claims": self.claims,
            "rows": self.rows,
            "counts": self.counts,
            "system": self.system,
        }

    @classmethod
    def from_wire(cls, body: WireMap, size: BoundarySize, first: PatternRequest | None) -> Self:
        """Read a pattern, whose keys must be distinct and whose blocks must lie among them."""
        system = read_text(body, "system")
        keys = read_array(body, "keys", SIGNED)
        claims = read_array(body, "claims", SIGNED)
        rows = read_array(body, "rows", UNSIGNED)
        counts = read_array(body, "counts", UNSIGNED)
        pairs_fit = len(claims) == len(counts) == len(keys) == len(np.unique(keys))
        blocks_fit = counts.sum() == len(rows) and rows.max(initial=0) < max(len(keys), 1)
        if not (pairs_fit and blocks_fit):
            raise BodyError("its pattern does not hold together")
        return cls(system, keys, claims, rows, counts)

    def read_reply(self, body: WireMap, size: BoundarySize) -> PatternReply:
        """Read the reply, which has no fields."""
        return PatternReply()

    def as_reply(self) -> PatternReply:
        """Return the empty reply."""
        return PatternReply()


class SolveTotals(Total):
    """The totals that ride along with a solve. Two sums are the elimination's, and the rest are the method's."""

    __slots__ = ()

    _ENERGY = 0
    _LOST_PIVOTS = 1
    OWN_SUMS = 2
    """How many sums come before the method's."""

    @classmethod
    def of(cls, energy: float, lost_pivots: int, sums: Sequence[float], maxima: Sequence[float]) -> Self:
        """Pack one area's share of bᵀG⁻¹b and its count of lost pivots together with the method's totals."""
        return cls(np.array([energy, lost_pivots, *sums], float), np.array(maxima, float))

    @property
    def energy(self) -> float:
        """The share of bᵀG⁻¹b that the eliminations so far have found."""
        return float(self.sums[self._ENERGY])

    @property
    def lost_pivots(self) -> float:
        """How many pivots the eliminations so far have lost to rounding."""
        return float(self.sums[self._LOST_PIVOTS])

    @property
    def method_sums(self) -> Array:
        """The sums that the method sent along."""
        return self.sums[self.OWN_SUMS :]

    def add_elimination(self, energy: float, lost_pivots: int) -> None:
        """Count one more elimination in."""
        self.sums[self._ENERGY] += energy
        self.sums[self._LOST_PIVOTS] += lost_pivots


@dataclass(slots=True)
class SolveReply:
    """The solution at the recipient's boundary, two numbers for each pair, and the totals over all parties."""

    vector: Array
    totals: SolveTotals

    def to_wire(self) -> WireMap:
        """Return the map that is sent."""
        return {"sums": self.totals.sums, "maxima": self.totals.maxima, "vector": self.vector}


@dataclass(slots=True)
class SolveRequest:
    """The sender's boundary equivalent: its gain matrix and right-hand side, reduced to its boundary."""

    kind: ClassVar[str] = "solve"

    system: str
    matrix: Array | None
    """Four numbers for each block, row by row. If it is None, the sender's last matrix stands."""
    vector: Array
    """Two numbers for each pair."""
    totals: SolveTotals
    is_rough: bool = False
    """The matrix may travel as an `Update`, on a link whose ends have agreed on those."""

    def to_wire(self) -> WireMap:
        """Return the map that is sent."""
        body: WireMap = {}
        if self.matrix is not None:
            body["matrix"] = self.matrix
        body["vector"] = self.vector
        body["sums"] = self.totals.sums
        body["maxima"] = self.totals.maxima
        body["system"] = self.system
        return body

    @classmethod
    def from_wire(cls, body: WireMap, size: BoundarySize, first: SolveRequest | None) -> Self:
        """Read an equivalent of the announced size, with as many totals as the first request has."""
        system = read_text(body, "system")
        vector = read_array(body, "vector", FLOAT, 2 * size.pairs)
        matrix = read_optional_array(body, "matrix", FLOAT, 4 * size.blocks)
        totals = SolveTotals.from_wire(body, size, None if first is None else first.totals)
        if len(totals.sums) < SolveTotals.OWN_SUMS:
            raise wrong_field("sums")
        return cls(system, matrix, vector, totals, ROUGH in body)

    def read_reply(self, body: WireMap, size: BoundarySize) -> SolveReply:
        """Read the solution at this party's boundary."""
        totals = SolveTotals.from_wire(body, size, self.totals)
        return SolveReply(read_array(body, "vector", FLOAT, len(self.vector)), totals)

    def as_reply(self) -> SolveReply:
        """Return the totals, with the vector of the root's boundary, which is empty."""
        return SolveReply(self.vector, self.totals)


@dataclass(slots=True)
class InvertReply:
    """The inverse of the whole gain matrix at the recipient's pattern, four numbers for each block."""

    matrix: Array

    def to_wire(self) -> WireMap:
        """Return the map that is sent."""
        return {"matrix": self.matrix}


@dataclass(slots=True)
class InvertRequest:
    """Asks for the inverse of the gain matrix that was last solved with."""

    kind: ClassVar[str] = "invert"

    system: str
    is_rough: bool = False
    """The reply may be an `Update`, on a link whose ends have agreed on those."""

    def to_wire(self) -> WireMap:
        """Return the map that is sent."""
        return {"system": self.system}

    @classmethod
    def from_wire(cls, body: WireMap, size: BoundarySize, first: InvertRequest | None) -> Self:
        """Read the name of the system, which is all that the request holds."""
        return cls(read_text(body, "system"), ROUGH in body)

    def read_reply(self, body: WireMap, size: BoundarySize) -> InvertReply:
        """Read the inverse at the blocks that this party announced."""
        return InvertReply(read_array(body, "matrix", FLOAT, 4 * size.blocks))

    def as_reply(self) -> InvertReply:
        """Return no blocks, since the root has no boundary."""
        return InvertReply(np.empty(0))


@dataclass(slots=True)
class RankReply:
    """The dimension of the null space in each lane, with random members of it."""

    dimensions: Array
    residues: Array | None
    """The null vectors at the recipient's boundary, by pair, lane and sample. None if both dimensions are 0."""

    def to_wire(self) -> WireMap:
        """Return the map that is sent."""
        if self.residues is None:
            return {"sums": self.dimensions}
        return {"sums": self.dimensions, "residues": self.residues}


@dataclass(slots=True)
class RankRequest:
    """The sender's boundary equivalent modulo a prime, for the test of observability."""

    kind: ClassVar[str] = "rank"

    system: str
    residues: Array
    """By block and lane."""
    zero_pivots: Array
    """By lane: how many the eliminations so far have met."""
    samples: int
    """How many random null vectors are wanted."""
    seed: int

    def to_wire(self) -> WireMap:
        """Return the map that is sent."""
        return {
            "residues": self.residues,
            "samples": self.samples,
            "seed": self.seed,
            "sums": self.zero_pivots,
            "system": self.system,
        }

    @classmethod
    def from_wire(cls, body: WireMap, size: BoundarySize, first: RankRequest | None) -> Self:
        """Read an equivalent of the announced size."""
        return cls(
            system=read_text(body, "system"),
            residues=read_array(body, "residues", UNSIGNED, _LANES * size.blocks),
            zero_pivots=read_array(body, "sums", FLOAT, _LANES),
            samples=read_count(body, "samples", _SAMPLE_LIMIT),
            seed=read_count(body, "seed"),
        )

    def read_reply(self, body: WireMap, size: BoundarySize) -> RankReply:
        """Read the dimensions and, if there is a null space, as many null vectors as were asked for."""
        dimensions = read_array(body, "sums", FLOAT, _LANES)
        if not dimensions.any():
            return RankReply(dimensions, None)
        return RankReply(dimensions, read_array(body, "residues", UNSIGNED, _LANES * size.pairs * self.samples))

    def as_reply(self) -> RankReply:
        """Return the counts of zero pivots, which at the root are the dimensions of the null spaces."""
        return RankReply(self.zero_pivots, self.residues if self.zero_pivots.any() else None)


@dataclass(slots=True)
class LargestReply:
    """For each of the recipient's boundary pairs, the largest value that any party gave it."""

    vector: Array

    def to_wire(self) -> WireMap:
        """Return the map that is sent."""
        return {"vector": self.vector}


@dataclass(slots=True)
class LargestRequest:
    """One value for each of the sender's boundary pairs."""

    kind: ClassVar[str] = "largest"

    system: str
    vector: Array

    def to_wire(self) -> WireMap:
        """Return the map that is sent."""
        return {"vector": self.vector, "system": self.system}

    @classmethod
    def from_wire(cls, body: WireMap, size: BoundarySize, first: LargestRequest | None) -> Self:
        """Read a value for each pair that the sender announced."""
        return cls(read_text(body, "system"), read_array(body, "vector", FLOAT, size.pairs))

    def read_reply(self, body: WireMap, size: BoundarySize) -> LargestReply:
        """Read the largest values at this party's boundary."""
        return LargestReply(read_array(body, "vector", FLOAT, len(self.vector)))

    def as_reply(self) -> LargestReply:
        """Return the vector of the root's boundary, which is empty."""
        return LargestReply(self.vector)
