"""Pseudo-measurements: injections that no meter gave."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from tieline_core.arrays import Complexes, Floats, Ints
from tieline_core.errors import InputError
from tieline_core.grid.tables import DC, Grid
from tieline_core.measurements.meters import CODES, SOURCES, Meters
from tieline_core.measurements.readings import Measurements

_LARGEST_SHARE = 10
"""A larger relative sigma is taken for a slip, such as a percentage."""
_SIZE_OVER_LEAST = 10
"""A nominal P or Q of 0 is a guess too, not an exact reading. So for its sigma, it counts as at least the bus's
apparent power divided by this."""


def injection_meters(grid: Grid, active: Ints, reactive: Ints) -> Meters:
    """Meters of P at the `active` buses, followed by meters of Q at the `reactive` ones."""
    active_types = np.where(grid.buses.phase[active] == DC, CODES["dc_p_inj"], CODES["p_inj"])
    reactive_types = np.full(len(reactive), CODES["q_inj"])
    return Meters.of(type=np.append(active_types, reactive_types), element=np.append(active, reactive))


def filled_in(scan: Measurements, meters: Meters, values: Floats, sigmas: Floats) -> Measurements:
    """The scan with those of these injections (in per unit) that it has no live meter for, labelled as pseudo."""
    live = np.isfinite(scan.values) & np.isfinite(scan.sigmas)
    lacking = ~np.isin(meters.places(), scan.readings.places()[live])
    meters = meters.take(lacking)
    letters = np.where(meters.type == CODES["q_inj"], "q", "p")
    names = scan.grid.bus_names(meters.element)
    ids = [f"pseudo-{letter}-{name.replace(' ', '')}" for letter, name in zip(letters, names, strict=True)]
    extra = Measurements.in_per_unit(scan.grid, meters, values[lacking], sigmas[lacking], ids, SOURCES.index("pseudo"))
    if scan.time is not None:
        extra = replace(extra, readings=replace(extra.readings, time=np.full(len(extra), scan.time)))
    return scan.followed_by(extra)


def with_nominal_loads(scan: Measurements, share: float) -> Measurements:
    """The scan with the grid's nominal injections where it has no meter. Each sigma is `share` of the nominal value."""
    if not 0 < share <= _LARGEST_SHARE:
        raise InputError(f"the pseudo-measurements' share is their relative sigma, such as 0.3, not {share}")
    grid = scan.grid
    active, reactive = _scheduled_buses(grid)
    nominal = grid.scheduled_power()
    values = np.append(nominal.real[active], nominal.imag[reactive])

    size = _installed_power(grid)
    has_size = size != 0
    usual_size = np.median(np.abs(size[has_size])) if has_size.any() else 1.0
    least = np.where(has_size, np.abs(size), usual_size) / _SIZE_OVER_LEAST
    sizes = np.append(np.maximum(size.real, least)[active], np.maximum(size.imag, least)[reactive])
    return filled_in(scan, injection_meters(grid, active, reactive), values, share * sizes)


def _scheduled_buses(grid: Grid) -> tuple[Ints, Ints]:
    """The buses whose P has a nominal value, and those whose Q has. What a generator adjusts freely has none."""
    generators = grid.generators
    holds_voltage = np.zeros(len(grid.buses), dtype=bool)
    holds_voltage[generators.bus[generators.holds_voltage]] = True
    has_elements = np.zeros(len(grid.buses), dtype=bool)
    for table in (grid.loads, generators):
        has_elements[table.bus[table.in_service]] = True
    is_dc = grid.buses.phase == DC
    scheduled = has_elements & ~grid.buses.reference
    return np.flatnonzero(scheduled & ~(is_dc & holds_voltage)), np.flatnonzero(scheduled & ~is_dc & ~holds_voltage)


def _installed_power(grid: Grid) -> Complexes:
    """By bus: the sum of |P| + j|Q| over its loads and generators in per unit, in which the two do not cancel."""
    size = np.zeros(len(grid.buses), dtype=complex)
    for table in (grid.loads, grid.generators):
        on = table.take(table.in_service)
        np.add.at(size, on.bus, np.abs(on.p_mw) + 1j * np.abs(on.q_mvar))
    return size / grid.mva_per_unit
