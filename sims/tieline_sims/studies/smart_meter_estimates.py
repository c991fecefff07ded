"""The second half of the smart-meter study: the states that are estimated from each way of filling in injections."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tieline.launcher.session import Areas, Session, TeamMaker, real_team
from tieline.report.plots import Curve, Plot
from tieline_core.arrays import Floats
from tieline_core.grid.tables import DC, Grid
from tieline_core.measurements.readings import Measurements
from tieline_core.methods.options import Options
from tieline_core.results.result import Result
from tieline_core.running.team import InProcessTeam
from tieline_sims.figures import OURS, Figure, Findings, Row
from tieline_sims.simulation import ANGLE, MAGNITUDE

LEARNED = "learned"
PSEUDO = "30% pseudo"
PSEUDO_10 = "10% pseudo"
HELD = "last hourly reading"
RIVALS = (PSEUDO_10, PSEUDO, HELD)
"""The names of the sets of scans that are compared: with learned injections, and with those of the rivals."""

SCREENED = "learned and screened"
"""With bad data: as `tieline estimate --injections` does it, where the model takes out what it finds to be wrong."""

_CWLS = "CWLS"
_DWLS = "DWLS"
_PLAIN = "plain WLS"
DRSE = "DRSE"
WLAV = "linear-wlav"
_WLAVS = (DRSE, WLAV)
"""The estimators: the paper's by their names there, and ours by its method."""

_PUBLISHED_MS = {"acdc33": (138, 81), "acdc106": (203, 116)}
"""The times of the paper's Table 2, of DWLS and of DRSE."""
_MOST_SIGMAS_LEFT = 3.0
"""A wrong reading has been withstood if its estimate is as near the truth as a good reading would be."""

_LARGEST_VOLTAGE_ERROR = "a scan's largest voltage error (pu)"
_LARGEST_ANGLE_ERROR = "largest angle error (degree)"
_NO_ESTIMATE = "scans without an estimate"
_EXCESS = "largest excess of the objective"


class Sample(NamedTuple):
    """A scan whose injections are filled in, with its truth."""

    scan: Measurements
    truth: Result
    wrong_rows: tuple[int, ...] = ()
    """Those of the scan's readings that are bad data."""


@dataclass(frozen=True)
class _Estimator:
    areas: Areas
    options: Options

    def estimate(self, grid: Grid, samples: list[Sample], make_team: TeamMaker = InProcessTeam) -> list[Result]:
        """Estimate the samples in turn, by default with all the areas in this process."""
        with Session(grid, self.areas, self.options, make_team) as session:
            return [session.estimate(sample.scan) for sample in samples]


ESTIMATORS = {
    _CWLS: _Estimator(1, Options(uncertainty=False)),
    _DWLS: _Estimator("grid", Options(coupling="tree", uncertainty=False)),
    _PLAIN: _Estimator(1, Options("wls", uncertainty=False)),
    DRSE: _Estimator("grid", Options("linear-wlav", variant="paper", uncertainty=False)),
    WLAV: _Estimator("grid", Options("linear-wlav", uncertainty=False)),
}


@dataclass(frozen=True)
class _StateErrors:
    """Absolute errors, with a row for each scan that has an estimate and a column for each bus."""

    angle: Floats
    magnitude: Floats
    profile: Floats
    """Of the voltage against the mean of its AC or DC grid, whose level the few voltmeters alone set."""


def with_bad_data(injections: str, case: str) -> str:
    """Return the name of the set of scans that has these injections and this case of bad data."""
    return f"{injections}, {case}"


