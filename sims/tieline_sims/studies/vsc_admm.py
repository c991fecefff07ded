"""Kong, Yan, Guo, Xu and Fang (2018), section IV: an AC/DC feeder estimated by ADMM."""

from __future__ import annotations

import time
from functools import cache
from typing import Any

import numpy as np

from tieline.launcher.session import Session
from tieline_core.arrays import Floats
from tieline_core.formats.bundled import load_grid
from tieline_core.measurements.meters import CODES, Meters
from tieline_core.measurements.readings import Measurements
from tieline_core.methods.bilinear.lifted_model import Lifted
from tieline_core.methods.options import Options
from tieline_core.model.equations import NetworkEquations, RowList
from tieline_core.model.network import Network
from tieline_core.model.power_flow import PowerFlow
from tieline_core.running.team import InProcessTeam
from tieline_sims.figures import Curve, Figure, Findings, Plot
from tieline_sims.metering import device_meters, meters_of
from tieline_sims.simulation import Plant
from tieline_sims.studies.settings import Settings

ADMM, WLS, RELAXATION = "three-stage ADMM", "centralised WLS", "Lagrangian relaxation"
_TABLE_2 = {ADMM: (3.8139e-4, 6.1723e-4), WLS: (2.0138e-4, 6.3294e-4), RELAXATION: (5.7401e-3, 1.623e-3)}
_TABLE_3 = {ADMM: 1.14, WLS: 4.83, RELAXATION: 1.31}


def _table_1(network: Network) -> Meters:
    """The paper gives how many meters of each kind, not where. The first stage needs nearly all of them, so they
    are placed in turns, each where it adds most to the determinant of that stage's gain."""
    dc = 33 + np.arange(7)
    meters = meters_of(
        ("p_inj q_inj", range(33)), ("va", np.linspace(0, 32, 6).round()), ("dc_vm", dc),
        ("dc_p_inj", dc[[1, 3, 5, 6]]), ("dc_p_flow", [37, 40]), ("dc_i", [38, 41, 43]),
    ).followed_by(device_meters(network))  # fmt: skip
    quotas = {"p_flow q_flow": (7, 32), "i_mag": (10, 32), "vm": (12, 33)}

    def rows_of(chosen: Meters) -> Floats:
        rows = RowList(network)
        rows.add_meters(chosen)
        return Lifted(NetworkEquations(rows)).equations().matrix.toarray()[: len(chosen)]

    candidates = {kind: [rows_of(meters_of((kind, [at]))) for at in range(size)] for kind, (_, size) in quotas.items()}
    known = rows_of(meters)
    metered_ports = np.zeros(known.shape[1])
    metered_ports[2 * network.node_count : 2 * len(network.keys)] = 1.0
    gain = known.T @ known + np.diag(metered_ports + 1e-6)
    for turn in range(12):
        for kind in (kind for kind, (quota, _) in quotas.items() if turn < quota):
            gains = [np.linalg.slogdet(gain + rows.T @ rows)[1] for rows in candidates[kind]]
            best = int(np.argmax(np.round(gains, 4)))
            gain += candidates[kind][best].T @ candidates[kind][best]
            candidates[kind][best] = 0 * candidates[kind][best]
            meters = meters.followed_by(meters_of((kind, [best])))
    return meters


@cache
def _system() -> tuple[Plant, Floats]:
    flow = PowerFlow(load_grid("hybrid33"))
    return Plant(flow, _table_1(flow.network)), flow.solve()


def _scan(seed: int, sample: int) -> Measurements:
    plant, state = _system()
    sigmas = np.where(plant.meters.type == CODES["va"], 0.0005, 0.001)
    return plant.scan(np.random.default_rng([seed, sample]).normal(plant.true_values(state), sigmas), sigmas)


