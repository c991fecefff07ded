"""Huang, Zhao, Wei, Pau and Sun, section IV: thinly metered AC/DC feeders, with injections learned from history."""

from __future__ import annotations

import time
from dataclasses import replace
from typing import Any

import numpy as np

from tieline.launcher.session import Session, real_team
from tieline_core.arrays import Floats
from tieline_core.formats.bundled import load_grid
from tieline_core.grid.part import whole
from tieline_core.grid.tables import DC
from tieline_core.learning.history import tabulated
from tieline_core.learning.training import Lesson, learn
from tieline_core.measurements.alignment import aligned
from tieline_core.measurements.meters import CODES
from tieline_core.measurements.pseudo import filled_in
from tieline_core.measurements.readings import Measurements
from tieline_core.methods.options import Options
from tieline_core.results.result import Result
from tieline_core.running.team import InProcessTeam
from tieline_sims.figures import Curve, Figure, Findings, Plot
from tieline_sims.profiles import STEPS_PER_HOUR
from tieline_sims.smart_feeder import SmartFeeder
from tieline_sims.studies.settings import Settings

LEARNED, PSEUDO, HELD, LINEAR = "learned", "30% pseudo", "last hourly reading", "linear regression"
ALONE = "learned, from SCADA alone"
WLAV = "linear WLAV"
_METHODS: dict[str, tuple[Any, Options]] = {
    "centralised WLS": (1, Options(uncertainty=False)),
    "distributed WLS": ("grid", Options(coupling="tree", uncertainty=False)),
    WLAV: ("grid", Options("linear-wlav", uncertainty=False)),
}
_TABLE_2 = {"acdc33": (138, 81), "acdc106": (203, 116)}
_CASES = ("a line's P doubled", "a converter's P doubled", "a line's P and Q reversed")
Sample = tuple[Measurements, Result]


def prepared(name: str, seed: int, quick: bool) -> tuple[SmartFeeder, Lesson]:
    feeder = SmartFeeder(load_grid(name), seed, simbench=not quick)
    samples = 3000 if quick else 10_000
    return feeder, learn(whole(feeder.grid), tabulated(feeder.history()), feeder.scan(0)[0], samples, seed)


def _spoilt(feeder: SmartFeeder, scan: Measurements, case: str, turn: int) -> Measurements:
    kinds = np.flatnonzero(feeder.scada.type == CODES["vsc_p" if "converter" in case else "p_flow"])
    values, row = scan.values.copy(), kinds[turn % len(kinds)]
    values[row : row + 1 + ("Q" in case)] *= -1 if "Q" in case else 2
    return scan.with_values(values)