def add_voltage_errors(findings: Findings, grid: Grid, sets: dict[str, list[Sample]]) -> None:
    """Estimate every set of clean scans, and add the errors. DWLS gives the answer of CWLS, and is left out."""
    table = findings.tables.setdefault(f"voltages, {grid.name}", [])
    magnitude_curves = []
    angle_curves = []
    for method in (_CWLS, *_WLAVS):
        rows = {}
        for name, samples in sets.items():
            errors = _state_errors(ESTIMATORS[method].estimate(grid, samples), samples)
            rows[name] = _error_columns(errors, grid, len(samples))
            table.append({"method": method, "readings": name} | rows[name])
            if name in (LEARNED, PSEUDO):
                magnitude_curves.append(Curve(f"{method}, {name}", grid.buses.id, errors.magnitude.mean(axis=0)))
                angle_curves.append(Curve(f"{method}, {name}", grid.buses.id, errors.angle.mean(axis=0)))
        title = f"{grid.name}, {method}"
        findings.figures += _gain_figures(title, rows)
        if method in _WLAVS:
            angle = rows[LEARNED][_LARGEST_ANGLE_ERROR]
            findings.figures.append(Figure(f"{title}: {_LARGEST_ANGLE_ERROR}", 0.4, angle, source="section IV-B"))
            findings.figures.append(
                Figure(f"{title}: {_NO_ESTIMATE}", 0, sum(row[_NO_ESTIMATE] for row in rows.values()))
            )
    for label, curves in (("voltage error (pu)", magnitude_curves), ("angle error (rad)", angle_curves)):
        findings.plots.append(Plot(f"Figs. 8 and 9: mean {label}, {grid.name}", "bus", label, curves))


def _state_errors(results: list[Result], samples: list[Sample]) -> _StateErrors:
    island = samples[0].truth.tables.network.part.nodes.island
    bus_count = len(island)
    differences = []
    for result, sample in zip(results, samples, strict=True):
        if result.has_tables:
            differences.append((result.tables.state - sample.truth.tables.state)[:bus_count])
    errors = np.reshape(differences, (-1, bus_count, 2))
    angle = errors[:, :, ANGLE]
    magnitude = errors[:, :, MAGNITUDE]
    island_averaging = (island[:, None] == island) / np.bincount(island)[island]
    level = magnitude @ island_averaging
    return _StateErrors(np.abs(angle), np.abs(magnitude), np.hypot(angle, magnitude - level))


def _error_columns(errors: _StateErrors, grid: Grid, scan_count: int) -> Row:
    is_dc = grid.buses.phase == DC
    return {
        "voltage error (pu)": np.hypot(errors.angle, errors.magnitude).mean(),
        "voltage profile error (pu)": errors.profile.mean(),
        "AC magnitude error (pu)": errors.magnitude[:, ~is_dc].mean(),
        "DC error (pu)": errors.magnitude[:, is_dc].mean(),
        "angle error (degree)": np.degrees(errors.angle[:, ~is_dc].mean()),
        _LARGEST_ANGLE_ERROR: np.degrees(errors.angle.max()),
        _LARGEST_VOLTAGE_ERROR: errors.magnitude.max(axis=1).mean(),
        _NO_ESTIMATE: scan_count - len(errors.angle),
    }


def _gain_figures(title: str, rows: dict[str, Row]) -> list[Figure]:
    """Return one estimator's errors with learned injections, over its errors with those of each rival."""
    figures = []
    for error in ("voltage error", "voltage profile error"):
        column = f"{error} (pu)"
        for rival in RIVALS:
            ratio = float(rows[LEARNED][column] / rows[rival][column])
            source = "Fig. 8" if error == "voltage error" and rival != HELD else OURS
            figures.append(Figure(f"{title}: {error}, learned over {rival}", 1, ratio, source=source))
    return figures


