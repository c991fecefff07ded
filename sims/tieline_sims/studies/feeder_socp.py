"""Liu, Li, Wang, Yu, Ji, Xi and Wu (2022), section IV: feeders with smart meters, SCADA and D-PMUs."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from tieline.launcher.session import Session
from tieline_core.arrays import Floats, Ints
from tieline_core.errors import InputError
from tieline_core.formats.bundled import load_grid
from tieline_core.grid.tables import Grid
from tieline_core.measurements.meters import CODES, Meters
from tieline_core.measurements.readings import Measurements
from tieline_core.methods.options import Options
from tieline_core.model.power_flow import PowerFlow
from tieline_sims.figures import Curve, Figure, Findings, Plot
from tieline_sims.metering import meters_of
from tieline_sims.simulation import Plant
from tieline_sims.studies.settings import Settings

_REDUNDANCY = {"no PMU": 1.909, "1.909": 1.909, "2.485": 2.485, "IEEE 123": 1.651}
_BASELINES = {"WLS": "wls", "Gauss-Newton WLAV": "linear-wlav", "robust": "robust"}
_TABLES = {
    "IV": ("no PMU", 0, (0.7018,), (0.5767, 0.4804)),
    "VI and VII": ("1.909", 0, (0.0482, 0.0250, 0.0196, 0.0164), (0.1138, 0.0356)),
    "VIII": ("2.485", 0, (0.0445, 0.0235, 0.0171, 0.0140), (0.0761, 0.0264)),
    "IX": ("2.485", 1, (0.0467, 0.0240, 0.0175, 0.0143), (0.1819, 0.0284)),
    "XI": ("IEEE 123", 0, (0.0255, 0.0155, 0.0099, 0.0076), (0.0133, 0.0158)),
    "XII": ("IEEE 123", 3, (0.0264, 0.0155, 0.0099, 0.0075), (0.0155, 0.0160)),
}
"""Each with its metering, its bad readings, and the published voltage errors (%): by D, and of the baselines."""
CONFORMING = {
    1: (("i_mag", 4, 0, 1, 133.6582 / 121.6582), ("p_flow", 5, 1, 0, 437.6068 / 364.4283)),
    2: (("i_mag", 0, 0, 2, 237.0729 / 197.2925), ("p_flow", 0, 0, 0, 1445.9194 / 1219.3742)),
    3: (("i_mag", 1, 0, 1, 161.2107 / 179.4144), ("i_mag", 17, 0, 1, 36.1718 / 18.0837),
        ("p_flow", 21, 0, 0, 205.8947 / 313.1989)),
}  # fmt: skip
"""Table X: type, branch row, side, sample, and the factor that spoils it."""
_GROSS = (10, 30)
"""A bad reading is off by between so many sigmas."""


@dataclass(frozen=True)
class System:
    plant: Plant
    state: Floats
    sigmas: Floats

    def scan(self, seed: int, sample: int, bad: int = 0, factors: Any = 1.0) -> Measurements:
        random = np.random.default_rng([seed, sample])
        errors = random.standard_normal(len(self.sigmas))
        errors[random.choice(len(errors), bad, replace=False)] = random.uniform(*_GROSS, bad) * random.choice(
            [-1, 1], bad
        )
        return self.plant.scan((self.plant.true_values(self.state) + errors * self.sigmas) * factors, self.sigmas)


def _spread(rows: Ints, count: int) -> Ints:
    return rows[np.linspace(0, len(rows) - 1, min(max(count, 0), len(rows))).round().astype(int)]


def _placed(flow: PowerFlow, state: Floats, redundancy: float, is_33: bool) -> tuple[Meters, Meters, Meters]:
    """Smart meters at the loads. Of the readings that the redundancy leaves, PMUs take half and SCADA the rest, evenly
    spread, after those that the paper's text names. A PMU reads its bus and the lines that leave it."""
    grid, nodes = flow.grid, flow.network.part.nodes
    named, injecting = ([0, 1, 4, 23, 29], [23, 29]) if is_33 else ([], [])
    every = Plant(flow, meters_of(("i_mag", range(len(grid.branches)))))
    lines, buses = np.flatnonzero(every.true_values(state) > 1e-4), np.flatnonzero(nodes.alive)
    ami = meters_of(("p_inj q_inj", np.setdiff1d(grid.loads.bus, injecting)))
    left = round(redundancy * 2 * len(buses)) - len(ami)
    for extra in range(len(buses)):
        at = np.union1d(named, _spread(np.setdiff1d(buses, named), extra)).astype(int)
        leaving = lines[np.isin(grid.branches.from_bus[lines], at)]
        pmu = meters_of(("vm va", at), ("i_mag i_ang", leaving), ("i_inj_mag i_inj_ang", injecting))
        if len(pmu) >= left / 2:
            break
    scada = meters_of(("p_flow q_flow", [0, 5, 21], [0, 1, 0])) if is_33 else Meters.of()
    share = (left - len(pmu) - len(scada)) // 4
    scada = scada.followed_by(
        meters_of(("p_flow q_flow", _spread(lines[1:], share)), ("i_mag", _spread(lines, share), 1))
    )
    return ami, scada.followed_by(meters_of(("vm", _spread(buses, left - len(pmu) - len(scada))))), pmu


