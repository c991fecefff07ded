"""Both tracking filters against FilterPy's extended Kalman filter, with Holt's method as Sun et al. print it."""

import numpy as np
from filterpy.kalman import ExtendedKalmanFilter

import tieline
from helpers import case, chain, distance, refusal, shifted
from tieline.launcher.session import Session
from tieline_core.methods.options import Options
from tieline_core.model.power_flow import PowerFlow
from tieline_core.running.team import InProcessTeam
from tieline_sims.events import Event
from tieline_sims.metering import meters_of
from tieline_sims.simulation import MeteredGrid, Simulation
from tieline_sims.studies.tracking_grids import SYSTEMS
from tieline_sims.studies.tracking_series import simulate

ALPHA, BETA = 0.98, 0.02
PAPER = Options("track", variant="paper", zero_injection="none")


def follow(grid, areas, options, scans):
    with Session(grid, areas, options, InProcessTeam) as session:
        return [session.estimate(scan) for scan in scans]


class Reference:
    """Sections 3.1 and 3.2 of the paper. The slopes are finite differences, and the reference angle is no unknown."""

    def __init__(self, metered, first_state):
        self.metered = metered
        self.first_state = first_state
        self.is_unknown = np.ones(first_state.shape, dtype=bool)
        self.is_unknown[metered.grid.buses.reference, 0] = False
        self.filter = ExtendedKalmanFilter(self.is_unknown.sum(), len(metered.meters))
        self.filter.x = first_state[self.is_unknown]
        self.filter.P *= 1e-2
        self.filter.F *= ALPHA * (1 + BETA)
        self.filter.B = 1.0
        self.forecast = self.level = self.trend = None

    def read(self, unknowns):
        state = self.first_state.copy()
        state[self.is_unknown] = unknowns
        return self.metered.true_values(state)

    def slopes(self, unknowns):
        steps = 1e-6 * np.eye(len(unknowns))
        return np.column_stack([self.read(unknowns + step) - self.read(unknowns - step) for step in steps]) / 2e-6

    def update(self, scan, fades):
        values = scan.values * scan.readings.scale
        variances = (scan.sigmas * scan.readings.scale) ** 2
        if fades:
            variances = variances * np.exp(np.abs(values - self.read(self.filter.x)))
        self.filter.update(values, self.slopes, self.read, np.diag(variances))
        return self.filter.x.copy()

    def predict(self, noise):
        estimate = self.filter.x
        if self.forecast is None:
            self.forecast, self.level, self.trend = estimate, estimate, 0 * estimate
        offset = (1 + BETA) * (1 - ALPHA) * self.forecast - BETA * self.level + (1 - BETA) * self.trend
        level = ALPHA * estimate + (1 - ALPHA) * self.forecast
        self.level, self.trend = level, BETA * (level - self.level) + (1 - BETA) * self.trend
        self.filter.Q = noise
        self.filter.predict(offset)
        self.forecast = self.filter.x.copy()
        return self.forecast


def started(name, count):
    metered, samples = simulate(name, 3, count)
    scans = [sample.scan for sample in samples]
    static = tieline.estimate(metered.grid, scans[0], method="wls", zero_injection="none")
    return metered.grid, scans, Reference(metered, static.tables.state)


def assert_agrees(result, reference, estimate, forecast, tolerance):
    assert np.abs(result.tables.state[reference.is_unknown] - estimate).max() < tolerance
    assert np.abs(result.tables.outcome.forecast[reference.is_unknown.ravel()] - forecast).max() < tolerance


def test_in_one_area_it_is_the_centralised_kalman_filter_with_its_noise_estimator():
    grid, scans, reference = started("case39", 6)
    noise = np.full(len(reference.filter.x), 1e-6)
    for number, result in enumerate(follow(grid, 1, PAPER, scans)):
        estimate = reference.update(scans[number], fades=True)
        if number:
            share = (1 - 0.95) / (1 - 0.95**number)
            move = reference.filter.K @ reference.filter.y
            noise = (1 - share) * noise + share * (np.diag(reference.filter.P) + move**2)
        assert_agrees(result, reference, estimate, reference.predict(np.diag(noise)), 1e-7)


def test_algorithm_1_is_that_filter_with_a_covariance_for_each_area():
    grid, scans, reference = started("case39", 5)
    division = SYSTEMS["case39"].division
    area = np.repeat(division.of_bus, 2)[reference.is_unknown.ravel()]
    results = follow(grid, division, PAPER.changed(identification=False), scans)
    for scan, result in zip(scans, results, strict=True):
        estimate = reference.update(scan, fades=False)
        reference.filter.P *= area[:, None] == area
        assert_agrees(result, reference, estimate, reference.predict(1e-6 * np.eye(len(area))), 1e-7)
        assert result.summary["sweeps"] == 2
    one_sweep = follow(grid, division, PAPER.changed(identification=False, sweeps=1), scans)
    assert np.abs(one_sweep[-1].tables.state - results[-1].tables.state).max() > 1e-5


def test_our_own_prediction_is_kalmans_where_all_variances_grow_alike():
    """Without weighting, the default variant doubles each variance from one scan to the next."""
    grid = case("case14")
    meters = meters_of(("vm", range(14)), ("p_flow q_flow", range(20)))
    scans = [scan for scan, _ in Simulation(scans=6, fluctuation=0.001).run(grid, meters)]
    results = follow(grid, 1, Options("track", weighting="none", zero_injection="none"), scans)
    reference = Reference(MeteredGrid(PowerFlow(grid), meters), results[0].tables.state)
    slopes = reference.slopes(reference.filter.x) / 0.001
    reference.filter.P = np.linalg.inv(slopes.T @ slopes)
    for scan, result in zip(scans, results, strict=True):
        estimate = reference.filter.x if scan is scans[0] else reference.update(scan, fades=False)
        noise = (2 - (ALPHA * (1 + BETA)) ** 2) * reference.filter.P
        assert_agrees(result, reference, estimate, reference.predict(noise), 2e-6)
    alone = tieline.estimate(grid, scans[-1], method="wls", zero_injection="none")
    assert np.abs(alone.tables.state - results[-1].tables.state).max() > 5e-5, "the forecast must have counted"


def test_too_large_an_area_and_a_loop_of_areas_are_refused():
    assert "at most 500 buses in an area, but area-1 has 501" in refusal(Session, chain(501), 1, PAPER)
    assert "form no loop" in refusal(Session, case("three118"), "grid", PAPER)


def test_a_gross_error_is_not_called_ok():
    grid, scans, _ = started("case39", 4)
    results = follow(grid, 2, PAPER, [*scans[:3], shifted(scans[3], m5=0.3)])
    assert [result.status for result in results] == ["ok", "ok", "ok", "partial"]


def test_the_filter_goes_on_with_new_meters_and_starts_anew_after_a_switching():
    grid = case("case14")
    series = list(Simulation(scans=5, events=(Event.parse("breaker@3", 5),)).run(grid))
    scans = [scan for scan, _ in series]
    scans[0] = scans[0].take(np.arange(1, len(scans[0])))
    results = follow(grid, 2, PAPER, scans)
    assert [result.summary["filter"] for result in results] == ["started", "running", "running", "started", "running"]
    assert max(distance(result, truth) for result, (_, truth) in zip(results, series, strict=True)) < 2e-3
