"""Time, memory and accuracy of the methods that serve one purpose each."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from tieline.launcher.session import Session
from tieline_core.compiled import compile_from_now_on
from tieline_core.methods.options import Options
from tieline_core.results.result import Result
from tieline_sims.bench.cases import load_case, machine, peak_megabytes
from tieline_sims.events import Event
from tieline_sims.figures import Figure, Findings
from tieline_sims.metering import Accuracy
from tieline_sims.simulation import Simulation
from tieline_sims.studies import feeder_socp, smart_meters

_SCADA = Accuracy(1e-3, 0.02, 0.01)


def _phasors(result: Result) -> Any:
    return result.vm * np.exp(1j * np.radians(result.va))


def _tracking_speed(quick: bool) -> list[Figure]:
    grid = load_case("case118" if quick else "case1354pegase")
    scans = [scan for scan, _ in Simulation(scans=10 if quick else 60, accuracy=_SCADA).run(grid)]
    with Session(grid, 2, Options("track")) as session:
        seconds = [session.estimate(scan).seconds for scan in scans][1:]
        memory = max(map(peak_megabytes, session.team.pids.values()))
    name = f"track, {grid.name} in 2 areas"
    return [
        Figure(f"{name}: scans a second", 10, 1 / float(np.mean(seconds)), "higher"),
        Figure(f"{name}: largest process (MB)", 500, memory),
    ]


def _tracking_gain(quick: bool) -> list[Figure]:
    figures = []
    for name in ("case39",) if quick else ("case39", "case118"):
        grid = load_case(name)
        step = Event("load-step", 20)
        conditions: dict[str, tuple[dict[str, Any], slice, float]] = {
            "loads move 1% a scan": ({}, slice(None), 0.8),
            "loads stray by 4%": ({"fluctuation": 0, "jitter": 0.04}, slice(None), 1),
            "the two scans after a 30% step": ({"events": (step,)}, slice(21, 23), 1),
        }
        for condition, (settings, span, bound) in conditions.items():
            errors = {"track": 0.0, "wls": 0.0}
            for seed in range(2 if quick else 10):
                series = list(Simulation(seed, accuracy=_SCADA, scans=40, **settings).run(grid))
                for method in errors:
                    with Session(grid, 1, Options(method)) as session:
                        misses = [_phasors(session.estimate(scan)) - _phasors(truth) for scan, truth in series]
                    errors[method] += np.abs(misses[span]).mean()
            figures.append(
                Figure(f"track over wls, {name}, {condition}: error", bound, errors["track"] / errors["wls"])
            )
    return figures


def _cone_speed(quick: bool, feeder: Path | None) -> list[Figure]:
    figures = []
    for name, bound in {"1.909": 15.0, **({"IEEE 123": 300.0} if feeder else {})}.items():
        system = feeder_socp.system(name, 0, feeder)
        with Session(system.plant.grid, 1, Options("socp")) as session:
            seconds = [session.estimate(system.scan(0, sample)).seconds for sample in range(5 if quick else 51)]
        figures.append(
            Figure(f"socp, {system.plant.grid.name}: ms an estimate", bound, 1000 * float(np.median(seconds[1:])))
        )
    return figures


def methods(quick: bool, feeder: Path | None = None, progress: Callable[[Any], Any] = iter) -> Findings:
    compile_from_now_on()
    measures = [_tracking_speed, _tracking_gain, partial(_cone_speed, feeder=feeder), smart_meters.speed]
    figures = [figure for measure in progress(measures) for figure in measure(quick)]
    return Findings("Methods", [f"On {machine()}. Errors are mean distances from the true voltage phasors."], figures)