def add_bad_data(
    findings: Findings, grid: Grid, sets: dict[str, list[Sample]], cases: Iterable[str], fillings: tuple[str, ...]
) -> None:
    """Estimate the scans of section IV-C, whose wrong readings reach the estimator, and add how it withstands them.

    The few voltmeters set a scan's largest voltage error, whatever the flows read. So the paper's Figs. 10 and 11 are
    only tabulated, and the figure is the error that is left in the estimate of the wrong reading.
    `fillings` names the injections that each case is run with.
    """
    table = findings.tables.setdefault(f"bad data, {grid.name}", [])
    for case in cases:
        for injections in fillings:
            samples = sets[with_bad_data(injections, case)]
            left = {}
            for method in (WLAV,) if injections == SCREENED else (_PLAIN, _CWLS, *_WLAVS):
                results = ESTIMATORS[method].estimate(grid, samples)
                left[method] = float(np.mean([_sigmas_left(*both) for both in zip(results, samples, strict=True)]))
                labels: Row = {"case": case, "injections": injections, "method": method, "sigmas left": left[method]}
                table.append(labels | _error_columns(_state_errors(results, samples), grid, len(samples)))
            if injections == SCREENED:  # that tests the model and not the estimator, so it is no figure
                continue
            for method in _WLAVS:
                name = f"{method}, {injections}, {case}: error left in the wrong reading (sigmas)"
                findings.figures.append(Figure(name, _MOST_SIGMAS_LEFT, left[method], non_robust=left[_PLAIN]))


def _sigmas_left(result: Result, sample: Sample) -> float:
    """Return how far the estimate of the wrong reading is from its true value. Of two, the further counts."""
    if not result.has_tables:
        return np.nan
    rows = list(sample.wrong_rows)
    estimated, true = (one.columns("measurements")["estimate"][rows] for one in (result, sample.truth))
    return float(np.abs((estimated - true) / sample.truth.scan.sigmas[rows]).max())


def add_agreement(findings: Findings, grid: Grid, samples: list[Sample]) -> None:
    """Add how near the areas come to the optimum of one area, by the paper's Algorithm 1 and by our cuts."""
    table = findings.tables.setdefault(f"agreement, {grid.name}", [])
    for method in _WLAVS:
        table.append({"method": method} | _agreement_columns(grid, samples, ESTIMATORS[method].options))
        name = f"{grid.name}, {method}: objective across areas over that of one, less 1"
        findings.figures.append(Figure(name, 1e-3, table[-1][_EXCESS]))


def _agreement_columns(grid: Grid, samples: list[Sample], options: Options) -> Row:
    """Solve the same linear programs across the grid's areas and in one area, and compare the objectives."""
    across_areas = _Estimator("grid", options).estimate(grid, samples)
    in_one_area = _Estimator(1, options).estimate(grid, samples)
    excesses = []
    exchanges = []
    for distributed, central in zip(across_areas, in_one_area, strict=True):
        if distributed.has_tables:
            excesses.append(distributed.summary["objective"] / central.summary["objective"] - 1)
            exchanges.append(distributed.summary["exchanges"])
    return {
        _EXCESS: np.max(np.abs(excesses)) if excesses else np.nan,
        "exchanges": np.mean(exchanges) if exchanges else np.nan,
        "scans that did not agree": len(samples) - len(exchanges),
    }


def add_times(findings: Findings, grid: Grid, samples: list[Sample]) -> None:
    """Add the times of Table 2, with a process for each area. The first scan, which starts them, is left out."""
    of_dwls, of_drse = _PUBLISHED_MS[grid.name]
    times = {}
    for method, published in ((_DWLS, of_dwls), (DRSE, of_drse), (WLAV, of_drse)):
        results = ESTIMATORS[method].estimate(grid, samples, real_team)
        times[method] = 1000 * float(np.median([result.seconds for result in results[1:]]))
        findings.figures.append(
            Figure(f"Table 2, {grid.name}, {method}: ms", published, times[method], source="Table 2")
        )
    name = f"Table 2, {grid.name}: time of {_DWLS} over that of {DRSE}"
    findings.figures.append(Figure(name, round(of_dwls / of_drse, 2), times[_DWLS] / times[DRSE], "higher", "Table 2"))
