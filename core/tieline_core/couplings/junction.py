"""Where boundary equivalents meet: add them up, eliminate what no one further out touches, pass the rest on.

Each operation has a way up (`merge`) and a way down (`spread`). Both use the same field names, so at the
root, where nothing is left over, the merged body serves as its own reply.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from tieline_core.arrays import Floats, Ints
from tieline_core.couplings.message_queue import Body, Shapes
from tieline_core.linalg.cholesky import Factor
from tieline_core.linalg.modular import PRIME, ModularFactor
from tieline_core.linalg.pattern import Pattern

_TRANSPOSED = [0, 2, 1, 3]
_SHORT = 200
"""Pairs. On a smaller boundary, halving the bytes of a step is not worth its digits."""


_FIELDS = {
    "total": {"sums": "f", "maxima": "f"},
    "gather": {"numbers": "i"},
    "pattern": {"system": "text", "keys": "i", "claims": "i", "rows": "u", "counts": "u"},
    "solve": {"system": "text", "vector": "f", "matrix?": "f", "sums": "f", "maxima": "f"},
    "invert": {"system": "text"},
    "rank": {"system": "text", "residues": "u", "sums": "f", "samples": "count", "seed": "count"},
    "largest": {"system": "text", "vector": "f"},
}
"""By kind of request: its fields, with the kind of array of each."""


def body_sizes(kind: str, pairs: int, blocks: int) -> dict[str, int]:
    sizes = {"vector": pairs * (1 if kind == "largest" else 2), "matrix": 4 * blocks, "residues": 2 * blocks}
    return sizes | ({"sums": 2} if kind == "rank" else {})


def reply_shapes(kind: str, request: Body, junction: tuple[int, int]) -> Shapes:
    """`junction` counts the boundary pairs and blocks of the one who asked."""
    shapes: Shapes = {name: ("f", len(request[name])) for name in ("sums", "maxima", "vector") if name in request}
    if kind == "rank":
        shapes["residues?"] = ("u", 2 * junction[0] * request["samples"])
    others: dict[str, Shapes] = {"gather": {"numbers": ("i", None)}, "invert": {"matrix": ("f", 4 * junction[1])}}
    return shapes | others.get(kind, {})


def require_pattern(body: Body) -> None:
    size, counts = len(body["keys"]), body["counts"]
    fits = len(body["claims"]) == len(counts) == size == len(np.unique(body["keys"]))
    if not fits or counts.sum() != len(body["rows"]) or body["rows"].max(initial=0) >= max(size, 1):
        raise ValueError("its pattern does not hold together")


def pattern_body(pattern: Pattern, keys: Ints, claims: Ints) -> Body:
    kept = pattern.order[pattern.eliminated :]
    return {
        "keys": keys[kept],
        "claims": claims[kept].astype(np.int32),
        "rows": pattern.schur_rows.astype(np.uint16 if len(kept) < 2**16 else np.uint32),
        "counts": np.bincount(pattern.schur_columns, minlength=len(kept)).astype(np.uint32),
    }


@dataclass
class _Member:
    """Where one contributor's boundary sits in the hub."""

    pairs: Ints
    blocks: Ints
    transposed: Ints
    matrix: Floats

    def turned(self, matrix: Floats) -> Floats:
        """Blocks as the other side stores them."""
        return np.where(self.transposed[:, None], matrix[:, _TRANSPOSED], matrix)


