"""Zhang, Qi and Wang (2023), section VII: three IEEE 118 grids with AC and LCC ties."""

from __future__ import annotations

from functools import cache
from typing import Any

import numpy as np

from tieline.launcher.session import Session
from tieline_core.arrays import Floats
from tieline_core.formats.bundled import load_grid
from tieline_core.measurements.meters import Meters
from tieline_core.methods.options import Options
from tieline_core.model.power_flow import PowerFlow
from tieline_sims.figures import Curve, Figure, Findings, Plot
from tieline_sims.metering import control_orders, device_meters, meters_of
from tieline_sims.simulation import BAD_SIGMAS, Plant
from tieline_sims.studies.settings import Settings

SIGMA = 0.001
_TABLE_1 = {
    "vm_dc_pu": ("DC voltage (pu)", 4.3104e-7), "tap": ("transformer ratio", 9.154e-8),
    "power_factor_angle_degree": ("power factor angle (degree)", 8.0329e-5), "i_dc_pu": ("DC current (pu)", 6.323e-9),
    "angle_degree": ("control angle (degree)", 9.9853e-5),
}  # fmt: skip
_NAMED_ERRORS = {
    "Table 2": {"P into the link at bus 330": ("lcc_p", 0, 1, 0.4), "Q into the link at bus 150": ("lcc_q", 1, 1, 0.2)},
    "Table 3": {
        "P injected at bus 26": ("p_inj", 25, 0, -6.2816), "P injected at bus 85": ("p_inj", 84, 0, -0.202),
        "P on the tie 23-143": ("p_flow", 558, 0, -1.0), "P into the link at bus 26": ("lcc_p", 1, 0, 0.3),
    },
}  # fmt: skip
"""Each as type, row, side and the error in per unit."""


@cache
def _system() -> tuple[Plant, Floats, Floats, int]:
    """The plant, its state, the sigmas, and how many meters are on the AC side. They come first."""
    flow = PowerFlow(load_grid("three118"))
    lines, orders = np.arange(len(flow.grid.branches)), control_orders(flow.network)
    ac = meters_of(("vm p_inj q_inj", range(354)), ("p_flow q_flow", lines, 0), ("p_flow q_flow", lines, 1))
    meters = ac.followed_by(device_meters(flow.network)).followed_by(orders)
    sigmas = np.where(np.arange(len(meters)) < len(meters) - len(orders), SIGMA, SIGMA / 10)
    return Plant(flow, meters), flow.solve(), sigmas, len(ac)


def _row_of(meters: Meters, kind: str, element: int, side: int) -> int:
    return int(np.flatnonzero(meters.places() == meters_of((kind, [element], side)).places())[0])


def _readings(condition: str, seed: int, sample: int) -> Floats:
    plant, state, sigmas, on_ac = _system()
    random, meters = np.random.default_rng([seed, sample]), plant.meters
    errors = random.normal(0, sigmas) * (sigmas == SIGMA)
    if condition != "clean":
        spoilt = random.choice(on_ac, round(0.03 * on_ac), replace=False)
        on_links = np.flatnonzero((np.arange(len(meters)) >= on_ac) & (sigmas == SIGMA))
        if condition == "bad":
            spoilt = np.append(spoilt, [random.choice(on_links[meters.element[on_links] == link]) for link in (0, 1)])
        errors[spoilt] = random.normal(0, BAD_SIGMAS * SIGMA, len(spoilt))
    for *place, error in _NAMED_ERRORS.get(condition, {}).values():
        errors[_row_of(meters, *place)] = error  # type: ignore[arg-type]
    return plant.true_values(state) + errors


def _job(method: str, areas: int | str, samples: list[tuple[str, int]], seed: int) -> list[dict[str, Any]]:
    plant, state, sigmas, on_ac = _system()
    rows = []
    with Session(plant.grid, areas, Options(method, uncertainty=False)) as session:
        session.estimate(plant.scan(_readings("clean", seed, 0), sigmas))  # starts the processes
        for condition, sample in samples:
            result = session.estimate(plant.scan(_readings(condition, seed, sample), sigmas))
            if result.error:
                raise result.error
            misses = np.abs(plant.true_values(result.tables.state) - plant.true_values(state))
            errors = np.abs(result.vm - state[:354, 1])
            rows.append({
                "condition": condition, "C1": errors.mean(), "largest": errors.max(), "misses": misses,
                "C2": 100 * (misses[:on_ac] <= 3 * SIGMA).mean(), "seconds": result.seconds,
                "voltages": result.vm * np.exp(1j * np.radians(result.va)), "links": result.columns("converters"),
                "stages": result.traffic["stages"],
            })  # fmt: skip
    return rows


