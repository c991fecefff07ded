"""One round on the tree of parties: requests go up to the root, and replies come down.

Each party does the same four things:

1. It waits for a request from each child.
2. It merges them with its own into one request.
3. It sends that to its parent and waits for the reply. The root's merged request is its own reply.
4. It spreads the reply into one for itself and one for each child.

A leaf has nothing to merge or spread. A coordinator without a grid has no request of its own, and learns the kind of
each round from its first child.

A round also carries the news that some party has had to send a number that was not finite, in this round or an earlier
one (see `tieline_protocol.bodies.overflow`). It then ends in a `DivergenceError` in every area. Since all raise it in
the same round, they stay in step, and a method may catch it and try again.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any, TypeVar

from tieline_core.couplings.junction import Junction
from tieline_core.couplings.low_rank import LinkMatrices, takes_updates
from tieline_core.couplings.message_queue import Body, MessageQueue, RoundMessage
from tieline_core.errors import DivergenceError
from tieline_protocol.bodies.fields import BodyError
from tieline_protocol.bodies.kinds import TREE_KINDS
from tieline_protocol.bodies.overflow import OVERFLOW_FIELD
from tieline_protocol.bodies.tree import (
    ROUGH,
    TAKES_UPDATES,
    BoundarySize,
    Gather,
    InvertReply,
    InvertRequest,
    LargestRequest,
    PatternRequest,
    RankRequest,
    Reply,
    Request,
    SolveRequest,
    Total,
    Update,
)

_Reply = TypeVar("_Reply", bound=Reply)

_NO_BOUNDARY = BoundarySize()
_NEED_NO_JUNCTION = (Total.kind, Gather.kind, PatternRequest.kind)
"""The kinds that may come before any system has been set up."""


class TreeRounds:
    """One party's part in the rounds on the tree. `parent` is None at the root."""

    def __init__(self, queue: MessageQueue, parent: str | None, children: Sequence[str]) -> None:
        self._queue = queue
        self._parent = parent
        self._children = children
        self._junctions: dict[str, Junction] = {}
        """By system. Only a party with children has any."""
        self._announced: dict[str | None, BoundarySize] = {}
        """By system: the size of the boundary that this party has told its parent of."""
        self._links: dict[tuple[str, str | None], LinkMatrices] = {}
        """By parent or child, and system: the matrices of a link that takes updates."""
        self._round_has_failed = False
        """Whether the replies of the present round tell all parties of an overflow."""

    @property
    def is_alone(self) -> bool:
        """Whether this party is the whole tree, and so the centralised estimator."""
        return self._parent is None and not self._children

    async def ask(self, request: Request[_Reply]) -> _Reply:
        """Take part in one round with this request, and return the reply to it.

        Raises `DivergenceError`, as every other area then does, if a number between the parties has overflowed.
        """
        self._round_has_failed = False
        reply: _Reply
        if self._children:
            reply = await self._join([request])
        else:
            reply = await self._ask_parent(request)
        self._end_round()
        if self._round_has_failed:
            raise DivergenceError("the iteration diverged: numbers that the areas exchange overflowed")
        return reply

    async def answer(self) -> None:
        """Take part in one round with no request of our own, whatever the children ask."""
        self._round_has_failed = False
        await self._join([])
        self._end_round()

    def _end_round(self) -> None:
        self._queue.end_round()
        if self._round_has_failed:
            self._queue.overflowed = False

    async def _join(self, requests: list[Request[Any]]) -> Any:
        """Run a round at a party with children, given its own request if it has one. Returns the first reply."""
        queue = self._queue
        for child in self._children:
            kind = requests[0].kind if requests else None
            requests.append(await queue.receive(child, kind, partial(self._read_request, requests)))
        merged = self._merge(requests)
        reply = await self._ask_parent(merged)
        replies = self._spread(merged, reply, len(requests))
        self._send_replies(requests[-len(self._children) :], replies[-len(self._children) :])
        return replies[0]

    def _send_replies(self, requests: Sequence[Request[Any]], replies: Sequence[Reply]) -> None:
        """Send each child its reply."""
        kind = requests[0].kind
        by_child = zip(self._children, requests, replies, strict=True)
        bodies = [self._queue.made_finite(self._reply_body(*answered)) for answered in by_child]
        # Only the root can fail a round, since only its replies reach all. Any other party tells it in the next round.
        if self._parent is None:
            self._round_has_failed = self._queue.overflowed
        for child, body in zip(self._children, bodies, strict=True):
            self._queue.send(child, kind, _marked(body) if self._round_has_failed else body)

    def _reply_body(self, child: str, request: Request[Any], reply: Reply) -> Body:
        """Return a reply as it goes on the link to this child."""
        link = self._links.get((child, request.system))
        if link is not None and isinstance(request, PatternRequest):
            return reply.to_wire() | {TAKES_UPDATES: 1}
        if link is not None and isinstance(request, InvertRequest) and isinstance(reply, InvertReply):
            update = link.inverse_as_update(reply.matrix) if request.is_rough else None
            if update is not None:
                return update.to_wire()
            link.note_inverse(reply.matrix)
        return reply.to_wire()

    def _for_parent(self, parent: str, request: Request[Any], body: Body) -> Body:
        """Return a request's body as it goes on the link to the parent."""
        if isinstance(request, PatternRequest):
            return body | {TAKES_UPDATES: 1} if takes_updates(request.size) else body
        if not isinstance(request, SolveRequest | InvertRequest):
            return body
        link = self._links.get((parent, request.system))
        if link is not None and isinstance(request, SolveRequest) and request.matrix is not None:
            update = link.equivalent_as_update(request.matrix) if request.is_rough else None
            if update is None:
                link.note_equivalent(request.matrix)
            else:
                del body["matrix"]
                body |= update.to_wire() if len(update.vectors) else {}
        return body | {ROUGH: 1} if request.is_rough else body

    async def _ask_parent(self, request: Request[_Reply]) -> _Reply:
        """Return the reply to the request of this party's whole subtree."""
        if self._parent is None:
            return request.as_reply()
        body = TREE_KINDS[request.kind].merged_to_wire(request) if self._children else request.to_wire()
        body = self._queue.made_finite(self._for_parent(self._parent, request, body))
        self._queue.send(self._parent, request.kind, _marked(body) if self._queue.overflowed else body)
        if isinstance(request, PatternRequest):
            self._announced[request.system] = request.size
        size = self._announced.get(request.system, _NO_BOUNDARY)
        return await self._queue.receive(self._parent, request.kind, partial(self._read_reply, request, size))

    def _read_reply(self, request: Request[_Reply], size: BoundarySize, message: RoundMessage) -> _Reply:
        """Read the parent's reply to our request, and note whether it fails the round."""
        body = message.body
        place = (message.sender, request.system)
        if isinstance(request, PatternRequest):
            self._note_pattern(place, size, body)
        elif isinstance(request, InvertRequest) and place in self._links:
            update = Update.from_wire(body, size)
            if update is None:
                self._links[place].note_inverse(request.read_reply(body, size).matrix)
            else:
                body = body | {"matrix": self._links[place].inverse_after(update)}
        reply = request.read_reply(body, size)
        self._round_has_failed = OVERFLOW_FIELD in message.body
        return reply

    def _read_request(self, earlier: list[Request[Any]], message: RoundMessage) -> Request[Any]:
        """Read a child's request, which must fit the `earlier` ones of this round and the child's own pattern."""
        first = earlier[0] if earlier else None
        system = message.body.get("system")
        if first is not None and system != first.system:
            raise BodyError("it is about another system")
        if message.kind in _NEED_NO_JUNCTION:
            size = _NO_BOUNDARY
        elif message.kind in TREE_KINDS and system in self._junctions:
            size = self._junctions[system].size_of(len(earlier))
        else:
            raise BodyError("it asks for something that does not exist")
        request = TREE_KINDS[message.kind].request.from_wire(message.body, size, first)
        place = (message.sender, system)
        if isinstance(request, PatternRequest):
            self._note_pattern(place, request.size, message.body)
        elif isinstance(request, SolveRequest) and (update := Update.from_wire(message.body, size)) is not None:
            if place not in self._links:
                raise BodyError("it has an update, which was not agreed on")
            request.matrix = self._links[place].equivalent_after(update)
        elif isinstance(request, SolveRequest) and request.matrix is not None and place in self._links:
            self._links[place].note_equivalent(request.matrix)
        if OVERFLOW_FIELD in message.body:
            self._queue.overflowed = True
        return request

    def _note_pattern(self, place: tuple[str, str | None], size: BoundarySize, body: Body) -> None:
        """Begin a link's matrices anew for a system, given the other end's `pattern` message."""
        self._links.pop(place, None)
        if TAKES_UPDATES in body and takes_updates(size):
            self._links[place] = LinkMatrices(size)

    def _merge(self, requests: list[Any]) -> Request[Any]:
        """Make one request of several, which are all of one kind."""
        first = requests[0]
        match first:
            case Total():
                return Total.merged(requests)
            case SolveRequest():
                return self._junctions[first.system].merge_solve(requests)
            case Gather():
                return Gather.merged(requests)
            case PatternRequest():
                self._junctions[first.system] = Junction(requests)
                return self._junctions[first.system].merged_pattern()
            case RankRequest():
                return self._junctions[first.system].merge_rank(requests)
            case LargestRequest():
                return self._junctions[first.system].merge_largest(requests)
        # The requests to invert are all alike.
        return first

    def _spread(self, merged: Request[Any], reply: Any, count: int) -> Sequence[Reply]:
        """Make a reply for each of the `count` requests that went into the merged one."""
        match merged:
            case SolveRequest():
                return self._junctions[merged.system].spread_solve(merged, reply)
            case InvertRequest():
                return self._junctions[merged.system].spread_invert(reply)
            case RankRequest():
                return self._junctions[merged.system].spread_rank(merged, reply)
            case LargestRequest():
                return self._junctions[merged.system].spread_largest(reply)
        # The replies to `total`, `gather` and `pattern` are the same for all.
        return [reply] * count


def _marked(body: Body) -> Body:
    """Return the body with the mark that tells of an overflow."""
    return body | {OVERFLOW_FIELD: 1}
