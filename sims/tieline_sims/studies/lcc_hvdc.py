"""Zhang, Qi and Wang (2023), section VII: three IEEE 118 grids with AC and LCC ties.

The study asks two things. On clean readings, does the distributed estimate equal the integrated one, which has the
whole grid in one area? And with bad readings, how much better are the robust methods than the plain bilinear one?
The paper's index C1 is the mean error of the voltage magnitudes. Its C2 is the percentage of the AC readings whose
estimate is within three sigmas of the truth.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np

from tieline.launcher.session import Areas, Session
from tieline.report.plots import Curve, Plot
from tieline_core.arrays import Bools, Complexes, Floats
from tieline_core.formats.bundled import load_grid
from tieline_core.measurements.readings import Measurements
from tieline_core.methods.options import Options
from tieline_core.model.power_flow import PowerFlow
from tieline_core.results.result import Result
from tieline_sims.figures import Figure, Findings, Row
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

_PLAIN_METHOD = "bilinear"
_ROBUST_METHODS = ("exponential", "robust")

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

    def row(self) -> int:
        """Return the row of the reading in a scan."""
        meters = _test_system().metered.meters
        return int(rows_of_meter(meters, self.meter_type, self.element, self.side)[0])


_NAMED_ERRORS = {
    "Table 2": (
        _NamedError("P into the link at bus 330", "lcc_p", 0, INVERTER, 0.4),
        _NamedError("Q into the link at bus 150", "lcc_q", 1, INVERTER, 0.2),
    ),
    "Table 3": (
        _NamedError("P injected at bus 26", "p_inj", 25, 0, -6.2816),
        _NamedError("P injected at bus 85", "p_inj", 84, 0, -0.202),
        _NamedError("P on the tie 23-143", "p_flow", 558, FROM_END, -1.0),
        _NamedError("P into the link at bus 26", "lcc_p", 1, RECTIFIER, 0.3),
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


@dataclass(frozen=True)
class _Estimate:
    """What is kept of the estimate of one sample."""

    c1: float
    c2: float
    largest_error: float
    """Of a voltage magnitude, in per unit."""
    reading_errors: Floats
    """How far each reading's estimate is from its true value, in per unit."""
    seconds: float
    voltages: Complexes
    converters: dict[str, Floats]
    stages: list[Row]
    """The traffic of each stage."""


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


def _scan(sample: _Sample, seed: int) -> Measurements:
    """Draw the readings of one sample. Samples of the same number have the same noise under every condition."""
    system = _test_system()
    meters = system.metered.meters
    random = np.random.default_rng([seed, sample.number])
    sigmas = np.where(system.is_measured, SIGMA, SIGMA / 10)
    errors = np.where(system.is_measured, random.normal(0, sigmas), 0.0)
    if sample.condition != _CLEAN:
        bad_rows = random.choice(system.ac_count, round(_BAD_SHARE * system.ac_count), replace=False)
        if sample.condition == _BAD:
            on_links = np.flatnonzero(system.is_measured)[system.ac_count :]
            for link in range(len(system.metered.grid.links)):
                bad_rows = np.append(bad_rows, random.choice(on_links[meters.element[on_links] == link]))
        errors[bad_rows] = random.normal(0, BAD_SIGMAS * SIGMA, len(bad_rows))
    for named in _NAMED_ERRORS.get(sample.condition, ()):
        errors[named.row()] = named.error_pu
    return system.metered.scan(system.true_values + errors, sigmas)


def _estimate_samples(method: str, areas: Areas, samples: list[_Sample], seed: int) -> dict[_Sample, _Estimate]:
    """Estimate the samples in turn. This is one job of the study."""
    with Session(_test_system().metered.grid, areas, Options(method, uncertainty=False)) as session:
        # The first scan starts the processes, which is not to be timed.
        session.estimate(_scan(_Sample(_CLEAN, 0), seed))
        return {sample: _scored(session.estimate(_scan(sample, seed))) for sample in samples}


def _scored(result: Result) -> _Estimate:
    if result.error:
        raise result.error
    system = _test_system()
    reading_errors = np.abs(system.metered.true_values(result.tables.state) - system.true_values)
    voltage_errors = np.abs(result.vm - system.state[: len(result.vm), MAGNITUDE])
    return _Estimate(
        c1=voltage_errors.mean(),
        c2=100 * (reading_errors[: system.ac_count] <= 3 * SIGMA).mean(),
        largest_error=voltage_errors.max(),
        reading_errors=reading_errors,
        seconds=result.seconds,
        voltages=voltage_phasors(result),
        converters=result.columns("converters"),
        stages=result.traffic["stages"],
    )


