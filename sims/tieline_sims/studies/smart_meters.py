"""Huang, Zhao, Wei, Pau and Sun, section IV: thinly metered AC/DC feeders, with injections learned from history.

Smart meters report once an hour, so the three scans between their readings have too few meters to be observable. The
study fills in the missing injections in several ways, and so makes several sets of the same scans. This module makes
the sets and compares their injections with the truth. `smart_meter_estimates` compares the states estimated from them.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from tieline.report.plots import Curve, Plot
from tieline_core.arrays import Floats, Ints
from tieline_core.formats.bundled import load_grid
from tieline_core.grid.part import whole
from tieline_core.learning.history import tabulated
from tieline_core.learning.training import TrainedModels, learn
from tieline_core.measurements.alignment import aligned
from tieline_core.measurements.meters import CODES
from tieline_core.measurements.pseudo import filled_in
from tieline_core.measurements.readings import Measurements
from tieline_sims.figures import Figure, Findings
from tieline_sims.profiles import STEPS_PER_HOUR
from tieline_sims.smart_feeder import SmartFeeder
from tieline_sims.studies.settings import Settings
from tieline_sims.studies.smart_meter_estimates import (
    HELD,
    LEARNED,
    PSEUDO,
    PSEUDO_10,
    RIVALS,
    SCREENED,
    Sample,
    add_agreement,
    add_bad_data,
    add_times,
    add_voltage_errors,
    with_bad_data,
)

LINEAR = "linear regression"
ALONE = "learned, from SCADA alone"

_PSEUDO_SHARES = {PSEUDO_10: 0.1, PSEUDO: 0.3}
"""The sets whose injections are the true ones with noise, and the sigma of that noise as a share of each."""

_LEAST_SIGMA = 1e-6
"""In per unit. It keeps the sigma of a pseudo-measurement above 0 where nothing is injected."""

_CLEAN_SETS = (LEARNED, LINEAR, ALONE, HELD, *_PSEUDO_SHARES)

_AS_GOOD = 1.03
"""A linear regression with less than this many times the network's error is said to do as well."""

_AGREEMENT_SCANS = 30
_QUICK_AGREEMENT_SCANS = 3
_TIMED_SCANS = 60
"""Only the first scans are used for the areas' agreement and for the times, to keep the study short."""

_TABLE_1 = {
    "mean P error (pu)": 5.29e-4,
    "mean Q error (pu)": 2.31e-4,
    "largest P error (pu)": 0.0058,
    "largest Q error (pu)": 0.003,
}


@dataclass(frozen=True)
class _StudiedGrid:
    """A bundled grid, and how many hours of its test period are sampled."""

    name: str
    hours: int
    quick_hours: int
    placements: int
    """The paper names the metered lines of its 33 buses, and only counts those of its 106."""
    is_main: bool
    """Table 1 and the cases of bad data are for the main grid alone."""


_GRIDS = (
    _StudiedGrid("acdc33", hours=100, quick_hours=3, placements=1, is_main=True),
    _StudiedGrid("acdc106", hours=10, quick_hours=1, placements=3, is_main=False),
)


@dataclass(frozen=True)
class _BadData:
    """A case of bad data: `count` readings in a row, from a SCADA meter of this type on, are multiplied."""

    meter_type: str
    count: int
    factor: float


_CASES = {
    "a line's P doubled": _BadData("p_flow", count=1, factor=2),
    "a converter's P doubled": _BadData("vsc_p", count=1, factor=2),
    "a line's P and Q reversed": _BadData("p_flow", count=2, factor=-1),
}


def prepared(name: str, seed: int, quick: bool, placement: int = 0) -> tuple[SmartFeeder, TrainedModels]:
    """Simulate a bundled feeder's history, and return the feeder with the models that are learned from it."""
    feeder = SmartFeeder(load_grid(name), seed, simbench=not quick, placement=placement)
    power_flows = 500 if quick else 10_000
    example_scan, _ = feeder.scan(0)
    return feeder, learn(whole(feeder.grid), tabulated(feeder.history()), example_scan, power_flows, seed)


