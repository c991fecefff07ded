"""Sums over the areas that hold a boundary pair.

One area owns each boundary pair, and the others that hold it borrow it. Two borrowers need not be neighbours, but the
owner is a neighbour of each. So the borrowers send their values to the owner, who sends the sums back.
"""

from __future__ import annotations

import numpy as np

from tieline_core.arrays import Bools, Floats, Ints, positions
from tieline_core.couplings.message_queue import MessageQueue
from tieline_core.grid.configuration import Sharing
from tieline_protocol.bodies.direct import Share


class Neighbourhood:
    """Adds values up between neighbours, at those of the pairs named by `keys` that this area shares."""

    def __init__(self, queue: MessageQueue, sharing: Sharing, keys: Ints) -> None:
        self._queue = queue
        # Both ends of a link list their common pairs by rising key.
        sharing = sharing.take(np.argsort(sharing.key, kind="stable"))
        places = positions(sharing.key, keys)
        is_among_keys = places >= 0
        self._owners = _places_by_partner(sharing, places, sharing.borrowed & is_among_keys)
        self._borrowers = _places_by_partner(sharing, places, ~sharing.borrowed & is_among_keys)

    async def add(self, values: Floats) -> Floats:
        """Take a row of values for each key, and return each row summed over the areas that hold that pair.

        It counts as one round: to the owners and back.
        """
        queue = self._queue
        width = values.shape[1]
        sums = values.copy()
        for owner, places in self._owners.items():
            queue.send_direct(owner, Share(values[places].ravel()))
        for borrower, places in self._borrowers.items():
            share = await queue.receive_direct(borrower, Share, len(places) * width)
            sums[places] += share.vector.reshape(-1, width)
        queue.end_half_round()

        for borrower, places in self._borrowers.items():
            queue.send_direct(borrower, Share(sums[places].ravel()))
        for owner, places in self._owners.items():
            share = await queue.receive_direct(owner, Share, len(places) * width)
            sums[places] = share.vector.reshape(-1, width)
        queue.end_round()
        return sums


def _places_by_partner(sharing: Sharing, places: Ints, chosen: Bools) -> dict[str, Ints]:
    """Group the places of the chosen rows of `sharing` by the area that each is shared with."""
    partners = np.unique(sharing.partner[chosen]).tolist()
    return {partner: places[chosen & (sharing.partner == partner)] for partner in partners}
