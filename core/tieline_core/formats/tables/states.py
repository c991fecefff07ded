"""The words for a switch's state."""

from __future__ import annotations

import re

import numpy as np

from tieline_core.arrays import Bools
from tieline_core.formats.tables.cells import is_number
from tieline_core.formats.tables.table import Table

_POSITIONS = {"closed": "1", "close": "1", "open": "0", "opened": "0", "tripped": "0"}
"""These say how the switch stands, so no scale of a tag applies to them."""
_SIGNALS = {"on": "1", "true": "1", "off": "0", "false": "0"}
_ZERO_OR_ONE = re.compile(r"([01])([.,]0*)?")


def spell_as_numbers(table: Table, is_state: Bools, is_scaled: Bools, is_inverted: Bools) -> Bools:
    """Rewrite each state as 1 or 0, and give the rows that `is_scaled` still holds for.

    A scaled one may be any number, as the 1 and 2 of a double-point signal are. A word such as `on` is scaled only
    where the scale swaps 0 and 1.
    """
    if not is_state.any():
        return is_scaled
    is_scaled = is_scaled.copy()
    cells = list(table.column("value"))
    rows = np.flatnonzero(is_state).tolist()
    states = {cell: state_in(cell) for cell in {cells[at] for at in rows}}
    no_states = []
    for at in rows:
        cell = cells[at]
        if is_scaled[at] and is_number(cell):
            continue
        cells[at] = states[cell]
        is_scaled[at] &= is_inverted[at] and cell.casefold() not in _POSITIONS
        if cell and not cells[at]:
            no_states.append(at)
    table.fault(no_states, "the value '{}' is no state: write 1 or closed, 0 or open", table.column("value"))
    table.cells["value"] = cells
    return is_scaled


def state_in(cell: str) -> str:
    """Give 1 or 0, or nothing if the cell holds no state."""
    number = _ZERO_OR_ONE.fullmatch(cell)
    return number.group(1) if number else (_POSITIONS | _SIGNALS).get(cell.casefold(), "")