def study(settings: Settings) -> Findings:
    """Run the study, and return our figures beside those of the paper's Tables 1 to 4."""
    count = 4 if settings.quick else 20
    clean = [_Sample(_CLEAN, number) for number in range(count)]
    bad = [_Sample(_BAD, number) for number in range(count)]
    named = [_Sample(table, 0) for table in _NAMED_ERRORS]
    jobs = [(_PLAIN_METHOD, 1, clean, settings.seed), (_PLAIN_METHOD, "grid", clean + bad + named, settings.seed)]
    jobs += [(method, "grid", bad + named, settings.seed) for method in _ROBUST_METHODS]
    in_one_area, *in_three_areas = settings.run(_estimate_samples, jobs)

    by_method = dict(zip((_PLAIN_METHOD, *_ROBUST_METHODS), in_three_areas, strict=True))
    distributed = [by_method[_PLAIN_METHOD][sample] for sample in clean]
    integrated = [in_one_area[sample] for sample in clean]
    with_bad_data = {}
    for method, estimates in by_method.items():
        with_bad_data[method] = [estimates[sample] for sample in bad]

    notes = [f"{count} samples. Each distributed run has three agents and a coordinator, which holds the links."]
    findings = Findings("LCC-HVDC tie lines (Zhang, Qi and Wang 2023)", notes)
    findings.figures += _agreement_figures(distributed, integrated)
    for method in _ROBUST_METHODS:
        findings.figures += _robustness_figures(method, with_bad_data[method], with_bad_data[_PLAIN_METHOD])
    _add_named_errors(findings, by_method)
    _add_costs(findings, with_bad_data)
    findings.plots = _plots({"distributed": distributed, "integrated": integrated}, with_bad_data, count)
    return findings


def _agreement_figures(distributed: list[_Estimate], integrated: list[_Estimate]) -> list[Figure]:
    """Return the largest differences between the distributed and the integrated estimates."""
    pairs = list(zip(distributed, integrated, strict=True))
    apart = max(np.abs(one.voltages - other.voltages).max() for one, other in pairs)
    figures = [Figure("distributed minus integrated: AC voltage (pu)", 1e-8, apart)]
    for column, (name, published) in _TABLE_1.items():
        apart = max(np.abs(one.converters[column] - other.converters[column]).max() for one, other in pairs)
        figures.append(Figure(f"Table 1, distributed minus integrated: {name}", published, apart))
    return figures


def _robustness_figures(method: str, robust: list[_Estimate], plain: list[_Estimate]) -> list[Figure]:
    """Return a robust method's C1 and C2 with bad data, and how often it beats the plain method in both."""
    is_better = [one.c1 < other.c1 and one.c2 > other.c2 for one, other in zip(robust, plain, strict=True)]
    return [
        Figure(f"Table 4, {method}: C1 (pu)", 2.55e-4, float(np.mean([estimate.c1 for estimate in robust]))),
        Figure(f"Table 4, {method}: C2 (%)", 95.64, float(np.mean([estimate.c2 for estimate in robust])), "higher"),
        Figure(f"Fig. 10, {method}: share of samples better than non-robust", 1, float(np.mean(is_better)), "higher"),
    ]


def _add_named_errors(findings: Findings, by_method: dict[str, dict[_Sample, _Estimate]]) -> None:
    """Add how much of each error of Tables 2 and 3 is left in each method's estimate."""
    rows = []
    for table, named_errors in _NAMED_ERRORS.items():
        sample = _Sample(table, 0)
        for named in named_errors:
            left = {method: estimates[sample].reading_errors[named.row()] for method, estimates in by_method.items()}
            rows.append({"table": table, "reading": named.reading, "error_pu": named.error_pu} | left)
            for method in _ROBUST_METHODS:
                name = f"{table}, {method}: {named.reading}, error left (pu)"
                findings.figures.append(Figure(name, 0.003, left[method]))
    findings.tables["named errors"] = rows


def _add_costs(findings: Findings, with_bad_data: dict[str, list[_Estimate]]) -> None:
    """Add the tables of each method's traffic, by stage, and of its time."""
    stages = []
    times: list[Row] = [{"method": "exponential, as in Table 4", "seconds": 0.124}]
    for method, estimates in with_bad_data.items():
        stages += [{"method": method} | stage for stage in estimates[0].stages]
        times.append({"method": method, "seconds": np.median([estimate.seconds for estimate in estimates])})
    findings.tables["stages"] = stages
    findings.tables["time"] = times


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
