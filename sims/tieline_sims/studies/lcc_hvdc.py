"""Zhang, Qi and Wang (2023), section VII: three IEEE 118 grids with AC and LCC ties.

The study asks two things. On clean readings, does the distributed estimate equal the integrated one, which has the
whole grid in one area? And with bad readings, how much better are the robust estimators than the plain bilinear one?
The paper's own are DSE and RDSE, which are `bilinear` and `exponential` in the variant `paper`. Its index C1 is the
mean error of the voltage magnitudes, and C2 the percentage of the AC readings estimated to within three sigmas.

The paper does not list its meters. Each bus has V, P and Q here, and each tie line P and Q at both ends. The other
branches have them at both ends in the first placement, and at one end, drawn by lot, in each further one.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from operator import attrgetter

import numpy as np

from tieline.launcher.session import Areas, Session
from tieline.report.plots import Curve, Plot
from tieline_core.arrays import Bools, Complexes, Floats
from tieline_core.formats.bundled import load_grid
from tieline_core.measurements.readings import Measurements
from tieline_core.methods.options import Options
from tieline_core.model.power_flow import PowerFlow
from tieline_core.results.result import Result
from tieline_sims.figures import Better, Figure, Findings, Row
from tieline_sims.metering import (
    FROM_END,
    INVERTER,
    RECTIFIER,
    TO_END,
    control_orders,
    device_meters,
    meters_of,
    rows_of_meter,
)
from tieline_sims.simulation import BAD_SIGMAS, MAGNITUDE, MeteredGrid, voltage_phasors
from tieline_sims.studies.settings import Settings

SIGMA = 0.001
"""The sigma of every meter, in per unit. A control order has a tenth of it, and no noise."""

_BAD_SHARE = 0.03
"""The share of the AC readings that are bad, in every condition but the clean one."""

_CLEAN = "clean"
_BAD = "bad"
"""Conditions of a sample. The keys of `_NAMED_ERRORS` are conditions too."""

_PLAIN = "DSE"
_ROBUST = ("RDSE", "exponential", "robust")
ESTIMATORS = {
    _PLAIN: Options("bilinear", variant="paper", uncertainty=False),
    "RDSE": Options("exponential", variant="paper", uncertainty=False),
    "exponential": Options("exponential", uncertainty=False),
    "robust": Options(uncertainty=False),
}
"""The paper's by their names there, and ours by their methods."""

_TABLE_1 = {
    "vm_dc_pu": ("DC voltage (pu)", 4.3104e-7),
    "tap": ("transformer ratio", 9.154e-8),
    "power_factor_angle_degree": ("power factor angle (degree)", 8.0329e-5),
    "i_dc_pu": ("DC current (pu)", 6.323e-9),
    "angle_degree": ("control angle (degree)", 9.9853e-5),
}
"""By column of the converters' table: its name, and the paper's difference between distributed and integrated."""


@dataclass(frozen=True)
class _NamedError:
    """A gross error that the paper puts on one particular reading."""

    reading: str
    meter_type: str
    element: int
    side: int
    error_pu: float
    published: float
    """How much of it is left in the paper's estimate."""

    def row(self) -> int:
        """Return the row of the reading in a scan."""
        meters = _test_system().metered.meters
        return int(rows_of_meter(meters, self.meter_type, self.element, self.side)[0])


_NAMED_ERRORS = {
    "Table 2": (
        _NamedError("P into the link at bus 330", "lcc_p", 0, INVERTER, 0.4, 0.001005),
        _NamedError("Q into the link at bus 150", "lcc_q", 1, INVERTER, 0.2, 0.002625),
    ),
    "Table 3": (
        _NamedError("P injected at bus 26", "p_inj", 25, 0, -6.2816, 0.0005),
        _NamedError("P injected at bus 85", "p_inj", 84, 0, -0.202, 0.0006),
        _NamedError("P on the tie 23-143", "p_flow", 558, FROM_END, -1.0, 0.0003),
        _NamedError("P into the link at bus 26", "lcc_p", 1, RECTIFIER, 0.3, 0.0008),
    ),
}


@dataclass(frozen=True)
class _TestSystem:
    """The grid with its meters: first those on the AC side, then those on the links, and last the control orders."""

    metered: MeteredGrid
    state: Floats
    true_values: Floats
    ac_count: int
    is_measured: Bools
    """False for the control orders."""


