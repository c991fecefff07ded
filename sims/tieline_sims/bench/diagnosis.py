"""How often a fault of the model is named, and how often a wrong voltage is marked `ok`.

`faulty_models` draws the trials. Each is estimated with the defaults in one area and in four, and again on the right
model. The four areas take turns in one process, which gives the same answers as separate processes.
"""

from __future__ import annotations

import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import cache
from itertools import product
from statistics import fmean, median
from typing import NamedTuple

import numpy as np

from tieline.api import Estimator
from tieline.launcher.session import Session
from tieline_core.arrays import wrap_angle
from tieline_core.compiled import compile_from_now_on
from tieline_core.grid.tables import Grid
from tieline_core.measurements.readings import Measurements
from tieline_core.methods.options import Options
from tieline_core.results.result import Result
from tieline_core.running.team import InProcessTeam
from tieline_sims.bench import Progress, peers
from tieline_sims.bench.cases import load_case, machine, moving_scans
from tieline_sims.bench.faulty_models import KINDS, METERINGS, FaultyScan, FaultyScans
from tieline_sims.figures import Figure, Findings, Row
from tieline_sims.simulation import voltage_phasors

GRIDS = ("case118", "case300", "case1354pegase")
AREA_COUNTS = (1, 4)
_STATUS_KINDS = ("open, given as closed", "closed, given as open")
_FAR_SIGMAS = 6
_FAR_PU = 0.01
"""The second is for the comparison with pandapower, which has no error bars."""
_LEAST_SIGMA = 1e-8
"""A reference's angle has no sigma, and is exact."""
_PANDAPOWER_GRID = "case118"
_PANDAPOWER_TRIALS = 20
"""Its removal of bad data is dense, and takes seconds for each trial there and minutes on the other grids."""
_TIMED_SCANS = 200


class Trial(NamedTuple):
    """One scan to draw."""

    case: str
    metering: str
    kind: str
    seed: int


class Verdict(NamedTuple):
    """What one estimate made of a trial. The mean of each field over many trials is its rate."""

    corrected: bool
    named: bool
    """The faulty branch is `corrected`, or it is that or `possible`."""
    misnamed: bool
    """Something else is `corrected`."""
    suspect: bool
    """The run is not `ok`."""
    far: bool
    """A bus that is marked `ok` is more than six of its sigmas from the truth."""
    far_in_loop: bool
    """The same, and the faulty branch lies in a loop. On a radial one, no reading need show the fault."""
    over_a_percent: bool
    """A bus that is marked `ok` is more than 0.01 pu from the truth."""
    error_over_right_model: float
    as_in_one_area: bool = True


def diagnosis(quick: bool, case: str | None = None, progress: Progress = iter) -> Findings:
    """Run 100 trials of each kind on each of `GRIDS` or on the one `case`, or 3 on the first if `quick`."""
    cases = [case] if case else GRIDS[:1] if quick else GRIDS
    count = 3 if quick else 100
    groups = list(product(cases, METERINGS, KINDS))
    findings = Findings("Diagnosis", [f"{count} trials of each kind, on {machine()}. Rates are shares of the trials."])
    rows: list[Row] = []
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        pending = [(group, pool.map(judge, [Trial(*group, seed) for seed in range(count)])) for group in groups]
        for group, verdicts in progress(pending):
            for areas, column in zip(AREA_COUNTS, zip(*verdicts, strict=True), strict=True):
                rows.append(
                    dict(zip(("grid", "metering", "kind"), group, strict=True)) | {"areas": areas} | _rates(column)
                )
        if _PANDAPOWER_GRID in cases:
            findings.tables["pandapower"] = _beside_pandapower(pool, 1 if quick else _PANDAPOWER_TRIALS)
    findings.tables["rates"] = rows
    for name in cases:
        findings.figures += _figures(name, [row for row in rows if row["grid"] == name])
    findings.figures += _cost_figures(cases[-1], 10 if quick else _TIMED_SCANS)
    return findings


@cache
def _scans_of(case: str) -> FaultyScans:
    compile_from_now_on()
    return FaultyScans.of(load_case(case))


def judge(trial: Trial) -> list[Verdict]:
    """Return the trial's verdict for each of `AREA_COUNTS`."""
    faulty = _scans_of(trial.case).draw(trial.kind, trial.metering, trial.seed)
    results = [_estimate(faulty.given, faulty.scan, areas) for areas in AREA_COUNTS]
    right = results[0] if faulty.branch is None else _estimate(faulty.real, replace(faulty.scan, grid=faulty.real), 1)
    return [_verdict(faulty, one, right)._replace(as_in_one_area=_said(one) == _said(results[0])) for one in results]


def _estimate(grid: Grid, scan: Measurements, areas: int) -> Result:
    with Session(grid, areas, Options(), InProcessTeam) as session:
        return session.estimate(scan)


def _said(result: Result) -> object:
    """Return all of a result's diagnosis that must not depend on the areas."""
    summary = result.summary
    errors = sorted(
        (error["kind"], str(error["element"]), error["action"]) for error in summary.get("model_errors", [])
    )
    return (errors, [summary.get(key) for key in ("status", "rejected", "ambiguous", "suspect_buses")])


