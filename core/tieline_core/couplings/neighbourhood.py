"""Sums over the areas that hold a boundary pair. They pass through its owner, who is a neighbour of each."""

from __future__ import annotations

import numpy as np

from tieline_core.arrays import Floats, Ints, positions
from tieline_core.couplings.message_queue import MessageQueue
from tieline_core.grid.configuration import Sharing


class Neighbourhood:
    def __init__(self, post: MessageQueue, sharing: Sharing, keys: Ints) -> None:
        self._post = post
        sharing = sharing.take(np.argsort(sharing.key, kind="stable"))
        places = positions(sharing.key, keys)
        self._owners, self._borrowers = (
            {
                partner: places[chosen & (sharing.partner == partner)]
                for partner in np.unique(sharing.partner[chosen]).tolist()
            }
            for chosen in (sharing.borrowed & (places >= 0), ~sharing.borrowed & (places >= 0))
        )

    async def add(self, values: Floats) -> Floats:
        """`values` has a row for each key. One round: to the owners and back."""
        post, sums = self._post, values.copy()
        for owner, places in self._owners.items():
            post.send(owner, "share", {"vector": values[places].ravel()})
        for borrower, places in self._borrowers.items():
            sums[places] += await self._vector(borrower, sums[places])
        post.round += 1
        for borrower, places in self._borrowers.items():
            post.send(borrower, "share", {"vector": sums[places].ravel()})
        for owner, places in self._owners.items():
            sums[places] = await self._vector(owner, sums[places])
        post.end_round()
        return sums

    async def _vector(self, sender: str, like: Floats) -> Floats:
        letter = await self._post.receive(sender, "share", {"vector": ("f", like.size)})
        return letter.body["vector"].reshape(like.shape)
