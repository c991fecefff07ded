"""Kong, Yan, Guo, Xu and Fang (2018), section IV: an AC/DC feeder estimated by ADMM.

Three estimators get the same samples: the paper's three stages with ADMM between the AC and the DC area, centralised
WLS, and Lagrangian relaxation. The last is only a baseline and no coupling of Tieline's, so it is worked out here,
from the linear system that ADMM has just solved in its last stage.
"""

from __future__ import annotations

import time
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple, TypedDict

import numpy as np

from tieline.launcher.session import Session
from tieline.report.plots import Curve, Plot
from tieline_core.arrays import Floats
from tieline_core.formats.bundled import load_grid
from tieline_core.measurements.meters import CODES, Meters
from tieline_core.measurements.readings import Measurements
from tieline_core.methods.bilinear.lifted_model import Lifted
from tieline_core.methods.options import Options
from tieline_core.model.equations import NetworkEquations, RowList
from tieline_core.model.network import Network
from tieline_core.model.power_flow import PowerFlow
from tieline_core.running.party import Party
from tieline_core.running.team import InProcessTeam
from tieline_sims.figures import Figure, Findings
from tieline_sims.metering import device_meters, meters_at, meters_of
from tieline_sims.simulation import ANGLE, MAGNITUDE, MeteredGrid
from tieline_sims.studies.settings import Settings

ADMM = "three-stage ADMM"
WLS = "centralised WLS"
RELAXATION = "Lagrangian relaxation"

_AC_BUSES = 33
_AC_LINES = 32
_DC_BUSES = 7
_BUSES = _AC_BUSES + _DC_BUSES

_SIGMA = 0.001
_ANGLE_SIGMA = 0.0005
"""The meters' sigmas, in per unit and radians."""

_REGULARISATION = 1e-6
"""Added to the gain matrix's diagonal while meters are placed, so that it has a determinant before all are there."""

_TIE_DECIMALS = 4
"""Places whose log-determinants agree to this many decimals are equally good, so rounding cannot decide."""

_RELAXATION_TOLERANCE = 1e-5
_MOST_RELAXATION_STEPS = 500
"""Dual ascent stops when the areas agree on the converters' powers to this many per unit, or after this many steps."""

_SHORT_SOLVE_ITERATIONS = 2
"""A solve of so few iterations shows no convergence, so Fig. 11 draws the last one that took more."""


class _Published(NamedTuple):
    """An estimator's figures in the paper's Tables 2 and 3."""

    voltage_error: float
    angle_error: float
    seconds: float


_PUBLISHED = {
    ADMM: _Published(3.8139e-4, 6.1723e-4, 1.14),
    WLS: _Published(2.0138e-4, 6.3294e-4, 4.83),
    RELAXATION: _Published(5.7401e-3, 1.623e-3, 1.31),
}


@dataclass(frozen=True)
class _Quota:
    """Table 1's count of one kind of meter, and the number of buses or lines at which such a meter can stand."""

    types: str
    count: int
    places: int


_QUOTAS = (_Quota("p_flow q_flow", 7, _AC_LINES), _Quota("i_mag", 10, _AC_LINES), _Quota("vm", 12, _AC_BUSES))


class _Run(TypedDict):
    """What one estimator made of all the samples."""

    errors: Floats
    """Absolute errors by sample and bus, of the angle and of the magnitude."""
    seconds: float
    """The median time of an estimate."""
    curves: dict[str, list[float]]
    """The residual at each iteration of the last sample's solves. Only the run of relaxation has them."""


