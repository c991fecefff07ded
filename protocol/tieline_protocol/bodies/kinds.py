"""The table of every kind of message in a scan. Heartbeats are not part of a scan, and are described elsewhere."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from tieline_protocol.bodies import direct, tree
from tieline_protocol.bodies.fields import WireMap


@dataclass(frozen=True)
class TreeKind:
    """A kind that takes one round on the tree: requests go up, and replies of the same kind come down."""

    request: type[tree.Request[Any]]
    reply: type[tree.Reply]
    merged_order: tuple[str, ...]
    """The order of the fields in a request that was merged from several. No reader depends on it."""

    def merged_to_wire(self, request: tree.Request[Any]) -> WireMap:
        """Return the map that a party with children sends for its merged request."""
        body = request.to_wire()
        return {name: body[name] for name in self.merged_order if name in body}


@dataclass(frozen=True)
class DirectKind:
    """A kind that passes between two parties. Only `share` is answered, by another `share`."""

    body: type[direct.DirectBody]


KINDS: dict[str, TreeKind | DirectKind] = {
    "total": TreeKind(tree.Total, tree.Total, ("sums", "maxima")),
    "gather": TreeKind(tree.Gather, tree.Gather, ("numbers",)),
    "pattern": TreeKind(tree.PatternRequest, tree.PatternReply, ("system", "keys", "claims", "rows", "counts")),
    "solve": TreeKind(tree.SolveRequest, tree.SolveReply, ("sums", "maxima", "system", "matrix", "vector")),
    "invert": TreeKind(tree.InvertRequest, tree.InvertReply, ("system",)),
    "rank": TreeKind(tree.RankRequest, tree.RankReply, ("sums", "system", "residues", "samples", "seed")),
    "largest": TreeKind(tree.LargestRequest, tree.LargestReply, ("system", "vector")),
    "share": DirectKind(direct.Share),
    "reach": DirectKind(direct.Reach),
    "belief": DirectKind(direct.Belief),
    "down": DirectKind(direct.Down),
    "up": DirectKind(direct.Up),
    "state": DirectKind(direct.State),
    "pcc_voltage": DirectKind(direct.PccVoltage),
    "dc_power": DirectKind(direct.DcPower),
    "penalty": DirectKind(direct.Penalty),
    "copies": DirectKind(direct.Copies),
    "edge": DirectKind(direct.EdgeReadings),
    "theta": DirectKind(direct.Theta),
    "estimate": DirectKind(direct.Estimate),
}

TREE_KINDS = {name: kind for name, kind in KINDS.items() if isinstance(kind, TreeKind)}
"""The kinds that a parent answers."""
