"""Each paper's scheme beside ours, on the paper's own system and with the meters of its study."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from tieline.launcher.session import Areas
from tieline_core.arrays import Floats
from tieline_core.formats.bundled import load_grid
from tieline_core.measurements.readings import Measurements
from tieline_core.methods.options import Options
from tieline_core.results.result import Result
from tieline_sims.bench import Step
from tieline_sims.bench.counted_scans import SCANS_NEEDED, add_scans, count_scans
from tieline_sims.figures import Findings, Row
from tieline_sims.profiles import STEPS_PER_HOUR
from tieline_sims.simulation import ANGLE, MAGNITUDE, voltage_phasors
from tieline_sims.smart_feeder import SmartFeeder
from tieline_sims.studies import feeder_metering, lcc_hvdc, tracking_series, vsc_metering
from tieline_sims.studies.tracking_grids import SYSTEMS

_LONGEST_SCAN_SECONDS = 45.0
_LONGEST_QUICK_SCAN_SECONDS = 1.0
"""A scan that its delay would make longer is not timed."""

_Samples = list[tuple[Measurements, Floats]]
"""Scans, each with its true state."""

_paper = partial(Options, variant="paper", uncertainty=False)
_ours = partial(Options, uncertainty=False)


@dataclass(frozen=True)
class Comparison:
    """One paper's system, and the schemes that estimate it."""

    paper: str
    make_samples: Callable[[], _Samples]
    areas: Areas
    schemes: dict[str, Options]
    """By name, which for a paper's scheme is the one that it has there."""


def _kong() -> _Samples:
    _, state = vsc_metering.placed_system(0, 0)
    return [(vsc_metering.draw_scan(0, 0, number), state) for number in range(SCANS_NEEDED)]


def _sun() -> _Samples:
    _, samples = tracking_series.simulate("case118", 0, SCANS_NEEDED)
    return [(sample.scan, sample.true_state) for sample in samples]


def _liu() -> _Samples:
    system = feeder_metering.system(feeder_metering.LOW_REDUNDANCY, 0)
    return [(system.scan(0, number), system.state) for number in range(SCANS_NEEDED)]


def _huang() -> _Samples:
    """The scans on the hour, which have the smart meters' readings and so need no learned model."""
    feeder = SmartFeeder(load_grid("acdc33"))
    scans = [feeder.scan(hour * STEPS_PER_HOUR) for hour in range(SCANS_NEEDED)]
    return [(scan, truth.tables.state) for scan, truth in scans]


COMPARISONS = (
    Comparison(
        "Zhang",
        partial(lcc_hvdc.samples_with_bad_data, SCANS_NEEDED),
        "grid",
        {
            "DSE": _paper("bilinear"),
            "RDSE": _paper("exponential"),
            "exponential": _ours("exponential"),
            "robust": _ours(),
        },
    ),
    Comparison(
        "Kong",
        _kong,
        "grid",
        {
            "ADMM": _paper("bilinear", "admm"),
            "Lagrangian relaxation": _paper("lagrangian"),
            "bilinear, admm": _ours("bilinear", "admm"),
            "bilinear, tree": _ours("bilinear", "tree"),
        },
    ),
    Comparison(
        "Sun",
        _sun,
        SYSTEMS["case118"].division,
        {
            "DSE1": _paper("track", sweeps=1, zero_injection="none"),
            "DSE2": _paper("track", zero_injection="none"),
            "track": _ours("track", "tree", zero_injection="none"),
        },
    ),
    # The paper has one area, and so no traffic but that of the raw readings.
    Comparison("Liu", _liu, 2, {"WLAV-SOCP": _paper("socp"), "WLAV-GN": _paper("irls-wlav"), "socp": _ours("socp")}),
    Comparison(
        "Huang",
        _huang,
        "grid",
        {"DRSE": _paper("linear-wlav"), "linear-wlav": _ours("linear-wlav"), "robust, tree": _ours(coupling="tree")},
    ),
)


def paper_steps(quick: bool) -> list[Step]:
    """Return a step for each scheme of each paper."""
    longest = _LONGEST_QUICK_SCAN_SECONDS if quick else _LONGEST_SCAN_SECONDS
    steps: list[Step] = []
    for comparison in COMPARISONS:
        make_samples = cache(comparison.make_samples)
        steps += [partial(_add_scheme, comparison, scheme, make_samples, longest) for scheme in comparison.schemes]
    return steps


def _add_scheme(
    comparison: Comparison, scheme: str, make_samples: Callable[[], _Samples], longest: float, findings: Findings
) -> None:
    options = comparison.schemes[scheme]
    samples = make_samples()
    scans = [scan for scan, _ in samples]
    counted = count_scans(scans[0].grid, comparison.areas, options, scans, longest)
    labels: Row = {"paper": comparison.paper, "case": scans[0].grid.name, "scheme": scheme}
    labels |= {"method": options.method, "variant": options.settings.variant, "coupling": options.coupling}
    labels["areas"] = len(counted.next.summary["areas"])
    first, following = add_scans(findings, ("papers", "paper stages", "paper links"), labels, counted)
    for row, result in ((first, counted.results[0]), (following, counted.next)):
        (number,) = (number for number, one in counted.results.items() if one is result)
        row["error_pu"] = _mean_error(result, samples[number][1])


def _mean_error(result: Result, true_state: Floats) -> float:
    """Return the mean distance of the AC buses' complex voltages from the true ones, or NaN without an estimate."""
    if not result.has_tables:
        return np.nan
    true = true_state[: len(result.vm)]
    return float(np.abs(voltage_phasors(result) - true[:, MAGNITUDE] * np.exp(1j * true[:, ANGLE])).mean())
