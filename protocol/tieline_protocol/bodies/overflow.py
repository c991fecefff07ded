"""How a number that has overflowed is sent, given that the wire takes finite numbers only.

A message with an infinity or a NaN would be refused, and its recipient would wait for it in vain. So the sender puts
a stand-in in that number's place. It then marks its next request on the tree, each parent marks its own request in
turn, and the root marks the replies. Thus all parties learn of the overflow in one and the same round.
"""

from __future__ import annotations

import numpy as np

from tieline_protocol.bodies.fields import FLOAT, WireMap

STAND_IN = 1e200
"""Larger than any sound number, yet small enough that adding many of them cannot overflow."""
OVERFLOW_FIELD = "overflow"
"""The mark. A request or a reply on the tree has this field, with the value 1, only after an overflow."""


def replace_non_finite(body: WireMap) -> bool:
    """Put the stand-in for each number that is not finite, and return whether there was one.

    The map is changed, but not the arrays that it held.
    """
    found = False
    for name, value in body.items():
        if isinstance(value, np.ndarray) and value.dtype.kind == FLOAT:
            is_finite = np.isfinite(value)
            if np.count_nonzero(is_finite) < value.size:
                body[name] = np.where(is_finite, value.astype(np.float64), STAND_IN)
                found = True
    return found
