"""The words of a measurement table: those for a switch's state, and those that say that a value is not to be used."""

from __future__ import annotations

import re

import numpy as np

from tieline_core.arrays import Bools
from tieline_core.errors import listing
from tieline_core.formats.tables.table import Table

_STATES = {"closed": "1", "on": "1", "true": "1", "open": "0", "off": "0", "false": "0"}
_ZERO_OR_ONE = re.compile(r"([01])([.,]0*)?")
_GOOD = re.compile(r"good.*|ok|valid|normal|manual|substituted|")
"""A quality under which the value is used. A manual or substituted one is what an operator has entered."""
_BAD = re.compile(
    r"(bad|invalid|uncertain|questionable|suspect|fail|fault|error).*|(in )?transit(ion)?|intermediate|indeterminate"
    r"|moving|travel+ing|unknown|undefined|stale|old|not (good|ok|valid|topical)|overflow|blocked|offline|iv|nt|ov|bl"
)
"""The words of OPC, IEC 61850 and IEC 60870-5, and their like, for a value that is wrong, old or between two states."""
_LONGEST_QUOTE = 60
"""A message quotes at most so many characters of a quality that is not understood."""


def _plainly(cell: str) -> str:
    """Give a cell in lower case, with single spaces in place of hyphens and underscores between words."""
    return re.sub(r"(?<=[a-z])[-_\s]+", " ", cell.casefold())


def blank_bad_values(table: Table, is_switching: Bools) -> list[str]:
    """Empty the value of each row whose quality is bad, whatever it holds, and give the warnings for the file.

    A switching reading gets no warning here, since it gets one in the scan that it belongs to.
    """
    if "quality" not in table.cells:
        return []
    qualities = table.column("quality")
    not_good = [quality for quality in dict.fromkeys(qualities) if not _GOOD.fullmatch(_plainly(quality))]
    bad = {quality for quality in not_good if _BAD.fullmatch(_plainly(quality))}
    is_bad = np.array([quality in bad for quality in qualities], dtype=bool)
    table.cells["value"] = ["" if blank else cell for cell, blank in zip(table.column("value"), is_bad, strict=True)]

    warnings = []
    left_out = np.array(table.rows, dtype=int)[is_bad & ~is_switching]
    if len(left_out):
        warnings.append(f"of bad quality, so left out: {table.place(*left_out)}")
    # Numbers are among these: 0 is good in IEC 60870-5, and bad in OPC.
    unknown = [f"'{quality[:_LONGEST_QUOTE]}'" for quality in not_good if quality not in bad]
    if unknown:
        warnings.append(f"the quality {listing(unknown)} is not understood, and taken as good; write good or bad")
    return warnings


def spell_as_numbers(table: Table, is_switching: Bools, is_state: Bools) -> None:
    """Rewrite the values of switching readings: a state as 1 or 0, and one that is marked as bad as an empty cell."""
    if not is_switching.any():
        return
    cells = list(table.column("value"))
    rows = np.flatnonzero(is_switching).tolist()
    distinct = {cells[at] for at in rows}
    unusable = {cell for cell in distinct if not cell or _BAD.fullmatch(_plainly(cell))}
    states = {cell: _state(cell) for cell in distinct}
    no_states = []
    for at, takes_state in zip(rows, is_state[rows].tolist(), strict=True):
        cell = cells[at]
        if cell in unusable:
            cells[at] = ""
        elif takes_state:
            cells[at] = states[cell]
            if not cells[at]:
                no_states.append(at)
    table.fault(no_states, "the value '{}' is no state: write 1 or closed, 0 or open", table.column("value"))
    table.cells["value"] = cells


def _state(cell: str) -> str:
    """Give 1 or 0, or nothing if the cell holds no state."""
    number = _ZERO_OR_ONE.fullmatch(cell)
    return number.group(1) if number else _STATES.get(cell.casefold(), "")