def _feeder(path: Path | None) -> Grid:
    assert path is not None
    masters = [file for file in path.iterdir() if file.name.lower().endswith("master.dss")] if path.is_dir() else [path]
    if len(masters) != 1:
        raise InputError(f"{path} must hold one file whose name ends in Master.dss")
    return load_grid(masters[0]).decoupled()


@cache
def system(name: str, slots: int, feeder: Path | None = None) -> System:
    grid = _feeder(feeder) if name == "IEEE 123" else load_grid("case33bw")
    if name != "IEEE 123":
        grid = replace(grid, loads=grid.loads.take(~np.isin(grid.buses.id[grid.loads.bus], (2, 3, 6))))
    flow = PowerFlow(grid)
    state = flow.solve()
    ami, scada, pmu = _placed(flow, state, _REDUNDANCY[name], name != "IEEE 123")
    if name == "no PMU":
        ami, pmu = meters_of(("p_inj q_inj", grid.loads.bus)), Meters.of()
    window = pmu.take(np.tile(np.arange(len(pmu)), 2 * slots + 1))
    plant = Plant(flow, ami.followed_by(scada).followed_by(window))
    shares = np.repeat([0.05, 0.01, 0.001], [len(ami), len(scada), len(window)])  # Table III
    is_angle = np.isin(plant.meters.type, [CODES[kind] for kind in ("va", "i_ang", "i_inj_ang")])
    return System(
        plant, state, np.where(is_angle, np.radians(0.01), np.maximum(shares * np.abs(plant.true_values(state)), 1e-7))
    )


def _job(name: str, method: str, slots: int, bad: int, count: int, seed: int, feeder: Path | None) -> dict[str, Any]:
    chosen = system(name, slots, feeder)
    flow, rows = chosen.plant.flow, []
    loaded, nodes = np.unique(flow.grid.loads.bus), np.flatnonzero(flow.network.part.nodes.alive)
    loads = Plant(flow, meters_of(("p_inj q_inj", loaded)))
    powers, kw = loads.true_values(chosen.state), 1000 * flow.grid.base_mva / 3
    with Session(flow.grid, 1, Options(method, uncertainty=False)) as session:
        for sample in range(count):
            result = session.estimate(chosen.scan(seed, sample, bad))
            if result.status == "ok":
                state, true = result.tables.state, chosen.state
                misses = np.abs(loads.true_values(state) - powers)
                rows.append({
                    "voltage error (%)": 100 * np.abs(state[nodes, 1] / true[nodes, 1] - 1).mean(),
                    "angle error (degree)": np.degrees(np.abs(state[nodes, 0] - true[nodes, 0])).mean(),
                    "injection error (%)": 100 * (misses / np.maximum(np.abs(powers), 1e-7)).mean(),
                    "injection error (kW a phase)": kw * misses.mean(), "ms": 1000 * result.seconds,
                    "iterations": result.summary["iterations"], "cone gap": result.summary.get("cone_gap", np.nan),
                })  # fmt: skip
    means = {key: float(np.mean([row[key] for row in rows])) for key in (rows[0] if rows else ())}
    return (
        {"voltage error (%)": np.nan}
        | means
        | {"not converged": count - len(rows), "most iterations": max((row["iterations"] for row in rows), default=0)}
    )