def _reading_sets(feeder: SmartFeeder, lesson: Lesson, hours: int, seed: int) -> dict[str, list[Sample]]:
    """The three scans after a smart-meter reading, in hours spread over the test period, each made up in every way."""
    sets: dict[str, list[Sample]] = {}
    random, forgetful = np.random.default_rng(seed), lesson.network.expect
    for hour in np.sort(random.choice(feeder.test_scans // STEPS_PER_HOUR, hours, replace=False)).tolist():
        reading, *samples = (feeder.scan(hour * STEPS_PER_HOUR + quarter) for quarter in range(STEPS_PER_HOUR))
        for model in (lesson.network, lesson.linear):
            model.fill_in(reading[0])
        for scan, truth in samples:
            true, expected = truth.tables.injected(feeder.smart), forgetful(scan)
            made = {
                LEARNED: lesson.network.fill_in(scan), LINEAR: lesson.linear.fill_in(scan),
                ALONE: filled_in(scan, expected.meters, expected.values, expected.sigmas),
                HELD: [*aligned(reading[0].followed_by(scan))][1],
            }  # fmt: skip
            for share in (0.1, 0.3):
                sigmas = np.maximum(share * np.abs(true), 1e-6)
                made[f"{share:.0%} pseudo"] = filled_in(scan, feeder.smart, random.normal(true, sigmas), sigmas)
            for case in _CASES:
                made[f"{LEARNED}, {case}"] = lesson.network.fill_in(_spoilt(feeder, scan, case, hour))
                made[f"{PSEUDO}, {case}"] = _spoilt(feeder, made[PSEUDO], case, hour)
            for name, one in made.items():
                sets.setdefault(name, []).append((one, truth))
    return sets


def _injection_errors(feeder: SmartFeeder, samples: list[Sample]) -> Floats:
    rows = []
    for scan, truth in samples:
        order = np.argsort(scan.readings.places())
        at = order[np.searchsorted(scan.readings.places()[order], feeder.smart.places())]
        rows.append(np.abs((scan.values * scan.readings.scale)[at] - truth.tables.injected(feeder.smart)))
    return np.array(rows)


def _estimate(
    feeder: SmartFeeder, samples: list[Sample], areas: Any, options: Options, team: Any = InProcessTeam
) -> list[Result]:
    with Session(feeder.grid, areas, options, team) as session:
        return [session.estimate(scan) for scan, _ in samples]


def _state_errors(results: list[Result], samples: list[Sample]) -> Floats:
    """By scan and bus, for the scans that have an estimate: the errors of the angle, of the magnitude, and of the
    voltage against the mean of its AC or DC grid, whose level the few voltmeters alone set."""
    island = samples[0][1].tables.network.part.nodes.island
    pairs = [(result, truth) for result, (_, truth) in zip(results, samples, strict=True) if result.status == "ok"]
    misses = np.reshape(
        [(one.tables.state - truth.tables.state)[: len(island)] for one, truth in pairs], (-1, len(island), 2)
    )
    together = (island[:, None] == island) / np.bincount(island)[island]
    return np.abs(np.dstack([misses, np.hypot(misses[:, :, 0], misses[:, :, 1] - misses[:, :, 1] @ together)]))


def _job(name: str, quick: bool, seed: int) -> Findings:
    feeder, lesson = prepared(name, seed, quick)
    is_main, findings = name == "acdc33", Findings(name)
    sets = _reading_sets(feeder, lesson, (12 if quick else 100) if is_main else (2 if quick else 20), seed)
    _add_injections(findings, feeder, sets)
    _add_states(findings, feeder, sets if is_main else {key: sets[key] for key in (LEARNED, PSEUDO, HELD)})
    _add_agreement(findings, feeder, sets[LEARNED][:30])
    for method, published in zip(list(_METHODS)[1:], _TABLE_2[name], strict=True):
        results = _estimate(feeder, sets[LEARNED][:60], *_METHODS[method], real_team)
        milliseconds = 1000 * float(np.median([result.seconds for result in results[1:]]))
        findings.figures.append(Figure(f"Table 2, {name}, {method}: ms", published, milliseconds))
    return findings


def _add_injections(findings: Findings, feeder: SmartFeeder, sets: dict[str, list[Sample]]) -> None:
    name, is_reactive = findings.title, feeder.smart.type == CODES["q_inj"]
    errors = {key: _injection_errors(feeder, samples) for key, samples in sets.items() if "a " not in key}
    rows = {
        key: {f"{size} {power} error (pu)": float(reduce(misses[:, chosen]))
              for size, reduce in (("mean", np.mean), ("largest", np.max))
              for power, chosen in (("P", ~is_reactive), ("Q", is_reactive))}
        for key, misses in errors.items()
    }  # fmt: skip
    findings.tables[f"injections, {name}"] = [{"injections": key} | row for key, row in rows.items()]
    for (label, measured), published in zip(rows[LEARNED].items(), (5.29e-4, 2.31e-4, 0.0058, 0.003), strict=True):
        findings.figures += [Figure(f"Table 1: {label}", published, measured)] * (name == "acdc33")
    for rival in (PSEUDO, HELD):
        findings.figures.append(
            Figure(f"{name}: injection error, learned over {rival}", 1, errors[LEARNED].mean() / errors[rival].mean())
        )
    ratio = errors[LINEAR].mean() / errors[LEARNED].mean()
    findings.notes.append(
        f"{name}: a linear regression has {ratio:.2f} times the network's error"
        + (", so it does as well; `tieline learn --linear` keeps it." if ratio < 1.03 else ".")
    )
    buses = feeder.grid.buses.id[feeder.smart.element[~is_reactive]]
    curves = [Curve(key, buses, errors[key][:, ~is_reactive].mean(axis=0)) for key in (LEARNED, LINEAR, HELD, PSEUDO)]
    findings.plots.append(Plot(f"Fig. 7: mean error of P, {name}", "bus", "pu", curves))


def _add_states(findings: Findings, feeder: SmartFeeder, sets: dict[str, list[Sample]]) -> None:
    name, is_dc, rows = findings.title, feeder.grid.buses.phase == DC, {}
    by_bus: dict[str, Floats] = {}
    for method, (areas, options) in _METHODS.items():
        for key, samples in sets.items():
            errors = _state_errors(_estimate(feeder, samples, areas, options), samples)
            by_bus[f"{method}, {key}"] = errors.mean(axis=0)
            rows[method, key] = {
                "voltage error (pu)": np.hypot(*errors.T[:2]).mean(),
                "voltage profile error (pu)": errors[:, :, 2].mean(),
                "AC magnitude error (pu)": errors[:, ~is_dc, 1].mean(),
                "DC error (pu)": errors[:, is_dc, 1].mean(),
                "angle error (degree)": np.degrees(errors[:, ~is_dc, 0].mean()),
                "largest angle error (degree)": np.degrees(errors[:, :, 0].max()),
                "a scan's largest voltage error (pu)": errors[:, :, 1].max(axis=1).mean(),
                "scans without an estimate": len(samples) - len(errors),
            }
    findings.tables[f"voltages, {name}"] = [
        {"method": method, "readings": key} | row for (method, key), row in rows.items()
    ]

    def ratio(method: str, key: str, over: str, column: str) -> float:
        return float(rows[method, key][column] / rows[method, over][column])

    findings.figures += [
        *(
            Figure(
                f"{name}, {method}: {column}, learned over {rival}", 1, ratio(method, LEARNED, rival, f"{column} (pu)")
            )
            for method in ("centralised WLS", WLAV)
            for column in ("voltage error", "voltage profile error")
            for rival in (PSEUDO, HELD)
        ),
        Figure(
            f"{name}, {WLAV}: largest angle error (degree)", 0.4, rows[WLAV, LEARNED]["largest angle error (degree)"]
        ),
        *(
            Figure(
                f"{WLAV}, {case}: largest voltage error over the clean one",
                1.5,
                ratio(WLAV, key, LEARNED, "a scan's largest voltage error (pu)"),
            )
            for case in _CASES
            if (key := f"{LEARNED}, {case}") in sets
        ),
        Figure(
            f"{name}, {WLAV}: scans without an estimate",
            0,
            sum(rows[WLAV, key]["scans without an estimate"] for key in sets),
        ),
    ]
    for half, label in ((1, "voltage error (pu)"), (0, "angle error (rad)")):
        shown = [key for key in by_bus if key.endswith((LEARNED, PSEUDO)) and not key.startswith("distributed")]
        curves = [Curve(key, feeder.grid.buses.id, by_bus[key][:, half]) for key in shown]
        findings.plots.append(Plot(f"Figs. 8 and 9: mean {label}, {name}", "bus", label, curves))


def _add_agreement(findings: Findings, feeder: SmartFeeder, samples: list[Sample]) -> None:
    """The default and the printed iteration, each against one region on the same linear program."""
    name, options, rows = findings.title, _METHODS[WLAV][1], []
    for label, chosen in (("cuts", options), ("printed", replace(options, passes=1, agreement="printed"))):
        pairs = zip(
            _estimate(feeder, samples, "grid", chosen),
            _estimate(feeder, samples, 1, replace(chosen, agreement="cuts")),
            strict=True,
        )
        agreed = [(many, one) for many, one in pairs if many.has_tables]
        excess = [many.summary["objective"] / one.summary["objective"] - 1 for many, one in agreed]
        rows.append({
            "agreement": label, "largest excess of the objective": np.max(np.abs(excess), initial=0),
            "exchanges": np.mean([many.summary["exchanges"] for many, _ in agreed] or [np.nan]),
            "scans that did not agree": len(samples) - len(agreed),
        })  # fmt: skip
    findings.tables[f"agreement, {name}"] = rows
    findings.figures.append(
        Figure(
            f"{name}: objective across areas over that of one, less 1", 1e-3, rows[0]["largest excess of the objective"]
        )
    )


def speed(quick: bool) -> list[Figure]:
    began = time.perf_counter()
    feeder, lesson = prepared("acdc33", 0, quick)
    learning, model, seconds = time.perf_counter() - began, lesson.network, []
    samples = [feeder.scan(number) for number in range(8 if quick else 100)]
    for at, (scan, truth) in enumerate(samples):
        began = time.perf_counter()
        samples[at] = (model.fill_in(scan), truth)
        seconds.append(time.perf_counter() - began)
    results = _estimate(feeder, samples, "grid", Options("linear-wlav"), real_team)
    return [
        Figure("learning acdc33: seconds", 120, learning),
        Figure("applying the model: ms", 2, 1000 * float(np.median(seconds))),
        Figure(
            "linear-wlav, acdc33, three running agents: ms",
            40,
            1000 * float(np.median([r.seconds for r in results[1:]])),
        ),
    ]


def study(settings: Settings) -> Findings:
    profiles = (
        "synthetic: 60 days to learn, and 30"
        if settings.quick
        else "SimBench's: January to August to learn, and the rest"
    )
    notes = [
        f"The load profiles are {profiles} to test. Errors are over the scans between smart-meter readings, in per "
        "unit of 10 MVA. Both WLS estimators test normalised residuals. Table 2 is timed with a process for each area."
    ]
    findings = Findings("Injections learned from smart meters (Huang et al.)", notes)
    for one in settings.run(_job, [(name, settings.quick, settings.seed) for name in _TABLE_2]):
        findings.notes += one.notes
        findings.figures += one.figures
        findings.tables |= one.tables
        findings.plots += one.plots
    return findings
