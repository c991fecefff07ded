"""What in the readings themselves may explain a scan that went wrong: a unit, a sign convention or a dead voltmeter.

The estimator only sees that readings are impossible or do not fit. Whoever holds the scan can say why.
"""

from __future__ import annotations

import numpy as np

from tieline_core.arrays import Bools, Ints
from tieline_core.errors import listing
from tieline_core.estimation.plausibility import HIGHEST_VM, LOWEST_VM
from tieline_core.measurements.meters import CODES, TYPES, UNITS
from tieline_core.measurements.readings import Measurements
from tieline_core.measurements.voltmeters import fits_by_unit, is_usual_voltage

_DEAD_VM = 0.1
"""In per unit. A voltmeter that reads less is on a dead bus, or has failed, whatever its unit."""
_TO_GROUND = 1 / np.sqrt(3)
_FAR_FROM_NOMINAL = 50.0
"""Loads stray from their nominal power by a small factor. The units of power differ by a hundred or a thousand."""
_MOST_REVERSED = 0.8
_FEWEST_INJECTIONS = 3
"""Where a larger share of at least so many injections has the sign opposite to the nominal one, that is no chance."""
_CLEAR_SIGN_SIGMAS = 3.0
"""Noise may reverse the sign of a smaller reading."""
_LARGEST_CURRENT_KA = 20.0
"""Few conductors carry a quarter of this."""
_MOST_NAMED = 4
"""A wrong unit spoils many readings alike, so a few examples say enough."""
_NEAR_ROOT_THREE = 0.1
"""A voltage within this share of 1/√3 pu, or of √3 pu for a phase, was taken between the wrong conductors."""


def are_impossible_voltages(scan: Measurements) -> Bools:
    """By reading: whether it is a voltage that no live bus has."""
    in_per_unit = scan.values * scan.readings.scale
    return _are_read(scan, "vm", "dc_vm") & ((in_per_unit < LOWEST_VM) | (in_per_unit > HIGHEST_VM))


def unit_causes(scan: Measurements, is_in_doubt: Bools) -> list[str]:
    """Say what suggests that these readings, which were rejected or gave no estimate, are in other units."""
    causes = [_voltage_unit(scan, is_in_doubt), _power_unit(scan, is_in_doubt) or _flow_unit(scan, is_in_doubt)]
    causes.append(_current_unit(scan, is_in_doubt))
    return [cause for cause in causes if cause]


def reversed_injections(scan: Measurements) -> str:
    """Say so if nearly all measured injections have the sign opposite to the grid's nominal ones."""
    rows = np.flatnonzero(_are_read(scan, "p_inj") & (np.abs(scan.values) > _CLEAR_SIGN_SIGMAS * scan.sigmas))
    signs = np.sign(scan.values[rows] * scan.grid.scheduled_power().real[scan.readings.element[rows]])
    compared = np.count_nonzero(signs)
    opposite = np.count_nonzero(signs < 0)
    if compared < _FEWEST_INJECTIONS or opposite <= _MOST_REVERSED * compared:
        return ""
    return (
        f"the injections seem to have the opposite sign: the readings fit badly, and {opposite} of {compared} go "
        f"against the grid's nominal power. {scan.sign_convention}."
    )


def why_impossible(scan: Measurements, rows: Ints) -> str:
    """Say why these voltages cannot be right."""
    values = listing((f"{value:.4g}" for value in (scan.values * scan.readings.scale)[rows]), _MOST_NAMED)
    return (
        f"{values} pu is impossible for the voltage {listing(scan.describe(rows), _MOST_NAMED)}, as a live bus has "
        f"{LOWEST_VM:g} to {HIGHEST_VM:g}"
    )


def _are_read(scan: Measurements, *types: str) -> Bools:
    is_of_type = np.isin(scan.readings.type, [CODES[name] for name in types])
    return is_of_type & np.isfinite(scan.values) & np.isfinite(scan.sigmas)