def _place_meters(network: Network) -> Meters:
    """Return meters in the numbers of the paper's Table 1, which does not say where they stand.

    The first stage needs nearly all of them. So the kinds take turns, and each meter goes where it adds most to the
    determinant of that stage's gain matrix.
    """
    dc_buses = _AC_BUSES + np.arange(_DC_BUSES)
    meters = meters_of(
        ("p_inj q_inj", range(_AC_BUSES)),
        ("va", np.linspace(0, _AC_BUSES - 1, 6).round()),
        ("dc_vm", dc_buses),
        ("dc_p_inj", dc_buses[[1, 3, 5, 6]]),
        ("dc_p_flow", [37, 40]),
        ("dc_i", [38, 41, 43]),
    )
    meters = meters.followed_by(device_meters(network))

    known = _first_stage_rows(network, meters)
    # The converters' powers, whose unknowns follow those of the buses, are metered directly.
    diagonal = np.zeros(known.shape[1])
    diagonal[2 * network.node_count : 2 * len(network.keys)] = 1.0
    gain = known.T @ known + np.diag(diagonal + _REGULARISATION)
    candidates = {}
    for quota in _QUOTAS:
        candidates[quota] = [_first_stage_rows(network, meters_at(quota.types, [at])) for at in range(quota.places)]

    for turn in range(max(quota.count for quota in _QUOTAS)):
        for quota in _QUOTAS:
            if turn >= quota.count:
                continue
            rows_by_place = candidates[quota]
            scores = [np.linalg.slogdet(gain + rows.T @ rows).logabsdet for rows in rows_by_place]
            best = int(np.argmax(np.round(scores, _TIE_DECIMALS)))
            gain += rows_by_place[best].T @ rows_by_place[best]
            # A place that is taken adds nothing more.
            rows_by_place[best] = np.zeros_like(rows_by_place[best])
            meters = meters.followed_by(meters_at(quota.types, [best]))
    return meters


def _first_stage_rows(network: Network, meters: Meters) -> Floats:
    """Return these meters' rows in the linear model of the first stage, as a dense matrix."""
    rows = RowList(network)
    rows.add_meters(meters)
    return Lifted(NetworkEquations(rows)).equations().matrix.toarray()[: len(meters)]


@cache
def _test_system() -> tuple[MeteredGrid, Floats]:
    """Return the metered feeder and its true state."""
    flow = PowerFlow(load_grid("hybrid33"))
    return MeteredGrid(flow, _place_meters(flow.network)), flow.solve()


def _scan(seed: int, sample: int) -> Measurements:
    metered, state = _test_system()
    sigmas = np.where(metered.meters.type == CODES["va"], _ANGLE_SIGMA, _SIGMA)
    values = np.random.default_rng([seed, sample]).normal(metered.true_values(state), sigmas)
    return metered.scan(values, sigmas)


def _system_and_network(party: Party) -> tuple[Any, Network]:
    """Return the linear system that an area's method solved last, and the area's network.

    This is the one place where the study reaches inside a method.
    """
    method: Any = party.method
    return method.solver.system, method.solver.network


def _relax(ac_party: Party, dc_party: Party) -> tuple[Floats, list[float]]:
    """Solve the last stage by dual ascent, from multipliers of 0 and with the best constant step.

    The multipliers price the converters' powers, the only unknowns that both areas can fix alone. Returns how far
    the AC state ends from the optimum that ADMM has just found, and the areas' mismatch at each iteration.
    """
    ac, ac_network = _system_and_network(ac_party)
    dc, _ = _system_and_network(dc_party)
    is_power = np.repeat(~ac_network.is_node[ac.boundary], 2)
    # How each area's boundary unknowns respond to the multipliers. The sum is the Hessian of the dual problem.
    ac_response = np.linalg.inv(ac.equivalent)[:, is_power]
    dc_response = np.linalg.inv(dc.equivalent[np.ix_(is_power, is_power)])
    hessian = ac_response[is_power] + dc_response
    eigenvalues = np.linalg.eigvalsh(hessian)
    step = 2 / (eigenvalues[0] + eigenvalues[-1])

    # The optimal multipliers are the gradient at the optimum, so that is how far multipliers of 0 are off.
    multiplier_error = ac.reduced[is_power].copy()
    mismatches = []
    for _ in range(_MOST_RELAXATION_STEPS):
        mismatch = float(np.abs(hessian @ multiplier_error).max())
        mismatches.append(mismatch)
        multiplier_error -= step * hessian @ multiplier_error
        if mismatch <= _RELAXATION_TOLERANCE:
            break

    # With a right-hand side of 0, back-substitution gives the interior's response to the boundary alone.
    ac.factor.reduce(np.zeros((ac.factor.pattern.size, 2)))
    boundary_error = (ac_response @ multiplier_error).reshape(-1, 2)
    return ac.factor.expand(boundary_error)[:_AC_BUSES], mismatches


def _admm_residuals(party: Party) -> dict[str, list[float]]:
    """Return ADMM's residual at each iteration, in the first and in the last stage of the latest scan."""
    exchange: Any = party.exchange
    solves = exchange.convergence
    long_solves = [residuals for residuals in solves if len(residuals) > _SHORT_SOLVE_ITERATIONS]
    return {"first stage": solves[0], "last stage": long_solves[-1]}