def _wrong_rows(feeder: SmartFeeder, case: str, turn: int) -> Ints:
    """Return the rows of a scan that a case of bad data falls on. The meters of its type take turns."""
    bad_data = _CASES[case]
    candidates = np.flatnonzero(feeder.scada.type == CODES[bad_data.meter_type])
    return candidates[turn % len(candidates)] + np.arange(bad_data.count)


def _spoilt(feeder: SmartFeeder, scan: Measurements, case: str, turn: int) -> Measurements:
    """Return the scan with one case of bad data."""
    values = scan.values.copy()
    values[_wrong_rows(feeder, case, turn)] *= _CASES[case].factor
    return scan.with_values(values)


def _filled_but_unscreened(models: TrainedModels, scan: Measurements) -> Measurements:
    """Fill in the injections, and keep from the estimator which inputs the model has found to be wrong.

    As in the paper, the model replaces those for its own use. The estimator gets them as they were read.
    """
    filled = models.network.fill_in(scan)
    return replace(filled, sigmas=np.append(scan.sigmas, filled.sigmas[len(scan) :]), learned=())


def _scan_sets(feeder: SmartFeeder, models: TrainedModels, hours: int, seed: int) -> dict[str, list[Sample]]:
    """Draw hours of the test period, and fill in, in every way, the three scans after each smart-meter reading.

    Returns the sets of scans by their names.
    """
    random = np.random.default_rng(seed)
    drawn_hours = np.sort(random.choice(feeder.test_scans // STEPS_PER_HOUR, hours, replace=False))
    sets: dict[str, list[Sample]] = {}
    for hour in drawn_hours.tolist():
        on_the_hour, _ = feeder.scan(hour * STEPS_PER_HOUR)
        # Each model notes how far it is from the smart meters, and carries that over to the scans that follow.
        models.network.fill_in(on_the_hour)
        models.linear.fill_in(on_the_hour)
        for quarter in range(1, STEPS_PER_HOUR):
            scan, truth = feeder.scan(hour * STEPS_PER_HOUR + quarter)
            versions = _predicted_versions(models, scan, on_the_hour)
            true_injections = truth.tables.injected(feeder.smart)
            for name, share in _PSEUDO_SHARES.items():
                sigmas = np.maximum(share * np.abs(true_injections), _LEAST_SIGMA)
                versions[name] = filled_in(scan, feeder.smart, random.normal(true_injections, sigmas), sigmas)
            for name, version in versions.items():
                sets.setdefault(name, []).append(Sample(version, truth))
            for case in _CASES:
                turn = len(sets[LEARNED])
                spoilt = {
                    LEARNED: _filled_but_unscreened(models, _spoilt(feeder, scan, case, turn)),
                    SCREENED: models.network.fill_in(_spoilt(feeder, scan, case, turn)),
                    PSEUDO: _spoilt(feeder, versions[PSEUDO], case, turn),
                }
                for name, version in spoilt.items():
                    sample = Sample(version, truth, tuple(_wrong_rows(feeder, case, turn)))
                    sets.setdefault(with_bad_data(name, case), []).append(sample)
    return sets


def _predicted_versions(
    models: TrainedModels, scan: Measurements, on_the_hour: Measurements
) -> dict[str, Measurements]:
    """Fill in one scan's injections in each of the ways that do not know the truth."""
    from_scada_alone = models.network.expect(scan)
    _, with_held_readings = aligned(on_the_hour.followed_by(scan))
    return {
        LEARNED: models.network.fill_in(scan),
        LINEAR: models.linear.fill_in(scan),
        ALONE: filled_in(scan, from_scada_alone.meters, from_scada_alone.values, from_scada_alone.sigmas),
        HELD: with_held_readings,
    }


def _injection_errors(feeder: SmartFeeder, samples: list[Sample]) -> Floats:
    """Return the absolute errors of the filled-in injections in per unit, by sample and smart meter."""
    errors = []
    for scan, truth, *_ in samples:
        places = scan.readings.places()
        order = np.argsort(places)
        rows = order[np.searchsorted(places[order], feeder.smart.places())]
        injections = (scan.values * scan.readings.scale)[rows]
        errors.append(np.abs(injections - truth.tables.injected(feeder.smart)))
    return np.array(errors)


def _add_injection_errors(
    findings: Findings, feeder: SmartFeeder, sets: dict[str, list[Sample]], is_main: bool
) -> None:
    """Add how far the injections of each clean set are from the truth."""
    grid_name = feeder.grid.name
    is_active = feeder.smart.type != CODES["q_inj"]
    errors = {name: _injection_errors(feeder, sets[name]) for name in _CLEAN_SETS}
    rows = {}
    for name in _CLEAN_SETS:
        active = errors[name][:, is_active]
        reactive = errors[name][:, ~is_active]
        rows[name] = {
            "mean P error (pu)": float(active.mean()),
            "mean Q error (pu)": float(reactive.mean()),
            "largest P error (pu)": float(active.max()),
            "largest Q error (pu)": float(reactive.max()),
        }
    findings.tables[f"injections, {grid_name}"] = [{"injections": name, **row} for name, row in rows.items()]

    if is_main:
        for column, published in _TABLE_1.items():
            findings.figures.append(Figure(f"Table 1: {column}", published, rows[LEARNED][column], source="Table 1"))
    for rival in RIVALS:
        ratio = errors[LEARNED].mean() / errors[rival].mean()
        findings.figures.append(Figure(f"{grid_name}: injection error, learned over {rival}", 1, ratio))

    ratio = errors[LINEAR].mean() / errors[LEARNED].mean()
    ending = ", so it does as well; `tieline learn --linear` keeps it." if ratio < _AS_GOOD else "."
    findings.notes.append(f"{grid_name}: a linear regression has {ratio:.2f} times the network's error{ending}")

    buses = feeder.grid.buses.id[feeder.smart.element[is_active]]
    curves = [Curve(name, buses, errors[name][:, is_active].mean(axis=0)) for name in (LEARNED, LINEAR, HELD, PSEUDO)]
    findings.plots.append(Plot(f"Fig. 7: mean error of P, {grid_name}", "bus", "pu", curves))


def _study_one_grid(studied: _StudiedGrid, placement: int, quick: bool, seed: int) -> Findings:
    """Learn and test on one grid with one placement of its meters. This is one job of the study."""
    feeder, models = prepared(studied.name, seed, quick, placement)
    sets = _scan_sets(feeder, models, studied.quick_hours if quick else studied.hours, seed)
    findings = Findings(studied.name)
    _add_injection_errors(findings, feeder, sets, studied.is_main)
    add_voltage_errors(findings, feeder.grid, {name: sets[name] for name in (LEARNED, *RIVALS)})
    if studied.is_main:
        add_bad_data(findings, feeder.grid, sets, _CASES, (LEARNED,) if quick else (LEARNED, PSEUDO, SCREENED))
    add_agreement(findings, feeder.grid, sets[LEARNED][: _QUICK_AGREEMENT_SCANS if quick else _AGREEMENT_SCANS])
    if studied.is_main or not quick:  # starting the processes takes longer than all the estimates
        add_times(findings, feeder.grid, sets[LEARNED][:_TIMED_SCANS])
    return findings


def study(settings: Settings) -> Findings:
    """Run the study on both grids, and return our figures beside those of the paper's Tables 1 and 2."""
    if settings.quick:
        profiles = "synthetic: 60 days to learn, and 30"
    else:
        profiles = "SimBench's: January to August to learn, and the rest"
    notes = [
        f"The load profiles are {profiles} to test. Errors are over the scans between smart-meter readings, in per "
        "unit of 10 MVA. DRSE is the paper's scheme, and `linear-wlav` ours. CWLS and DWLS test normalised residuals, "
        "and plain WLS, which is the non-robust run, does not. Table 2 is timed with a process for each area."
    ]
    findings = Findings("Injections learned from smart meters (Huang et al.)", notes)
    jobs = [
        (studied, placement, settings.quick, settings.seed)
        for studied in _GRIDS
        for placement in range(1 if settings.quick else studied.placements)
    ]
    answers = settings.run(_study_one_grid, jobs)
    for studied in _GRIDS:
        findings.include(Findings.of_placements([answer for answer in answers if answer.title == studied.name]))
    return findings