def _relax(team: Any) -> tuple[Floats, list[float]]:
    """Dual ascent on the last stage, from multipliers of 0 and with the best constant step.

    The multipliers price the converters' powers, the only unknowns that both areas can fix alone. Returns how far
    the AC state ends from the optimum that ADMM has just found, and the mismatch at each iteration.
    """
    ac, dc = (party.method.system for party in team.parties.values())
    ports = np.repeat(~team.parties["area-1"].method.network.is_node[ac.boundary], 2)
    responses = np.linalg.inv(ac.equivalent)[:, ports], np.linalg.inv(dc.equivalent[np.ix_(ports, ports)])
    coupling = responses[0][ports] + responses[1]
    step = 2 / np.linalg.eigvalsh(coupling)[[0, -1]].sum()
    off = ac.reduced[ports].copy()  # the optimal multipliers are the gradient at the optimum
    mismatches: list[float] = []
    while not mismatches or (mismatches[-1] > 1e-5 and len(mismatches) < 500):
        mismatches.append(float(np.abs(coupling @ off).max()))
        off -= step * coupling @ off
    ac.factor.reduce(np.zeros((ac.factor.pattern.size, 2)))
    return ac.factor.expand((responses[0] @ off).reshape(-1, 2))[:33], mismatches


def _job(name: str, count: int, seed: int) -> dict[str, Any]:
    plant, state = _system()
    options = Options("wls" if name == WLS else "bilinear", "admm", uncertainty=False)
    errors, seconds, curves = [], [], {}
    in_process = [InProcessTeam] if name == RELAXATION else []
    with Session(plant.grid, 1 if name == WLS else 2, options, *in_process) as session:
        session.estimate(_scan(seed, 0))
        for sample in range(count):
            result = session.estimate(_scan(seed, sample))
            if result.error:
                raise result.error
            error, began = result.tables.state[:40] - state[:40], time.perf_counter()
            if name == RELAXATION:
                team: Any = session.team
                solves = team.parties["area-1"].exchange.convergence
                offset, mismatches = _relax(team)
                error[:33] += offset
                last_stage = next(history for history in solves[::-1] if len(history) > 5)
                curves = {"first stage": solves[0], "last stage": last_stage, RELAXATION: mismatches}
            errors.append(np.abs(error))
            seconds.append(result.seconds + time.perf_counter() - began)
    return {"errors": np.array(errors), "seconds": np.median(seconds), "curves": curves}


def study(settings: Settings) -> Findings:
    count = 20 if settings.quick else 200
    runs = dict(zip(_TABLE_2, settings.run(_job, [(name, count, settings.seed) for name in _TABLE_2]), strict=True))
    notes = [
        f"{count} samples. ADMM runs in two processes with no coordinator. Lagrangian relaxation runs in one, on the "
        "same last stage, with the best constant step; its time includes that of setting the stage up.",
        "The paper's times are from MATLAB and CPLEX on other hardware.",
    ]
    findings = Findings("AC/DC distribution grids by ADMM (Kong et al. 2018)", notes)
    for name, run in runs.items():
        magnitudes, angles = run["errors"][:, :, 1], run["errors"][:, :33, 0]
        findings.figures += [
            Figure(f"Table 2, {name}: mean voltage error (pu)", _TABLE_2[name][0], magnitudes.mean()),
            Figure(f"Table 2, {name}: mean angle error (rad)", _TABLE_2[name][1], angles.mean()),
            Figure(f"Table 3, {name}: seconds", _TABLE_3[name], run["seconds"]),
        ]
        if name == ADMM:
            findings.figures += [
                Figure(f"{name}: a sample's largest voltage error (pu)", 7.82e-4, magnitudes.max(axis=1).mean()),
                Figure(f"{name}: a sample's largest angle error (rad)", 9.67e-4, angles.max(axis=1).mean()),
            ]
    for half, label, size in ((1, "voltage error (pu)", 40), (0, "angle error (rad)", 33)):
        curves = [Curve(n, np.arange(size) + 1, run["errors"][:, :size, half].mean(axis=0)) for n, run in runs.items()]
        findings.plots.append(Plot(f"Figs. 6 to 9: mean {label}", "bus (DC from 34)", label, curves))
    curves = [Curve(name, np.arange(len(sizes)) + 1, sizes) for name, sizes in runs[RELAXATION]["curves"].items()]
    findings.plots.append(Plot("Figs. 10 and 11: convergence", "iteration", "residual", curves, log_y=True))
    return findings
