"""The traffic of the default method, with its error bars and diagnosis, over whole series of scans."""

from __future__ import annotations

from functools import cache, partial
from statistics import fmean, median

from tieline.launcher.session import Session
from tieline_core.measurements.readings import Measurements
from tieline_core.methods.options import Options
from tieline_sims.bench import Step
from tieline_sims.bench.cases import BYTES_PER_READING, field_scans, load_case, moving_scans
from tieline_sims.figures import Figure, Findings

_NEXT_SCANS = 40
_TARGET_AREAS = 8
_TARGETS = {"field": (16, 1.0), "clean": (6, 0.25)}
"""In so many areas, by kind of scan: the most rounds, and the largest share of the raw bytes."""
_ADMM_CASES = ("case118", "case1354pegase")
_ADMM_AREAS = 4
_MOST_ADMM_ROUNDS = 300


def default_steps(quick: bool, case: str | None, counts: list[int] | None) -> list[Step]:
    """Count a series of field scans and one of clean scans at each count of areas, and ADMM's first scans."""
    case = case or ("case118" if quick else "case9241pegase")
    steps: list[Step] = [
        partial(_add_series, case, 3 if quick else _NEXT_SCANS + 1, areas, kind)
        for areas in counts or ([2] if quick else [2, _TARGET_AREAS])
        for kind in _TARGETS
    ]
    return steps + ([] if quick else [partial(_add_admm_figure, name) for name in _ADMM_CASES])


@cache
def _clean_scans(case: str, count: int) -> list[Measurements]:
    return moving_scans(load_case(case), count)


def _add_series(case: str, count: int, areas: int, kind: str, findings: Findings) -> None:
    clean = _clean_scans(case, count)
    scans = field_scans(clean) if kind == "field" else clean
    with Session(clean[0].grid, areas, Options()) as session:
        first, *counted = (session.estimate(scan).traffic for scan in scans)
    rounds = [one["rounds"] for one in counted]
    first_share, *shares = (one["bytes"] / BYTES_PER_READING / len(clean[0]) for one in (first, *counted))
    row = {"case": case, "areas": areas, "scans": kind, "rounds": median(rounds), "mean_rounds": fmean(rounds)}
    row |= {"share_of_raw": median(shares), "mean_share_of_raw": fmean(shares), "first_share": first_share}
    findings.tables.setdefault("defaults", []).append(row)
    if areas == _TARGET_AREAS:
        name = f"{kind} scans, {case} in {areas} areas, medians"
        most_rounds, most_share = _TARGETS[kind]
        findings.figures.append(Figure(f"{name}: rounds", most_rounds, median(rounds)))
        findings.figures.append(Figure(f"{name}: share of the raw bytes", most_share, median(shares)))


def _add_admm_figure(case: str, findings: Findings) -> None:
    grid = load_case(case)
    with Session(grid, _ADMM_AREAS, Options(coupling="admm")) as session:
        rounds = session.estimate(moving_scans(grid, 1)[0]).traffic["rounds"]
    findings.figures.append(
        Figure(f"first scan, {case} in {_ADMM_AREAS} areas, admm: rounds", _MOST_ADMM_ROUNDS, rounds)
    )
