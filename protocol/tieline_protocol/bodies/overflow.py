"""How a number that has overflowed is sent, given that the wire takes finite numbers only.

A message with an infinity or a NaN would be refused, and its recipient would wait for it in vain. So the sender puts
a stand-in in that number's place. It then marks its next request on the tree, each parent marks its own request in
turn, and the root marks the replies. Thus all parties learn of the overflow in one and the same round.
"""

from __future__ import annotations

import math

import numpy as np

from tieline_protocol.bodies.fields import FLOAT, Array, WireMap

STAND_IN = 1e200
"""Larger than any sound number, yet small enough that adding many of them cannot overflow."""
OVERFLOW_FIELD = "overflow"
"""The mark. A request or a reply on the tree has this field, with the value 1, only after an overflow."""
_LONGEST_SUMMED = 16
"""Adding a few numbers up in Python is quicker than a call to NumPy."""


def replace_non_finite(body: WireMap) -> bool:
    """Put the stand-in for each number that is not finite, and return whether there was one.

    The map is changed, but not the arrays that it held.
    """
    found = False
    for name, value in body.items():
        if isinstance(value, np.ndarray) and value.dtype.kind == FLOAT and not _is_finite(value):
            body[name] = np.where(np.isfinite(value), value.astype(np.float64), STAND_IN)
            found = True
    return found


def _is_finite(array: Array) -> bool:
    """Return whether every number is finite. Every message is tested, so a finite sum is taken as a quick proof."""
    if len(array) <= _LONGEST_SUMMED and math.isfinite(sum(array.tolist())):
        return True
    return np.count_nonzero(np.isfinite(array)) == len(array)
