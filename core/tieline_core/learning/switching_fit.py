"""Whether a learned model of injections still fits the grid as it is switched.

A model learns how SCADA's readings go with the injections in the grid file's state. A breaker among its buses breaks
that relation at once. A tap, a shunt or a breaker further off may or may not, so there the model's own test of its
inputs decides. A model that no longer fits gives way to the history's mean injections, which no switching changes.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from tieline_core.arrays import Bools, positions
from tieline_core.grid import topology
from tieline_core.grid.equipment import Equipment
from tieline_core.grid.switching import SwitchingState
from tieline_core.learning.prediction import Expectation
from tieline_core.measurements.readings import Measurements


def fitted_to_switching(scan: Measurements, equipment: Equipment, switching: SwitchingState) -> Measurements:
    """The scan, with the predictions of each model that does not fit this switching replaced."""
    if not scan.learned or not switching.changes_from(equipment.normal_state):
        return scan
    values = scan.values.copy()
    sigmas = scan.sigmas.copy()
    learned = []
    for expected in scan.learned:
        assert isinstance(expected, Expectation)
        switched = _unfitting_switchings(expected, equipment, switching)
        if not switched:
            learned.append(expected)
            continue
        usual = expected.usual
        outputs = positions(scan.readings.places()[expected.added], expected.meters.places())
        values[expected.added] = usual.values[outputs] / scan.readings.scale[expected.added]
        sigmas[expected.added] = usual.sigmas[outputs] / scan.readings.scale[expected.added]
        sigmas[expected.rejected] = expected.sigmas_of_rejected
        learned.append(replace(expected, values=usual.values, sigmas=usual.sigmas, rejected=[], switched=switched))
    return replace(scan, values=values, sigmas=sigmas, learned=tuple(learned))


def _unfitting_switchings(expected: Expectation, equipment: Equipment, switching: SwitchingState) -> list[str]:
    """Name what has been switched, if the model does not fit that."""
    grid = equipment.grid
    normal = equipment.normal_state
    is_switched = (switching.from_closed != normal.from_closed) | (switching.to_closed != normal.to_closed)
    is_near = _buses_of(expected, equipment)
    near = is_switched & (is_near[grid.branches.from_bus] | is_near[grid.branches.to_bus])
    if near.any():
        return [f"branch {name}" for name in dict.fromkeys(grid.branches.id[near].tolist())]
    if not (expected.rejected or expected.is_unlike_history or expected.has_jumped):
        return []
    is_switched |= (switching.ratio != normal.ratio) | (switching.shift_degree != normal.shift_degree)
    names = [
        *(f"branch {name}" for name in grid.branches.id[is_switched].tolist()),
        *(f"the shunt at bus {name}" for name in grid.buses.id[switching.shunt != normal.shunt].tolist()),
        *(f"converter {name}" for name in grid.converters.id[switching.converter_on != normal.converter_on].tolist()),
        *(f"link {name}" for name in grid.links.id[switching.link_on != normal.link_on].tolist()),
    ]
    return list(dict.fromkeys(names))


def _buses_of(expected: Expectation, equipment: Equipment) -> Bools:
    """By bus: whether the model predicts its injection, or only buses without one lie between it and such a bus."""
    branches = equipment.grid.branches
    is_predicted = np.zeros(len(equipment.own), dtype=bool)
    is_predicted[expected.meters.element] = True
    may_pass = is_predicted | equipment.passive
    between = branches.take(may_pass[branches.from_bus] & may_pass[branches.to_bus])
    group = topology.components(len(may_pass), between.from_bus, between.to_bus)
    return np.isin(group, group[is_predicted])