class _Junction:
    """The hub's state for one system."""

    def __init__(self, bodies: list[Body]) -> None:
        self.keys = np.unique(np.concatenate([body["keys"] for body in bodies]))
        self.claims = np.zeros(len(self.keys), dtype=np.int64)
        places: list[Ints] = [np.asarray(np.searchsorted(self.keys, body["keys"])) for body in bodies]
        edges = []
        for body, pairs in zip(bodies, places, strict=True):
            self.claims[pairs] += body["claims"]
            edges.append(np.column_stack([pairs[body["rows"]], np.repeat(pairs, body["counts"])]))
        joined = np.concatenate(edges)
        joined = joined[joined[:, 0] != joined[:, 1]]
        kept = np.flatnonzero(self.claims)
        self.pattern = Pattern(len(self.keys), np.arange(len(joined) + 1) * 2, joined.ravel(), kept)
        self.kept = self.pattern.order[self.pattern.eliminated :]
        self.members = [
            _Member(pairs, *self.pattern.locate(edge[:, 0], edge[:, 1]), np.zeros((len(edge), 4)))
            for pairs, edge in zip(places, edges, strict=True)
        ]
        self.factor = Factor(self.pattern)
        self.modular = ModularFactor(self.pattern)
        self.largest = np.zeros(len(self.keys))
        self.samples = self.seed = self._lost_pivots = 0
        self._halves = (2 * np.concatenate(places)[:, None] + np.arange(2)).ravel()

    def merge_solve(self, bodies: list[Body], merged: Body) -> None:
        given = np.concatenate([body["vector"] for body in bodies])
        vector = np.bincount(self._halves, given, 2 * len(self.keys)).astype(float, copy=False).reshape(-1, 2)
        renewed = [(m, body) for m, body in zip(self.members, bodies, strict=True) if "matrix" in body]
        self._is_renewed = bool(renewed)
        if renewed:
            for member, body in renewed:
                member.matrix = member.turned(body["matrix"].reshape(-1, 4))
            self.factor.blocks[:] = 0.0
            for member in self.members:
                self.factor.blocks[member.blocks] += member.matrix
            merged["matrix"] = self.factor.eliminate().ravel()
            self._lost_pivots = int(np.count_nonzero(self.factor.lost_pivots))
        reduced, energy = self.factor.reduce(vector)
        merged["vector"] = reduced.ravel()
        merged["sums"][0] += energy
        merged["sums"][1] += self._lost_pivots

    def spread_solve(self, reply: Body) -> list[Body]:
        solution = self.factor.expand(reply["vector"].reshape(-1, 2))
        # With an old factor the step is only near the right one, and the next gradient makes up for its rounding.
        # Only the root may round, since every copy of an unknown must take the same step.
        if not self._is_renewed and not len(self.kept) and len(solution) >= _SHORT:
            solution = solution.astype(np.float32)
        return [{"vector": solution[member.pairs].ravel()} for member in self.members]

    def spread_invert(self, reply: Body) -> list[Body]:
        inverse = self.factor.selected_inverse(reply.get("matrix", np.empty(0)).reshape(-1, 4))
        return [{"matrix": member.turned(inverse[member.blocks]).ravel()} for member in self.members]

    def merge_rank(self, bodies: list[Body], merged: Body) -> None:
        self.samples, self.seed = bodies[0]["samples"], bodies[0]["seed"]
        self.modular.blocks[:] = 0
        for member, body in zip(self.members, bodies, strict=True):
            self.modular.blocks[member.blocks] += body["residues"].reshape(-1, 2) % PRIME
        schur, zero_pivots = self.modular.eliminate()
        merged.update(residues=schur.ravel().astype(np.uint32), samples=self.samples, seed=self.seed)
        merged["sums"] += zero_pivots

    def spread_rank(self, reply: Body) -> list[Body]:
        if not reply["sums"].any():
            return [{} for _ in self.members]
        on_kept = reply["residues"].reshape(-1, 2, self.samples)
        vectors = self.modular.null_vectors(on_kept, self.keys, self.seed).astype(np.uint32)
        return [{"residues": vectors[member.pairs].ravel()} for member in self.members]

    def merge_largest(self, bodies: list[Body], merged: Body) -> None:
        self.largest[:] = -np.inf
        for member, body in zip(self.members, bodies, strict=True):
            self.largest[member.pairs] = np.maximum(self.largest[member.pairs], body["vector"])
        merged["vector"] = self.largest[self.kept]

    def spread_largest(self, reply: Body) -> list[Body]:
        self.largest[self.kept] = reply["vector"]
        return [{"vector": self.largest[member.pairs]} for member in self.members]


class BoundarySolver:
    """Knows no method: it answers whatever operation its contributors send."""

    def __init__(self) -> None:
        self._junctions: dict[str, _Junction] = {}

    def shapes(self, kind: str, system: object, contributor: int, own: Body | None) -> Shapes:
        """What a contributor's body must hold. The coordinator has no `own` body to compare totals with."""
        if kind not in _FIELDS or (kind != "pattern" and "system" in _FIELDS[kind] and system not in self._junctions):
            raise ValueError("it asks for something that does not exist")
        sizes: dict[str, int] = {name: len(own[name]) for name in ("sums", "maxima") if own and name in own}
        if kind != "pattern" and isinstance(system, str):
            member = self._junctions[system].members[contributor]
            sizes |= body_sizes(kind, len(member.pairs), len(member.blocks))
        return {name: (code, sizes.get(name.rstrip("?"))) for name, code in _FIELDS[kind].items()}

    def merge(self, kind: str, bodies: list[Body]) -> Body:
        first = bodies[0]
        merged: Body = {}
        reductions: dict[str, Any] = {"sums": np.add.reduce, "maxima": np.maximum.reduce, "numbers": np.concatenate}
        for name, reduce in reductions.items():
            if name in first:
                merged[name] = reduce([body[name] for body in bodies])
        if "system" not in first:
            return merged
        merged["system"] = first["system"]
        if kind == "pattern":
            junction = self._junctions[first["system"]] = _Junction(bodies)
            return merged | pattern_body(junction.pattern, junction.keys, junction.claims)
        junction = self._junctions[first["system"]]
        if kind == "solve":
            junction.merge_solve(bodies, merged)
        elif kind == "rank":
            junction.merge_rank(bodies, merged)
        elif kind == "largest":
            junction.merge_largest(bodies, merged)
        return merged

    def spread(self, kind: str, system: str | None, reply: Body, contributors: int) -> list[Body]:
        common: Body = {name: reply[name] for name in ("sums", "maxima", "numbers") if name in reply}
        if system is None or kind == "pattern":
            return [common] * contributors
        junction = self._junctions[system]
        spread = {
            "solve": junction.spread_solve,
            "invert": junction.spread_invert,
            "rank": junction.spread_rank,
            "largest": junction.spread_largest,
        }[kind]
        return [common | body for body in spread(reply)]