def _open_session(estimator: str) -> Session:
    grid = _test_system()[0].grid
    if estimator == WLS:
        return Session(grid, 1, Options("wls", "admm", uncertainty=False))
    three_stages = Options("bilinear", "admm", uncertainty=False)
    if estimator == RELAXATION:
        # Relaxation needs both areas' matrices, so they share this process.
        return Session(grid, 2, three_stages, InProcessTeam)
    return Session(grid, 2, three_stages)


def _job(estimator: str, count: int, seed: int) -> _Run:
    """Estimate `count` samples with one of the three estimators. This is one job of the study."""
    _, true_state = _test_system()
    errors = []
    seconds = []
    curves = {}
    with _open_session(estimator) as session:
        # The first scan starts the processes, which is not to be timed.
        session.estimate(_scan(seed, 0))
        if estimator == RELAXATION:  # later scans use the first one's directions, and hardly iterate
            assert isinstance(session.team, InProcessTeam)
            curves = _admm_residuals(next(iter(session.team.parties.values())))
        for sample in range(count):
            result = session.estimate(_scan(seed, sample))
            if result.error:
                raise result.error
            error = result.tables.state[:_BUSES] - true_state[:_BUSES]
            began = time.perf_counter()
            if estimator == RELAXATION:
                assert isinstance(session.team, InProcessTeam)
                ac_party, dc_party = session.team.parties.values()
                offset, mismatches = _relax(ac_party, dc_party)
                error[:_AC_BUSES] += offset
                curves[RELAXATION] = mismatches
            errors.append(np.abs(error))
            seconds.append(result.seconds + time.perf_counter() - began)
    return _Run(errors=np.array(errors), seconds=float(np.median(seconds)), curves=curves)


def study(settings: Settings) -> Findings:
    """Run the study, and return our figures beside those of the paper's Tables 2 and 3."""
    count = 20 if settings.quick else 200
    answers = settings.run(_job, [(estimator, count, settings.seed) for estimator in _PUBLISHED])
    runs = dict(zip(_PUBLISHED, answers, strict=True))
    notes = [
        f"{count} samples. ADMM runs in two processes with no coordinator. Lagrangian relaxation runs in one, on the "
        "same last stage, with the best constant step; its time includes that of setting the stage up.",
        "The paper's times are from MATLAB and CPLEX on other hardware.",
    ]
    findings = Findings("AC/DC distribution grids by ADMM (Kong et al. 2018)", notes)
    for estimator, run in runs.items():
        findings.figures += _figures(estimator, run)
    findings.plots = [
        _error_plot(runs, "voltage error (pu)", MAGNITUDE, _BUSES),
        _error_plot(runs, "angle error (rad)", ANGLE, _AC_BUSES),
        _convergence_plot(runs[RELAXATION]["curves"]),
    ]
    return findings


def _figures(estimator: str, run: _Run) -> list[Figure]:
    published = _PUBLISHED[estimator]
    magnitudes = run["errors"][:, :, MAGNITUDE]
    angles = run["errors"][:, :_AC_BUSES, ANGLE]
    figures = [
        Figure(f"Table 2, {estimator}: mean voltage error (pu)", published.voltage_error, magnitudes.mean()),
        Figure(f"Table 2, {estimator}: mean angle error (rad)", published.angle_error, angles.mean()),
        Figure(f"Table 3, {estimator}: seconds", published.seconds, run["seconds"]),
    ]
    if estimator == ADMM:
        figures += [
            Figure(f"{estimator}: a sample's largest voltage error (pu)", 7.82e-4, magnitudes.max(axis=1).mean()),
            Figure(f"{estimator}: a sample's largest angle error (rad)", 9.67e-4, angles.max(axis=1).mean()),
        ]
    return figures


def _error_plot(runs: dict[str, _Run], label: str, column: int, bus_count: int) -> Plot:
    numbers = np.arange(bus_count) + 1
    curves = [Curve(name, numbers, run["errors"][:, :bus_count, column].mean(axis=0)) for name, run in runs.items()]
    return Plot(f"Figs. 6 to 9: mean {label}", "bus (DC from 34)", label, curves)


def _convergence_plot(solves: dict[str, list[float]]) -> Plot:
    curves = [Curve(name, np.arange(len(residuals)) + 1, residuals) for name, residuals in solves.items()]
    return Plot("Figs. 10 and 11: convergence", "iteration", "residual", curves, log_y=True)
