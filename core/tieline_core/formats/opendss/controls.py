"""What can be moved in an OpenDSS circuit: the taps of regulators and the steps of capacitors."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from tieline_core.arrays import Floats, Ints
from tieline_core.formats.opendss.script import Engine
from tieline_core.grid.tap_changers import positions_between

_DEFAULT_RANGE = (0.9, 1.1, 32)
"""The lowest tap, the highest, and the number of steps, which OpenDSS gives every winding that states none."""
_ROUNDING = 1e-6
"""Of a step: a tap so close to a position stands at it."""


class Regulator(NamedTuple):
    """The tap changer of one winding. Its positions are counted from the middle of its range, as OpenDSS does."""

    winding: int
    """Counted from 0."""
    positions: Ints
    factors: Floats
    """By position: the winding's turns, as a multiple of those that it has now."""
    present: float
    """NaN if it stands between two positions."""


def regulators(engine: Engine) -> dict[str, Regulator]:
    """By a transformer's name: the changer of the winding that a RegControl moves, or whose tap the script sets."""
    controlled = {}
    for name in engine.RegControls.AllNames() if engine.RegControls.Count() else []:
        engine.RegControls.Name(name)
        controlled[engine.RegControls.Transformer().lower()] = engine.RegControls.TapWinding() - 1
    found = {}
    transformer = engine.Transformers
    for name in transformer.AllNames() if transformer.Count() else []:
        transformer.Name(name)
        for winding in [controlled[name.lower()]] if name.lower() in controlled else [0, 1]:
            transformer.Wdg(winding + 1)
            stated_range = (transformer.MinTap(), transformer.MaxTap(), transformer.NumTaps())
            is_stated = transformer.Tap() != 1 or not np.allclose(stated_range, _DEFAULT_RANGE)
            if winding < 2 and (is_stated or name.lower() in controlled):
                found[f"transformer.{name}".lower()] = _regulator(winding, transformer.Tap(), *stated_range)
    return found


def _regulator(winding: int, tap: float, lowest: float, highest: float, step_count: int) -> Regulator:
    positions = positions_between(-step_count / 2, step_count / 2) if highest > lowest else np.empty(0, dtype=np.int64)
    taps = (lowest + highest) / 2 + positions * (highest - lowest) / max(step_count, 1)
    is_present = np.abs(taps - tap) * step_count < _ROUNDING * (highest - lowest)
    present = float(positions[is_present][0]) if is_present.any() else np.nan
    return Regulator(winding, positions, np.where(is_present, 1.0, taps / tap), present)


def capacitor_step_counts(engine: Engine) -> dict[str, int]:
    """By a capacitor's name: how many steps it has."""
    counts = {}
    for name in engine.Capacitors.AllNames() if engine.Capacitors.Count() else []:
        engine.Capacitors.Name(name)
        counts[f"capacitor.{name}".lower()] = engine.Capacitors.NumSteps()
    return counts


def switch_in(engine: Engine, capacitor: str, step_count: int) -> None:
    """Switch in the first so many steps of a capacitor, and no others."""
    engine.Capacitors.Name(capacitor.partition(".")[2])
    engine.Capacitors.States([int(step < step_count) for step in range(engine.Capacitors.NumSteps())])
