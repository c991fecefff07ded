"""The steps of PSS/E's switched shunts.

A shunt has up to eight blocks, each of N equal steps of B Mvar. Reactors and capacitors are never on together, and each
kind is switched on in the order of the blocks. Under ADJM 1, any combination of steps may be on instead.
"""

from __future__ import annotations

from itertools import accumulate

from tieline_core.formats.psse.lines import SHUNT_BLOCKS, Line
from tieline_core.grid.tables import LARGEST_NUMBER
from tieline_core.grid.tap_changers import MOST_POSITIONS

_DECIMALS = 6
"""Sums of Mvar that agree to so many decimals are one step."""


def steps_of(line: Line, present_mvar: float) -> tuple[dict[int, float], int]:
    """Give the Mvar by step, and the present step. Step 0 is off, reactors count down from it and capacitors up.

    A present value that the blocks cannot give, as under continuous control, is a step of its own.
    """
    units = _units(line)
    sums = [*accumulate(mvar for mvar in units if mvar < 0), *accumulate(mvar for mvar in units if mvar > 0)]
    if line.number_or_nan("ADJM") == 1:
        sums = _combinations(units) or sums
    distinct = {round(mvar, _DECIMALS): mvar for mvar in (0.0, *sums, present_mvar)}
    off = sum(rounded < 0 for rounded in distinct)
    levels = [distinct[rounded] for rounded in sorted(distinct)]
    return dict(enumerate(levels, -off)), levels.index(present_mvar) - off


def _units(line: Line) -> list[float]:
    """Give the Mvar of each step of each block that is in service. The first block that is empty ends the list."""
    units = []
    for block in SHUNT_BLOCKS:
        count = line.number_or_nan(f"N{block}")
        mvar = line.number_or_nan(f"B{block}")
        if not (0 < count < MOST_POSITIONS and 0 < abs(mvar) * count < LARGEST_NUMBER / len(SHUNT_BLOCKS)):
            break
        if line.number_or_nan(f"S{block}") != 0:
            units += [mvar] * int(count)
    return units


def _combinations(units: list[float]) -> list[float]:
    """Give every sum of some of the units, or nothing if there are too many to list."""
    sums = {0.0}
    for mvar in units:
        sums |= {round(total + mvar, _DECIMALS) for total in sums}
        if len(sums) > MOST_POSITIONS:
            return []
    return list(sums)
