"""The test system of Kong, Yan, Guo, Xu and Fang (2018): `hybrid33` with the 124 meters of the paper's Table 1.

The table counts the meters of each kind, and has none on the converters. It does not say where they stand. In the
first placement each kind is evenly spaced, and in each further one its places are drawn by lot.
"""

from __future__ import annotations

from functools import cache
from itertools import count

import numpy as np

from tieline.launcher.session import Session
from tieline_core.arrays import Floats, Ints
from tieline_core.formats.bundled import load_grid
from tieline_core.measurements.meters import CODES, Meters
from tieline_core.measurements.readings import Measurements
from tieline_core.methods.options import Options
from tieline_core.model.power_flow import PowerFlow
from tieline_sims.metering import evenly_spread, meters_of
from tieline_sims.simulation import MeteredGrid

AC_BUSES = np.arange(33)
DC_BUSES = np.arange(33, 40)
_AC_LINES = np.arange(32)
_DC_LINES = np.arange(37, 44)
_DC_LOADS = DC_BUSES[[1, 3, 5, 6]]

_TABLE_1: dict[str, tuple[int, Ints]] = {
    "p_inj q_inj": (33, AC_BUSES),
    "p_flow q_flow": (7, _AC_LINES),
    "i_mag": (10, _AC_LINES),
    "vm": (12, AC_BUSES),
    "va": (6, AC_BUSES),
    "dc_p_inj": (4, _DC_LOADS),
    "dc_p_flow": (2, _DC_LINES),
    "dc_i": (3, _DC_LINES),
    "dc_vm": (7, DC_BUSES),
}
"""By kind of meter: how many there are, and the rows at which they can stand."""

_SIGMA = 0.001
_ANGLE_SIGMA = 0.0005
"""The meters' sigmas, in per unit and radians."""


def table_1_meters(random: np.random.Generator | None) -> Meters:
    """Return the paper's meters, at places drawn from `random`, or without it evenly spaced."""
    return meters_of(
        *(
            (types, evenly_spread(rows, number) if random is None else random.choice(rows, number, replace=False))
            for types, (number, rows) in _TABLE_1.items()
        )
    )


@cache
def placed_system(placement: int, seed: int) -> tuple[MeteredGrid, Floats]:
    """Return the feeder with one placement of the meters, and its true state.

    A draw that leaves a converter's Q unobservable even to least squares is drawn again. Nothing else is asked of it.
    """
    flow = PowerFlow(load_grid("hybrid33"))
    state = flow.solve()
    for draw in count():
        random = np.random.default_rng([seed, placement, draw]) if placement else None
        metered = MeteredGrid(flow, table_1_meters(random))
        with Session(flow.grid, 1, Options("wls", uncertainty=False)) as session:
            result = session.estimate(metered.scan(metered.true_values(state), _sigmas(metered.meters)))
        if random is None or not result.summary.get("unobservable_buses"):
            break
    return metered, state


def draw_scan(placement: int, seed: int, sample: int) -> Measurements:
    """Return the noisy readings of one sample."""
    metered, state = placed_system(placement, seed)
    sigmas = _sigmas(metered.meters)
    values = np.random.default_rng([seed, sample, placement]).normal(metered.true_values(state), sigmas)
    return metered.scan(values, sigmas)


def _sigmas(meters: Meters) -> Floats:
    return np.where(meters.type == CODES["va"], _ANGLE_SIGMA, _SIGMA)
