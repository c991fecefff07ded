"""The names of unknowns, which are the same in every area.

Unknowns come in pairs, such as a bus's angle and magnitude. A pair's *key* joins what the pair belongs to with the
element's row in the whole grid. Keys travel on the wire and stand in stored files, so the numbers here never change.
"""

from __future__ import annotations

from enum import IntEnum

import numpy as np

from tieline_core.arrays import Ints

_ROW_BITS = 32


class Kind(IntEnum):
    """What a pair of unknowns belongs to."""

    BUS = 0
    BRANCH = 1
    CONVERTER_AC = 2
    CONVERTER_DC = 3
    RECTIFIER = 4
    INVERTER = 5
    LINK_CURRENT = 6
    LINK_VOLTAGE = 7
    PRODUCT = 8
    INJECTED_CURRENT = 9
    TERMINAL_POWER = 10
    TERMINAL_CURRENT = 11
    """These two are never shared, and go by an area's own numbers of its terminals."""

    def keys(self, rows: Ints) -> Ints:
        """The keys of this kind for elements with these rows in the whole grid."""
        return (int(self) << _ROW_BITS) + np.asarray(rows, dtype=np.int64)


def kinds_of(keys: Ints) -> Ints:
    """The `Kind` of each key."""
    return keys >> _ROW_BITS


def rows_of(keys: Ints) -> Ints:
    """The row in the whole grid of each key's element."""
    return keys & (2**_ROW_BITS - 1)