def study(settings: Settings) -> Findings:
    count = 4 if settings.quick else 20
    clean, bad = ([(condition, sample) for sample in range(count)] for condition in ("clean", "bad"))
    spoilt = [*bad, ("Table 2", 0), ("Table 3", 0)]
    jobs = [
        ("bilinear", 1, clean),
        ("bilinear", "grid", clean + spoilt),
        ("exponential", "grid", spoilt),
        ("robust", "grid", spoilt),
    ]
    integrated, both, *robust = settings.run(_job, [(*job, settings.seed) for job in jobs])
    distributed, methods = (
        both[:count],
        dict(zip(("bilinear", "exponential", "robust"), (both[count:], *robust), strict=True)),
    )
    pairs = list(zip(distributed, integrated, strict=True))

    notes = [f"{count} samples. Each distributed run has three agents and a coordinator, which holds the links."]
    findings = Findings("LCC-HVDC tie lines (Zhang, Qi and Wang 2023)", notes)
    apart = max(np.abs(a["voltages"] - b["voltages"]).max() for a, b in pairs)
    findings.figures.append(Figure("distributed minus integrated: AC voltage (pu)", 1e-8, apart))
    for column, (name, published) in _TABLE_1.items():
        apart = max(np.abs(a["links"][column] - b["links"][column]).max() for a, b in pairs)
        findings.figures.append(Figure(f"Table 1, distributed minus integrated: {name}", published, apart))

    def across(rows: list[dict[str, Any]], key: str) -> Floats:
        return np.array([row[key] for row in rows[:count]])

    for method in ("exponential", "robust"):
        rows, plain = methods[method], methods["bilinear"]
        better = (across(rows, "C1") < across(plain, "C1")) & (across(rows, "C2") > across(plain, "C2"))
        findings.figures += [
            Figure(f"Table 4, {method}: C1 (pu)", 2.55e-4, across(rows, "C1").mean()),
            Figure(f"Table 4, {method}: C2 (%)", 95.64, across(rows, "C2").mean(), "higher"),
            Figure(f"Fig. 10, {method}: share of samples better than non-robust", 1, better.mean(), "higher"),
        ]
    named = findings.tables.setdefault("named errors", [])
    for at, (table, errors) in enumerate(_NAMED_ERRORS.items()):
        for name, (kind, element, side, error) in errors.items():
            row = _row_of(_system()[0].meters, kind, element, side)
            left = {method: rows[count + at]["misses"][row] for method, rows in methods.items()}
            named.append({"table": table, "reading": name, "error_pu": error} | left)
            findings.figures += [
                Figure(f"{table}, {m}: {name}, error left (pu)", 0.003, left[m]) for m in list(left)[1:]
            ]
    findings.tables["stages"] = [{"method": m} | stage for m, rows in methods.items() for stage in rows[0]["stages"]]
    findings.tables["time"] = [{"method": "exponential, as in Table 4", "seconds": 0.124}] + [
        {"method": method, "seconds": np.median(across(rows, "seconds"))} for method, rows in methods.items()
    ]

    samples, runs = np.arange(count) + 1, {"distributed": distributed, "integrated": integrated}
    curves = [Curve(f"{n}, {key}", samples, across(r, key)) for n, r in runs.items() for key in ("largest", "C1")]
    findings.plots = [
        Plot("Fig. 8: voltage error", "sample", "pu", curves),
        Plot("Fig. 9: time", "sample", "seconds", [Curve(n, samples, across(r, "seconds")) for n, r in runs.items()]),
        *(
            Plot(f"Fig. 10: {key}", "sample", key, [Curve(m, samples, across(r, key)) for m, r in methods.items()])
            for key in ("C1", "C2")
        ),
    ]
    return findings
