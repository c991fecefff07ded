"""Pseudo-measurements: injections that no meter gave."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from tieline_core.arrays import Floats, Ints
from tieline_core.errors import InputError
from tieline_core.grid.tables import DC, Grid
from tieline_core.measurements.meters import CODES, SOURCES, Meters
from tieline_core.measurements.readings import Measurements


def injection_meters(grid: Grid, active: Ints, reactive: Ints) -> Meters:
    """P at the first buses, then Q at the second."""
    types = np.where(grid.buses.phase[active] == DC, CODES["dc_p_inj"], CODES["p_inj"])
    return Meters.of(type=np.append(types, np.full(len(reactive), CODES["q_inj"])), element=np.append(active, reactive))


def filled_in(scan: Measurements, meters: Meters, values: Floats, sigmas: Floats) -> Measurements:
    """Add, labelled as pseudo, those of these readings (in per unit) that the scan has no live meter for."""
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
    """Each sigma is `share` of the nominal value. What a generator adjusts freely gets no pseudo-measurement."""
    if not 0 < share <= 10:
        raise InputError(f"the pseudo-measurements' share is their relative sigma, such as 0.3, not {share}")
    grid = scan.grid
    size = np.zeros(len(grid.buses), dtype=complex)
    for table in (grid.loads, grid.generators):
        np.add.at(size, table.bus, table.in_service * (np.abs(table.p_mw) + 1j * np.abs(table.q_mvar)))
    size /= grid.mva_per_unit
    generators = grid.generators
    holds_voltage = np.isin(np.arange(len(size)), generators.bus[generators.in_service & ~np.isnan(generators.vm_pu)])
    is_dc, known = grid.buses.phase == DC, ~grid.buses.reference
    has_elements = np.isin(
        np.arange(len(size)), np.concatenate([t.bus[t.in_service] for t in (grid.loads, generators)])
    )
    active = np.flatnonzero(known & has_elements & ~(is_dc & holds_voltage))
    reactive = np.flatnonzero(known & has_elements & ~is_dc & ~holds_voltage)
    nominal = grid.scheduled_power()
    # A nominal 0 is a guess too, not an exact reading.
    least = np.where(size != 0, np.abs(size), np.median(np.abs(size[size != 0])) if size.any() else 1.0) / 10
    spreads = np.append(np.maximum(size.real, least)[active], np.maximum(size.imag, least)[reactive])
    values = np.append(nominal.real[active], nominal.imag[reactive])
    return filled_in(scan, injection_meters(grid, active, reactive), values, share * spreads)