@dataclass(frozen=True)
class _Sample:
    condition: str
    number: int
    placement: int = 0


@dataclass(frozen=True)
class _Estimate:
    """What is kept of the estimate of one sample. Where there is none, its numbers are NaN."""

    c1: float
    c2: float
    largest_error: float
    """Of a voltage magnitude, in per unit."""
    reading_errors: Floats
    """How far each reading's estimate is from its true value, in per unit."""
    seconds: float
    is_doubted: bool
    voltages: Complexes
    converters: dict[str, Floats]
    stages: list[Row]
    """The traffic of each stage."""


_Runs = dict[str, list[list[_Estimate]]]
"""By estimator, placement and sample."""


@cache
def _test_system() -> _TestSystem:
    flow = PowerFlow(load_grid("three118"))
    buses = np.arange(len(flow.grid.buses))
    lines = np.arange(len(flow.grid.branches))
    ac = meters_of(("vm p_inj q_inj", buses), ("p_flow q_flow", lines, FROM_END), ("p_flow q_flow", lines, TO_END))
    measured = ac.followed_by(device_meters(flow.network))
    metered = MeteredGrid(flow, measured.followed_by(control_orders(flow.network)))
    state = flow.solve()
    is_measured = np.arange(len(metered.meters)) < len(measured)
    return _TestSystem(metered, state, metered.true_values(state), len(ac), is_measured)


def _placed(placement: int, seed: int) -> Bools:
    """Return which of the test system's meters a placement has."""
    system = _test_system()
    grid = system.metered.grid
    meters = system.metered.meters
    is_kept = np.ones(len(meters), dtype=bool)
    if placement:
        metered_end = np.random.default_rng([seed, placement, 1]).integers(2, size=len(grid.branches))
        is_tie = grid.buses.area[grid.branches.from_bus] != grid.buses.area[grid.branches.to_bus]
        flows = meters.in_table("branches")
        branches = meters.element[flows]
        is_kept[flows] = is_tie[branches] | (meters.side[flows] == metered_end[branches])
    return is_kept


def _scan(sample: _Sample, seed: int) -> Measurements:
    """Draw the readings of one sample. Samples of the same number have the same noise under every condition."""
    system = _test_system()
    meters = system.metered.meters
    is_placed = _placed(sample.placement, seed)
    random = np.random.default_rng([seed, sample.number])
    sigmas = np.where(system.is_measured, SIGMA, SIGMA / 10)
    errors = np.where(system.is_measured, random.normal(0, sigmas), 0.0)
    if sample.condition != _CLEAN:
        ac_rows = np.flatnonzero(is_placed[: system.ac_count])
        bad_rows = random.choice(ac_rows, round(_BAD_SHARE * len(ac_rows)), replace=False)
        if sample.condition == _BAD:
            on_links = np.flatnonzero(system.is_measured)[system.ac_count :]
            for link in range(len(system.metered.grid.links)):
                bad_rows = np.append(bad_rows, random.choice(on_links[meters.element[on_links] == link]))
        errors[bad_rows] = random.normal(0, BAD_SIGMAS * SIGMA, len(bad_rows))
    for named in _NAMED_ERRORS.get(sample.condition, ()):
        errors[named.row()] = named.error_pu
    return system.metered.scan(np.where(is_placed, system.true_values + errors, np.nan), sigmas)


def samples_with_bad_data(count: int) -> list[tuple[Measurements, Floats]]:
    """Return scans of the paper's system, each with the true state, for the benchmark of traffic."""
    return [(_scan(_Sample(_BAD, number), seed=0), _test_system().state) for number in range(count)]


def _estimate_samples(estimator: str, areas: Areas, samples: list[_Sample], seed: int) -> dict[_Sample, _Estimate]:
    """Estimate the samples in turn. This is one job of the study."""
    with Session(_test_system().metered.grid, areas, ESTIMATORS[estimator]) as session:
        # The first scan starts the processes, which is not to be timed.
        session.estimate(_scan(_Sample(_CLEAN, 0), seed))
        return {sample: _scored(session.estimate(_scan(sample, seed))) for sample in samples}