def _verdict(faulty: FaultyScan, result: Result, right: Result) -> Verdict:
    if result.error:
        return Verdict(False, False, False, True, False, False, False, np.nan)
    errors = result.summary["model_errors"]
    on_branch = [error for error in errors if error["element"] == faulty.branch and error["kind"] != "shunt"]
    buses = result.columns("buses")
    is_ok = buses["status"] == "ok"
    angle_errors = np.degrees(wrap_angle(np.radians(result.va) - np.angle(faulty.voltages)))
    in_sigmas = np.maximum(
        np.abs(result.vm - np.abs(faulty.voltages)) / buses["vm_sigma_pu"],
        np.abs(angle_errors) / np.maximum(buses["va_sigma_degree"], _LEAST_SIGMA),
    )
    far = bool((in_sigmas[is_ok] > _FAR_SIGMAS).any())
    distances, on_right_model = (np.abs(voltage_phasors(one) - faulty.voltages) for one in (result, right))
    corrected = any(error["action"] == "corrected" for error in on_branch)
    return Verdict(
        corrected=corrected,
        named=bool(on_branch),
        misnamed=any(error["action"] == "corrected" and error not in on_branch for error in errors),
        suspect=result.status != "ok",
        far=far,
        far_in_loop=far and not faulty.is_radial,
        over_a_percent=bool((distances[is_ok] > _FAR_PU).any()),
        error_over_right_model=float(np.nanmean(distances) / np.nanmean(on_right_model)) if corrected else np.nan,
    )


def _rates(verdicts: tuple[Verdict, ...]) -> Row:
    rates = {}
    for name, column in zip(Verdict._fields, zip(*verdicts, strict=True), strict=True):
        known = [value for value in column if not np.isnan(value)]
        rates[name] = fmean(known) if known else np.nan
    return rates


def _figures(case: str, rows: list[Row]) -> list[Figure]:
    """Each rate is that of the worse metering and count of areas."""

    def rates(name: str, *kinds: str) -> list[float]:
        groups = product(METERINGS, AREA_COUNTS)
        chosen = [row for row in rows if row["kind"] in (kinds or KINDS)]
        return [fmean(row[name] for row in chosen if (row["metering"], row["areas"]) == group) for group in groups]

    def alarms(kind: str) -> float:
        return float(np.add(rates("misnamed", kind), rates("suspect", kind)).max())

    error_ratio = max(rates("error_over_right_model", *_STATUS_KINDS))
    return [
        Figure(f"{case}: wrong statuses corrected", 0.95, min(rates("corrected", *_STATUS_KINDS)), "higher"),
        Figure(f"{case}: their error over that of the right model", 1.01, error_ratio),
        Figure(
            f"{case}: wrong statuses for which something else is corrected",
            0.01,
            max(rates("misnamed", *_STATUS_KINDS)),
        ),
        Figure(f"{case}: wrong ratios named", 0.85, min(rates("named", "ratio")), "higher"),
        Figure(f"{case}: all trials with an ok bus 6 sigmas off", 0.01, max(rates("far"))),
        Figure(f"{case}: those of them whose fault lies in a loop", 0.01, max(rates("far_in_loop"))),
        Figure(f"{case}: clean scans with a correction or a suspect", 0.01, alarms("none")),
        Figure(f"{case}: scans with one gross error and a correction or a suspect", 0.02, alarms("gross error")),
        Figure(f"{case}: trials with the same verdict in 4 areas", 1, min(rates("as_in_one_area")), "higher"),
    ]


def _cost_figures(case: str, count: int) -> list[Figure]:
    """Time the same clean scans with the diagnosis and without it, in turns."""
    grid = load_case(case)
    first, *scans = moving_scans(grid, count + 1)
    seconds: dict[str, list[float]] = {"correct": [], "ignore": []}
    with Estimator(grid, first) as default, Estimator(grid, first, model_errors="ignore") as plain:
        for scan in (first, *scans):
            for name, estimator in zip(seconds, (default, plain), strict=True):
                began = time.perf_counter()
                estimator.estimate(first.with_values(scan.values))
                seconds[name].append(time.perf_counter() - began)
    ours, without = (times[1:] for times in seconds.values())
    return [
        Figure(f"{case}: a clean scan's median time over that without diagnosis", 1.1, median(ours) / median(without)),
        Figure(f"{case}: the same for the mean", 1.1, fmean(ours) / fmean(without)),
    ]


def _beside_pandapower(pool: ProcessPoolExecutor, count: int) -> list[Row]:
    rows = []
    for kind in KINDS:
        trials = [Trial(_PANDAPOWER_GRID, METERINGS[0], kind, seed) for seed in range(count)]
        for tool, column in zip(
            ("tieline", "pandapower"), zip(*pool.map(_both_tools, trials), strict=True), strict=True
        ):
            named, failed, wrong = np.mean(column, axis=0).tolist()
            rows.append({"kind": kind, "tool": tool, "named": named, "not ok": failed, "ok but 0.01 pu off": wrong})
    return rows


def _both_tools(trial: Trial) -> list[tuple[bool, bool, bool]]:
    """For Tieline and for pandapower: whether it names the branch, fails, and succeeds with a wrong answer."""
    faulty = _scans_of(trial.case).draw(trial.kind, trial.metering, trial.seed)
    result = _estimate(faulty.given, faulty.scan, 1)
    ours = _verdict(faulty, result, result)
    answer = peers.Pandapower(faulty.given, faulty.scan).without_bad_data()
    truth = peers.phasors(faulty.real, (np.abs(faulty.voltages), np.angle(faulty.voltages, deg=True)))
    is_wrong = answer is not None and bool(np.abs(peers.phasors(faulty.given, answer) - truth).max() > _FAR_PU)
    return [(ours.named, ours.suspect, ours.over_a_percent), (False, answer is None, is_wrong)]
