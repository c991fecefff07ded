"""A net's shunts, at their present steps and at the others."""

from __future__ import annotations

import numpy as np

from tieline_core.arrays import Bools, Complexes, Floats, Ints
from tieline_core.formats.pandapower.tables import Net, bus_rows, flags, numbers, numbers_or_nan, powers
from tieline_core.grid.tables import LARGEST_NUMBER, ShuntSteps
from tieline_core.grid.tap_changers import positions_between


def shunt_powers(net: Net) -> Complexes:
    """Return what each shunt draws at its bus's nominal voltage, in MVA."""
    shunts = net.shunt
    drawn = _powers_at(net, np.arange(len(shunts)), numbers(shunts, "step"))
    return np.where(flags(shunts), drawn, 0)


def shunt_steps_of(net: Net) -> ShuntSteps:
    """Return each shunt's steps from 0 to `max_step`. One that is out of service stands at step 0.

    A shunt whose present power is that of no whole step has no steps.
    """
    shunts = net.shunt
    present = np.where(flags(shunts), numbers(shunts, "step"), 0)
    by_shunt = [positions_between(0, last) for last in np.fmax(numbers_or_nan(shunts, "max_step"), present)]
    rows = np.repeat(np.arange(len(shunts)), [len(steps) for steps in by_shunt])
    steps = np.concatenate([np.empty(0, dtype=np.int64), *by_shunt])
    normal = steps == present[rows]
    drawn = np.where(normal, shunt_powers(net)[rows], _powers_at(net, rows, steps))
    drawn[(steps == 0) & np.isnan(drawn)] = 0  # a table need not list the step at which all is off
    table = ShuntSteps.of(
        id=shunts.index.to_numpy(dtype=np.int64)[rows],
        bus=bus_rows(net, shunts)[rows],
        step=steps,
        shunt=drawn.conj() / net.sn_mva,
        normal=normal,
    )
    return table.take((np.abs(table.shunt) < LARGEST_NUMBER) & np.isin(rows, rows[normal]))


def _powers_at(net: Net, rows: Ints, steps: Floats) -> Complexes:
    """Return what the shunts in these rows draw at these steps, or NaN where a table lacks the step."""
    shunts = net.shunt
    power = powers(shunts, "p_mw", "q_mvar")[rows] * steps
    tabulated = np.flatnonzero(_has_table(net)[rows])
    if len(tabulated):
        listed = _tabulated_powers(net)
        table_ids = numbers_or_nan(shunts, "id_characteristic_table")[rows]
        power[tabulated] = [listed.get((table_ids[at], steps[at]), np.nan) for at in tabulated]
    rated_kv = numbers(shunts, "vn_kv")
    nominal_kv = numbers(net.bus, "vn_kv")[bus_rows(net, shunts)]
    voltage_ratio = np.where(np.isnan(rated_kv), 1.0, nominal_kv / rated_kv)
    return power * voltage_ratio[rows] ** 2


def _has_table(net: Net) -> Bools:
    if "step_dependency_table" not in net.shunt:
        return np.zeros(len(net.shunt), dtype=bool)
    return flags(net.shunt, "step_dependency_table")


def _tabulated_powers(net: Net) -> dict[tuple[float, float], complex]:
    """Return the powers in the net's tables, by the table's id and the step. Of repeated rows the first counts."""
    table = net.get("shunt_characteristic_table")
    if table is None:
        return {}
    table = table.iloc[::-1]
    keys = zip(numbers_or_nan(table, "id_characteristic"), numbers_or_nan(table, "step"), strict=True)
    return dict(zip(keys, numbers_or_nan(table, "p_mw") + 1j * numbers_or_nan(table, "q_mvar"), strict=True))