def _voltage_unit(scan: Measurements, is_in_doubt: Bools) -> str:
    rows = np.flatnonzero(_are_read(scan, "vm", "dc_vm") & is_in_doubt)
    values = scan.values[rows]
    in_per_unit = values * scan.readings.scale[rows]
    base_kv = scan.grid.kv_per_unit[scan.readings.element[rows]]
    is_impossible = are_impossible_voltages(scan)[rows]
    fits = fits_by_unit(values, base_kv)
    for unit in ("kV", "V", "pu"):
        fitting = rows[is_impossible & fits[unit]]
        if len(fitting):
            return f"{why_impossible(scan, fitting)}. If it is in {unit}, say so in the column `unit`"
    fitting = rows[is_impossible & is_usual_voltage(values / 100)]
    if len(fitting):
        return f"{why_impossible(scan, fitting)}. It may be in percent, or lack its `unit`"
    unexplained = rows[is_impossible & (in_per_unit > _DEAD_VM)]
    if len(unexplained):
        return f"{why_impossible(scan, unexplained)}. Check its `unit`, and the base voltage of its bus"
    factor, hint = (_TO_GROUND, "to ground") if not scan.grid.has_phases else (1 / _TO_GROUND, "line to line")
    fitting = rows[np.abs(in_per_unit / factor - 1) < _NEAR_ROOT_THREE]
    if len(fitting):
        return f"the voltage reading {listing(scan.describe(fitting), _MOST_NAMED)} is off by √3, as if it were {hint}"
    return ""


def _power_unit(scan: Measurements, is_in_doubt: Bools) -> str:
    """Compare the injections with the grid's nominal ones."""
    rows = np.flatnonzero(_are_read(scan, "p_inj", "q_inj") & is_in_doubt)
    scheduled = scan.grid.scheduled_power()[scan.readings.element[rows]]
    nominal = np.where(scan.readings.type[rows] == CODES["p_inj"], scheduled.real, scheduled.imag)
    is_comparable = (nominal != 0) & (scan.values[rows] != 0)
    rows = rows[is_comparable]
    if not len(rows):
        return ""
    ratio = float(np.median(np.abs((scan.values * scan.readings.scale)[rows] / nominal[is_comparable])))
    if 1 / _FAR_FROM_NOMINAL < ratio < _FAR_FROM_NOMINAL:
        return ""
    unit = list(UNITS[TYPES[scan.readings.type[rows[0]]].dimension])[scan.readings.unit[rows[0]]]
    return (
        f"read in {unit}, the injection {listing(scan.describe(rows), _MOST_NAMED)} is about {ratio:.2g} times the "
        "grid's nominal power. If it is in another unit, say so in the column `unit`"
    )


def _flow_unit(scan: Measurements, is_in_doubt: Bools) -> str:
    """No branch carries much more than all the nominal loads and generation together."""
    rows = np.flatnonzero(_are_read(scan, "p_flow") & is_in_doubt)
    total = np.abs(scan.grid.scheduled_power()).sum()
    if not len(rows) or not total or np.median(np.abs(scan.values * scan.readings.scale)[rows]) < 2 * total:
        return ""
    return (
        f"the flow {listing(scan.describe(rows), _MOST_NAMED)} is more than all the grid's nominal power. "
        "If it is in another unit, say so in the column `unit`"
    )


def _current_unit(scan: Measurements, is_in_doubt: Bools) -> str:
    is_in_ka = scan.readings.unit == list(UNITS["current"]).index("kA")
    is_current = _are_read(scan, "i_mag", "i_inj_mag", "dc_i") & is_in_ka & is_in_doubt
    rows = np.flatnonzero(is_current & (np.abs(scan.values) > _LARGEST_CURRENT_KA))
    if not len(rows):
        return ""
    return (
        f"the current {listing(scan.describe(rows), _MOST_NAMED)} reads {scan.values[rows[0]]:.4g} kA. "
        "If it is in A, say so in the column `unit`"
    )