def _scored(result: Result) -> _Estimate:
    system = _test_system()
    if result.error:
        unknown = np.full_like(system.true_values, np.nan)
        return _Estimate(np.nan, np.nan, np.nan, unknown, result.seconds, True, voltage_phasors(result), {}, [])
    reading_errors = np.abs(system.metered.true_values(result.tables.state) - system.true_values)
    ac_rows = np.flatnonzero(np.isfinite(result.scan.values[: system.ac_count]))
    voltage_errors = np.abs(result.vm - system.state[: len(result.vm), MAGNITUDE])
    return _Estimate(
        c1=voltage_errors.mean(),
        c2=100 * (reading_errors[ac_rows] <= 3 * SIGMA).mean(),
        largest_error=voltage_errors.max(),
        reading_errors=reading_errors,
        seconds=result.seconds,
        is_doubted=result.status != "ok",
        voltages=voltage_phasors(result),
        converters=result.columns("converters"),
        stages=result.traffic["stages"],
    )


def study(settings: Settings) -> Findings:
    """Run the study, and return our figures beside those of the paper's Tables 1 to 4."""
    count = 2 if settings.quick else 20
    placements = 2 if settings.quick else 4
    clean = [_Sample(_CLEAN, number) for number in range(count)]
    spoilt = [
        _Sample(condition, number, placement)
        for placement in range(placements)
        for condition in (_BAD, *_NAMED_ERRORS)
        for number in range(count)
    ]
    jobs = [(_PLAIN, 1, clean, settings.seed), (_PLAIN, "grid", clean + spoilt, settings.seed)]
    jobs += [(estimator, "grid", spoilt, settings.seed) for estimator in _ROBUST]
    in_one_area, *in_three_areas = settings.run(_estimate_samples, jobs)

    by_estimator = dict(zip((_PLAIN, *_ROBUST), in_three_areas, strict=True))
    distributed = [by_estimator[_PLAIN][sample] for sample in clean]
    integrated = [in_one_area[sample] for sample in clean]

    def runs_under(condition: str) -> _Runs:
        return {
            estimator: [
                [estimates[_Sample(condition, number, placement)] for number in range(count)]
                for placement in range(placements)
            ]
            for estimator, estimates in by_estimator.items()
        }

    notes = [
        f"{count} samples on each of {placements} placements of the meters. Each distributed run has three agents and "
        "a coordinator, which holds the links. DSE and RDSE are the paper's schemes, and DSE is the non-robust run.",
        "Tables 2 and 3 are from one draw in the paper. Our figure is the mean error over all that have an estimate.",
    ]
    findings = Findings("LCC-HVDC tie lines (Zhang, Qi and Wang 2023)", notes)
    findings.figures += _agreement_figures(distributed, integrated)
    for estimator in _ROBUST:
        findings.figures += _robustness_figures(estimator, runs_under(_BAD))
        failures = sum(np.isnan(estimate.c1) for estimate in by_estimator[estimator].values())
        findings.figures.append(Figure(f"{estimator}: samples without an estimate", 0, failures))
    for table in _NAMED_ERRORS:
        _add_named_errors(findings, table, runs_under(table))
    _add_indices_and_costs(findings, runs_under(_BAD))
    on_first_placement = {estimator: runs[0] for estimator, runs in runs_under(_BAD).items()}
    findings.plots = _plots({"distributed": distributed, "integrated": integrated}, on_first_placement, count)
    return findings


def _agreement_figures(distributed: list[_Estimate], integrated: list[_Estimate]) -> list[Figure]:
    """Return the largest differences between the distributed and the integrated estimates."""
    pairs = list(zip(distributed, integrated, strict=True))
    apart = max(np.abs(one.voltages - other.voltages).max() for one, other in pairs)
    figures = [Figure("distributed minus integrated: AC voltage (pu)", 1e-8, apart)]
    for column, (name, published) in _TABLE_1.items():
        apart = max(np.abs(one.converters[column] - other.converters[column]).max() for one, other in pairs)
        figures.append(Figure(f"Table 1, distributed minus integrated: {name}", published, apart, source="Table 1"))
    return figures


def _means(runs: list[list[_Estimate]], index: Callable[[_Estimate], float]) -> list[float]:
    """Return the mean of an index over the samples of each placement that have an estimate."""
    return [float(np.nanmean([index(estimate) for estimate in estimates])) for estimates in runs]


