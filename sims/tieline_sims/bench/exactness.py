"""How close a running estimator stays to exact work, although it reuses what earlier scans have shown."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from tieline.launcher.session import Session, TeamMaker, real_team
from tieline_core.arrays import Bools, Floats
from tieline_core.grid.tables import Grid
from tieline_core.measurements.readings import Measurements
from tieline_core.methods.options import Options
from tieline_core.results.result import Result
from tieline_sims.bench.cases import field_scans, load_case
from tieline_sims.bench.timing import kept_readings
from tieline_sims.figures import Figure
from tieline_sims.simulation import Simulation, voltage_phasors

_SCANS = 24
_EXACT = Options("wls", tolerance=1e-11, model_errors="ignore")
_LEAST_NORMALISED = 0.5
"""A smaller normalised residual's error counts as a share of this. It comes from the tolerance, and tests nothing."""
_SCANS_TO_RETURN = 2


class Exactness(NamedTuple):
    """The worst of a series of field scans, and then of clean ones."""

    distance: float
    """In per unit, from the optimum for the readings that were kept."""
    error_over_fresh: float
    """The mean distance from the truth, over that of a new estimator for each scan."""
    error_bars: float
    normalised_residuals: float
    """As shares of the exact ones. A scan whose error bars are widened over a tie has no exact ones."""
    still_rejected: int
    """The meters that were mended, and are not back after two scans."""


def with_only(scan: Measurements, kept: Bools) -> Measurements:
    """Return the scan with all other readings missing."""
    return scan.with_values(np.where(kept, scan.values, np.nan))


def exactness(grid: Grid, areas: int, options: Options, count: int, make_team: TeamMaker = real_team) -> Exactness:
    """Estimate so many scans in a row. The first half are field scans, and then all meters are mended."""
    clean, truths = zip(*Simulation(scans=count).run(grid), strict=True)
    mended_at = count // 2
    scans = [*field_scans(list(clean[:mended_at])), *clean[mended_at:]]
    with Session(grid, areas, options, make_team) as session:
        results = [session.estimate(scan) for scan in scans]
    with Session(grid, 1, _EXACT) as session:
        optima = [session.estimate(with_only(one.scan, kept_readings(one))) for one in results]
    pairs = list(zip(results, optima, strict=True))
    fresh = [_fresh(grid, scan) for scan in scans[:mended_at]]
    errors = [np.mean(list(map(_distances, estimates, truths))) for estimates in (results[:mended_at], fresh)]
    without_ties = [pair for pair in pairs if not (pair[0].summary["ambiguous"] or pair[0].summary["model_errors"])]
    was_rejected = set(results[mended_at - 1].summary["rejected"])
    return Exactness(
        distance=max(_distances(*pair).max() for pair in pairs),
        error_over_fresh=float(errors[0] / errors[1]),
        error_bars=max(_error_of_bars(*pair) for pair in without_ties),
        normalised_residuals=max(_error_of_normalised(*pair) for pair in pairs),
        still_rejected=len(was_rejected.intersection(results[mended_at + _SCANS_TO_RETURN - 1].summary["rejected"])),
    )


def exactness_figures(case: str, areas: int) -> list[Figure]:
    """Return the figures of `exactness` for the defaults."""
    found = exactness(load_case(case), areas, Options(), _SCANS)
    name = f"field scans and then clean ones, {case}, {areas} areas"
    return [
        Figure(f"{name}: distance (pu)", 1e-6, found.distance),
        Figure(f"{name}: error over that of fresh runs", 1.05, found.error_over_fresh),
        Figure(f"{name}: largest relative error of an error bar", 0.02, found.error_bars),
        Figure(f"{name}: largest relative error of a normalised residual", 0.02, found.normalised_residuals),
        Figure(f"{name}: mended meters that are not back in two scans", 0, found.still_rejected),
    ]


def _fresh(grid: Grid, scan: Measurements) -> Result:
    with Session(grid, 1, Options()) as session:
        return session.estimate(scan)


def _distances(one: Result, other: Result) -> Floats:
    return np.nan_to_num(np.abs(voltage_phasors(one) - voltage_phasors(other)))


def _error_of_bars(result: Result, exact: Result) -> float:
    ours, right = (
        np.append(one.columns("buses")["vm_sigma_pu"], one.columns("buses")["va_sigma_degree"])
        for one in (result, exact)
    )
    return np.abs(ours[right > 0] / right[right > 0] - 1).max()


def _error_of_normalised(result: Result, exact: Result) -> float:
    ours, right = (one.columns("measurements")["normalized_residual"] for one in (result, exact))
    return np.nanmax(np.abs(ours - right) / np.maximum(np.abs(right), _LEAST_NORMALISED))