def conforming(case: int, method: str, seed: int) -> list[dict[str, Any]]:
    chosen = system("2.485", 1 if method == "socp" else 0)
    meters, factors, rows = chosen.plant.meters, np.ones(len(chosen.sigmas)), []
    for kind, branch, side, sample, factor in CONFORMING[case]:
        samples = np.flatnonzero(meters.places() == meters_of((kind, [branch], side)).places())
        rows.append(samples[sample * (method == "socp")])
        factors[rows[-1]] = factor
    with Session(chosen.plant.grid, 1, Options(method)) as session:
        result = session.estimate(chosen.scan(seed, case, factors=factors))
    if not result.has_tables:
        return [{"case": case, "method": method, "status": "failed"}]
    table, true = result.columns("measurements"), chosen.plant.true_values(chosen.state) / result.scan.readings.scale
    return [
        {"case": case, "method": method, "true": true[row]}
        | {name: table[name].tolist()[row] for name in ("type", "element", "value", "estimate", "status")}
        for row in rows
    ]


def study(settings: Settings) -> Findings:
    tables = {table: entry for table, entry in _TABLES.items() if settings.feeder or entry[0] != "IEEE 123"}
    counts = {"IEEE 123": 10 if settings.quick else 100}
    runs = [
        (table, label, method, slots, published)
        for table, (_, _, by_slots, baselines) in tables.items()
        for label, method, slots, published in [
            *((label, method, 0, (*baselines, None)[at]) for at, (label, method) in enumerate(_BASELINES.items())),
            *((f"socp, D = {slots}", "socp", slots, error) for slots, error in enumerate(by_slots)),
        ]
    ]
    jobs = [
        (name, method, slots, bad, counts.get(name, 40 if settings.quick else 250), settings.seed, settings.feeder)
        for table, _, method, slots, _ in runs
        for name, bad in [tables[table][:2]]
    ]
    notes = [
        f"{jobs[0][4]} samples on IEEE 33"
        + (f", {counts['IEEE 123']} on IEEE 123." if settings.feeder else ". IEEE 123 is left out: --feeder adds it."),
        f"A bad reading is off by {_GROSS[0]} to {_GROSS[1]} sigmas. Gauss-Newton WLAV solves a linear program at each "
        "step; Table V is its column of most iterations.",
    ]
    findings, answers = Findings("Feeders with D-PMUs, by cones (Liu et al. 2022)", notes), settings.run(_job, jobs)
    errors: dict[str, list[float]] = {}
    for (table, label, method, slots, published), answer in zip(runs, answers, strict=True):
        findings.tables.setdefault(f"table {table}", []).append({"method": label, "published (%)": published} | answer)
        if method == "socp":
            errors.setdefault(table, []).append(answer["voltage error (%)"])
            findings.figures.append(
                Figure(f"Table {table}, D = {slots}: voltage error (%)", published or 0, errors[table][-1])
            )
    failed = sum(answer["not converged"] for run, answer in zip(runs, answers, strict=True) if run[2] == "socp")
    rises = sum(int((np.diff(by_slots) >= 0).sum()) for by_slots in errors.values())
    findings.figures += [
        Figure("socp runs that do not converge", 0, failed),
        Figure("steps in D that do not lower the error", 0, rises),
    ]
    methods = [*_BASELINES.values(), "socp"]
    rows = findings.tables["table X"] = [
        r for case in CONFORMING for m in methods for r in conforming(case, m, settings.seed)
    ]
    for case in CONFORMING:
        rejected = np.mean([row["status"] == "bad" for row in rows if (row["case"], row["method"]) == (case, "socp")])
        findings.figures.append(
            Figure(f"Table X, case {case}: share of the bad readings rejected", 1, float(rejected), "higher")
        )
    curves = [Curve(f"Table {table}", range(4), by_slots) for table, by_slots in errors.items() if len(by_slots) == 4]
    findings.plots = [Plot("Figs. 5 and 7: voltage error", "D", "%", curves)]
    return findings