def _robustness_figures(estimator: str, runs: _Runs) -> list[Figure]:
    """Return a robust estimator's C1 and C2 with bad data, and how often it beats the plain one in both."""
    figures = []
    indices: list[tuple[str, float, Better, Callable[[_Estimate], float]]] = [
        ("C1 (pu)", 2.55e-4, "lower", attrgetter("c1")),
        ("C2 (%)", 95.6403, "higher", attrgetter("c2")),
    ]
    for name, published, better, index in indices:
        values = _means(runs[estimator], index)
        plain = _means(runs[_PLAIN], index)
        figures.append(
            Figure.of_placements(f"Table 4, {estimator}: {name}", published, values, "Table 4", better, plain)
        )
    shares = [
        float(np.mean([one.c1 < other.c1 and one.c2 > other.c2 for one, other in zip(*of_both, strict=True)]))
        for of_both in zip(runs[estimator], runs[_PLAIN], strict=True)
    ]
    name = f"Fig. 10, {estimator}: share of samples better than non-robust"
    return [*figures, Figure.of_placements(name, 1, shares, "Fig. 10", "higher")]


def _add_named_errors(findings: Findings, table: str, runs: _Runs) -> None:
    """Add how much of each error of Table 2 or 3 is left in each estimator's estimate."""
    for named in _NAMED_ERRORS[table]:
        row = named.row()
        left = {
            estimator: [float(np.nanmean([one.reading_errors[row] for one in estimates])) for estimates in its_runs]
            for estimator, its_runs in runs.items()
        }
        labels: Row = {"table": table, "reading": named.reading, "error_pu": named.error_pu, "paper": named.published}
        means = {estimator: np.mean(values) for estimator, values in left.items()}
        findings.tables.setdefault("named errors", []).append(labels | means)
        for estimator in _ROBUST:
            name = f"{table}, {estimator}: {named.reading}, error left (pu)"
            figure = Figure.of_placements(name, named.published, left[estimator], table, non_robust=left[_PLAIN])
            findings.figures.append(figure)


def _add_indices_and_costs(findings: Findings, runs: _Runs) -> None:
    """Add each estimator's indices by placement, and its traffic by stage and its time on the first placement."""
    indices = []
    stages = []
    times: list[Row] = [{"estimator": "RDSE, as in Table 4", "seconds": 0.124}]
    for estimator, its_runs in runs.items():
        columns = {"C1 (pu)": "c1", "C2 (%)": "c2", "share not ok": "is_doubted"}
        means = {column: _means(its_runs, attrgetter(field)) for column, field in columns.items()}
        for placement in range(len(its_runs)):
            labels: Row = {"estimator": estimator, "placement": placement + 1}
            indices.append(labels | {column: values[placement] for column, values in means.items()})
        stages += [{"estimator": estimator} | stage for stage in its_runs[0][0].stages]
        times.append({"estimator": estimator, "seconds": np.median([estimate.seconds for estimate in its_runs[0]])})
    findings.tables |= {"placements": indices, "stages": stages, "time": times}


def _plots(clean: dict[str, list[_Estimate]], with_bad_data: dict[str, list[_Estimate]], count: int) -> list[Plot]:
    numbers = np.arange(count) + 1
    errors = []
    times = []
    for name, estimates in clean.items():
        errors.append(Curve(f"{name}, largest", numbers, [estimate.largest_error for estimate in estimates]))
        errors.append(Curve(f"{name}, C1", numbers, [estimate.c1 for estimate in estimates]))
        times.append(Curve(name, numbers, [estimate.seconds for estimate in estimates]))
    c1_curves = []
    c2_curves = []
    for method, estimates in with_bad_data.items():
        c1_curves.append(Curve(method, numbers, [estimate.c1 for estimate in estimates]))
        c2_curves.append(Curve(method, numbers, [estimate.c2 for estimate in estimates]))
    return [
        Plot("Fig. 8: voltage error", "sample", "pu", errors),
        Plot("Fig. 9: time", "sample", "seconds", times),
        Plot("Fig. 10: C1", "sample", "C1", c1_curves),
        Plot("Fig. 10: C2", "sample", "C2", c2_curves),
    ]
