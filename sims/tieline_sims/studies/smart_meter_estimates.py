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
from tieline_sims.figures import Figure, Findings, Row
from tieline_sims.simulation import ANGLE, MAGNITUDE

LEARNED = "learned"
PSEUDO = "30% pseudo"
HELD = "last hourly reading"
RIVALS = (PSEUDO, HELD)
"""The names of the sets of scans that are compared: with learned injections, and with those of the two rivals."""

_CENTRALISED_WLS = "centralised WLS"
_DISTRIBUTED_WLS = "distributed WLS"
_WLAV = "linear WLAV"

_PUBLISHED_MS = {
    "acdc33": {_DISTRIBUTED_WLS: 138, _WLAV: 81},
    "acdc106": {_DISTRIBUTED_WLS: 203, _WLAV: 116},
}
"""The times of the paper's Table 2."""

_LARGEST_VOLTAGE_ERROR = "a scan's largest voltage error (pu)"
_LARGEST_ANGLE_ERROR = "largest angle error (degree)"
_NO_ESTIMATE = "scans without an estimate"
_EXCESS = "largest excess of the objective"


class Sample(NamedTuple):
    """A scan whose injections are filled in, with its truth."""

    scan: Measurements
    truth: Result


@dataclass(frozen=True)
class _Estimator:
    areas: Areas
    options: Options

    def estimate(self, grid: Grid, samples: list[Sample], make_team: TeamMaker = InProcessTeam) -> list[Result]:
        """Estimate the samples in turn, by default with all the areas in this process."""
        with Session(grid, self.areas, self.options, make_team) as session:
            return [session.estimate(sample.scan) for sample in samples]


_ESTIMATORS = {
    _CENTRALISED_WLS: _Estimator(1, Options(uncertainty=False)),
    _DISTRIBUTED_WLS: _Estimator("grid", Options(coupling="tree", uncertainty=False)),
    _WLAV: _Estimator("grid", Options("linear-wlav", uncertainty=False)),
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


def add_voltage_errors(findings: Findings, grid: Grid, sets: dict[str, list[Sample]], cases: Iterable[str]) -> None:
    """Estimate every set of scans with every estimator, and add the errors. `cases` names the bad data in the sets."""
    rows: dict[str, dict[str, Row]] = {}
    table = []
    magnitude_curves = []
    angle_curves = []
    for method, estimator in _ESTIMATORS.items():
        rows[method] = {}
        for name, samples in sets.items():
            errors = _state_errors(estimator.estimate(grid, samples), samples)
            rows[method][name] = _error_columns(errors, grid, len(samples))
            table.append({"method": method, "readings": name} | rows[method][name])
            # Distributed WLS gives the centralised answer, so its curves would hide those.
            if name in (LEARNED, PSEUDO) and method != _DISTRIBUTED_WLS:
                magnitude_curves.append(Curve(f"{method}, {name}", grid.buses.id, errors.magnitude.mean(axis=0)))
                angle_curves.append(Curve(f"{method}, {name}", grid.buses.id, errors.angle.mean(axis=0)))

    findings.tables[f"voltages, {grid.name}"] = table
    for method in (_CENTRALISED_WLS, _WLAV):
        findings.figures += _gain_figures(f"{grid.name}, {method}", rows[method])
    findings.figures += _wlav_figures(grid.name, rows[_WLAV], cases)
    for label, curves in (("voltage error (pu)", magnitude_curves), ("angle error (rad)", angle_curves)):
        findings.plots.append(Plot(f"Figs. 8 and 9: mean {label}, {grid.name}", "bus", label, curves))


def _state_errors(results: list[Result], samples: list[Sample]) -> _StateErrors:
    island = samples[0].truth.tables.network.part.nodes.island
    bus_count = len(island)
    differences = []
    for result, sample in zip(results, samples, strict=True):
        if result.status == "ok":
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
            figures.append(Figure(f"{title}: {error}, learned over {rival}", 1, ratio))
    return figures


def _wlav_figures(grid_name: str, rows: dict[str, Row], cases: Iterable[str]) -> list[Figure]:
    """Return linear WLAV's largest angle error, how much bad data moves it, and how often it fails."""
    clean = rows[LEARNED]
    figures = [Figure(f"{grid_name}, {_WLAV}: {_LARGEST_ANGLE_ERROR}", 0.4, clean[_LARGEST_ANGLE_ERROR])]
    for case in cases:
        spoilt = rows[with_bad_data(LEARNED, case)]
        ratio = float(spoilt[_LARGEST_VOLTAGE_ERROR] / clean[_LARGEST_VOLTAGE_ERROR])
        figures.append(Figure(f"{_WLAV}, {case}: largest voltage error over the clean one", 1.5, ratio))
    failures = sum(row[_NO_ESTIMATE] for row in rows.values())
    figures.append(Figure(f"{grid_name}, {_WLAV}: {_NO_ESTIMATE}", 0, failures))
    return figures


def add_agreement(findings: Findings, grid: Grid, samples: list[Sample]) -> None:
    """Add how near the areas come to the optimum of one area, by the default iteration and by the printed one."""
    default = _ESTIMATORS[_WLAV].options
    printed = default.changed(passes=1, agreement="printed")
    by_cuts: Row = {"agreement": "cuts"} | _agreement_columns(grid, samples, default)
    as_printed = {"agreement": "printed"} | _agreement_columns(grid, samples, printed)
    findings.tables[f"agreement, {grid.name}"] = [by_cuts, as_printed]
    name = f"{grid.name}: objective across areas over that of one, less 1"
    findings.figures.append(Figure(name, 1e-3, by_cuts[_EXCESS]))


def _agreement_columns(grid: Grid, samples: list[Sample], options: Options) -> Row:
    """Solve the same linear programs across the grid's areas and in one area, and compare the objectives."""
    across_areas = _Estimator("grid", options).estimate(grid, samples)
    in_one_area = _Estimator(1, options.changed(agreement="cuts")).estimate(grid, samples)
    excesses = []
    exchanges = []
    for distributed, central in zip(across_areas, in_one_area, strict=True):
        if distributed.has_tables:
            excesses.append(distributed.summary["objective"] / central.summary["objective"] - 1)
            exchanges.append(distributed.summary["exchanges"])
    return {
        _EXCESS: np.max(np.abs(excesses), initial=0),
        "exchanges": np.mean(exchanges) if exchanges else np.nan,
        "scans that did not agree": len(samples) - len(exchanges),
    }


def add_times(findings: Findings, grid: Grid, samples: list[Sample]) -> None:
    """Add the times of Table 2, with a process for each area. The first scan, which starts them, is left out."""
    for method, published in _PUBLISHED_MS[grid.name].items():
        results = _ESTIMATORS[method].estimate(grid, samples, real_team)
        milliseconds = 1000 * float(np.median([result.seconds for result in results[1:]]))
        findings.figures.append(Figure(f"Table 2, {grid.name}, {method}: ms", published, milliseconds))
