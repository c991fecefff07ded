"""Faults of the model against wrong meters. The truth is a power flow of the grid as it really is."""

from dataclasses import replace
from itertools import chain

import numpy as np
import pytest

import tieline
from helpers import case, changed, distance, refusal, run, shared_data, shifted, simulated, statuses, with_switching
from tieline.launcher.session import Session
from tieline_core.estimation.diagnosis.costs import Hypothesis
from tieline_core.estimation.diagnosis.directions import Directions
from tieline_core.estimation.diagnosis.explanations import corrected, of_number
from tieline_core.estimation.diagnosis.screening import Lead
from tieline_core.estimation.diagnosis.tested_fit import TestedFit as Fit
from tieline_core.estimation.measurement_model import MeasurementModel
from tieline_core.grid.part import Part
from tieline_core.measurements.pseudo import with_nominal_loads
from tieline_core.methods.options import Options
from tieline_core.running.team import InProcessTeam
from tieline_sims.bench.diagnosis import Trial, judge
from tieline_sims.bench.substations import with_substations
from tieline_sims.studies.tracking_grids import SYSTEMS


def faulty(name, *events, **settings):
    grid = case(name) if isinstance(name, str) else name
    return grid, *tieline.simulate(grid, event=list(events), status_readings=False, **settings)


def named(result, action="corrected"):
    errors = result.summary["model_errors"]
    return sorted((error["kind"], error["element"]) for error in errors if error["action"] == action)


def sigmas_off(result, truth):
    """Of the buses that are marked ok."""
    buses = result.buses
    magnitudes = np.abs(result.vm - truth.vm) / buses.vm_sigma_pu
    angles = np.abs(result.va - truth.va) / np.maximum(buses.va_sigma_degree, 1e-9)
    return np.maximum(magnitudes, angles)[buses.status == "ok"].max()


def fault_folder(name):
    return shared_data("..") / "faults" / name


@pytest.mark.parametrize("areas", [1, [0, 0, 1, 1, 0, 1, 1, 1, 1, 1, 1, 1, 1, 1]])
def test_the_open_line(areas):
    grid = tieline.read_grid(fault_folder("open-line") / "grid.json")
    result = run(grid, grid.readings, areas)
    (error,) = result.summary["model_errors"]
    assert error | {"given": "closed", "estimated": "open", "element": "line 2", "action": "corrected"} == error
    assert (result.status, result.summary["rejected"], result.branches.p_from_mw[2]) == ("ok", [], 0)


@pytest.mark.parametrize("areas", [1, [0, 0, 0, 1, 1]])
def test_the_stale_tap(areas):
    grid = tieline.read_grid(fault_folder("stale-tap") / "grid.json")
    result = run(grid, grid.readings, areas)
    assert (named(result), result.summary["rejected"]) == ([("ratio", "trafo 1")], [])
    assert result.summary["model_errors"][0]["estimated"] == pytest.approx(1.05, abs=1e-3)
    assert result.vm[3:] == pytest.approx([0.9534, 0.9230], abs=1e-4)


@pytest.mark.parametrize("areas", [1, 3])
def test_two_voltmeters_that_only_check_each_other(areas):
    scan = tieline.read_measurements(fault_folder("two-voltmeters") / "scan.csv", case("case33bw"))
    result = run(scan.grid, with_nominal_loads(scan, 0.3), areas)
    (group,) = result.summary["ambiguous"]
    assert (result.status, {"head-v", "end-v"} <= set(group)) == ("ok", True)
    assert abs(result.vm[17] - 0.9131) < result.buses.vm_sigma_pu[17] * 1.1 < 0.1
    assert "head-v, end-v" in " ".join(result.summary["warnings"])


@pytest.mark.parametrize("areas", [1, 2])
def test_a_shunt_that_is_counted_twice(areas):
    grid, _, truth = simulated("case14")
    result = run(grid, tieline.read_measurements(fault_folder("one-error-diverges") / "scan.csv", grid), areas)
    assert (result.status, result.summary["rejected"], named(result)) == ("ok", ["m32"], [])
    assert distance(result, truth) < 2e-3


def test_no_single_gross_error_makes_robust_diverge_at_tight_sigmas():
    grid, scan, truth = simulated("case14", noise=False)
    scan = scan.take(np.isin(scan.columns()["type"], ["vm", "p_inj", "q_inj"]))
    is_power = scan.columns()["type"] != "vm"
    scan = scan.with_values(scan.values, np.where(is_power, 0.02, 0.01))
    for name in scan.readings.id[is_power]:
        wrong = shifted(scan, **{name: 21.0})
        if run(grid, wrong, method="wls").error is None:
            result = run(grid, wrong)
            assert result.error is None, name
            assert name in [*result.summary["rejected"], *chain(*result.summary["ambiguous"])] or result.status != "ok"
            assert result.status != "ok" or sigmas_off(result, truth) < 6, name


@pytest.mark.parametrize(
    ("name", "event", "kind", "element", "estimated"),
    [
        ("case39", "breaker:3", "status", 3, "open"),
        ("case39", "breaker:3,side=to", "status", 3, "open at the to end"),
        ("case33bw", "breaker:35", "status", 35, "closed"),
        ("case33bw", "breaker:30", "status", 30, "open"),
        ("case39", "tap:21,ratio=1.04", "ratio", 21, 1.04),
        ("case14", "tap:9,shift=3", "shift", 9, 3.0),
        ("case39", "impedance:10,factor=2", "impedance", 10, 2 * abs(0.0002 + 0.0026j)),
        ("case118", "shunt:5,mvar=0", "shunt", 5, 0.0),
        ("hybrid33", "breaker:dc_line=2", "status", 2, "open"),
    ],
)
def test_each_kind_of_fault_is_corrected_alike_in_any_areas(name, event, kind, element, estimated):
    grid, scan, truth = faulty(name, event, sigma=0.0002 if "33" in name else 0.001)
    if kind == "shunt":  # with a meter there, a wrong shunt and a wrong meter tie
        scan = scan.take(~((scan.columns()["element"] == 5) & np.isin(scan.columns()["type"], ["p_inj", "q_inj"])))
    results = [run(grid, scan, areas, coupling=coupling) for areas, coupling in ((1, ""), (4, ""), (6, "tree"))]
    for result in results:
        assert (result.status, named(result), result.summary["rejected"]) == ("ok", [(kind, element)], [])
        found = result.summary["model_errors"][0]["estimated"]
        assert found == (
            estimated if kind == "status" else pytest.approx(estimated, rel=0.03, abs=0.3 * (not estimated))
        )
        assert statuses(result) == statuses(truth)
        assert sigmas_off(result, truth) < 4.5
        assert distance(result, results[0]) < 1e-6


def test_a_section_without_supply_is_found_under_admm_too():
    grid, scan, truth = faulty("case33bw", "breaker:25", sigma=0.0002)
    result = run(grid, scan, 3, coupling="admm")
    assert (named(result), statuses(result)) == ([("status", 25)], statuses(truth))


def test_a_line_is_named_in_a_node_breaker_grid():
    grid, scan, truth = faulty("case39", "breaker:3")
    detailed = with_substations(grid).grid
    result = run(detailed, replace(scan, grid=detailed), 2)
    assert named(result) == [("status", 3)]
    assert np.abs(result.vm[:39] - truth.vm).max() < 1e-3


def test_all_phases_of_a_feeder_switch_are_named():
    pytest.importorskip("opendssdirect")
    grid = tieline.read_grid(shared_data("ieee123") / "IEEE123Master.dss")
    _, scan, truth = faulty(grid, "breaker:line.sw5")
    result = run(grid, scan, 3)
    assert (named(result), statuses(result)) == ([("status", "line.sw5")] * 3, statuses(truth))


def test_several_faults_beside_gross_errors():
    grid, scan, truth = faulty("case118", "breaker:38", "breaker:97", "tap:8,ratio=1.01", bad=0.01)
    result = run(grid, scan, 3)
    assert (result.status, named(result)) == ("ok", [("ratio", 8), ("status", 38), ("status", 97)])
    assert set(result.summary["rejected"]) <= set(truth.summary["rejected"])
    assert sigmas_off(result, truth) < 4.5


def test_suns_ten_lines_are_all_found():
    grid = case("case118")
    ends = np.sort(grid.buses.id[[grid.branches.from_bus, grid.branches.to_bus]], axis=0)
    lines = [grid.branches.id[(pair == ends.T).all(axis=1)][0] for pair in SYSTEMS["case118"].opened_lines]
    _, scan, truth = faulty(grid, *(f"breaker:{line}" for line in lines), relative_sigma=0.02, voltage_sigma=0.01)
    result = run(grid, scan)
    assert (result.status, named(result)) == ("ok", [("status", line) for line in sorted(lines)])
    assert sigmas_off(result, truth) < 4.5


@pytest.mark.parametrize("kind", ["none", "gross error", "open, given as closed", "closed, given as open", "ratio"])
def test_seeded_trials_have_one_verdict_in_any_areas(kind):
    for seed in range(2):
        for verdict in judge(Trial("case118", "partial", kind, seed)):
            assert verdict.named == (kind not in ("none", "gross error"))
            assert (verdict.as_in_one_area, verdict.misnamed, verdict.suspect, verdict.far) == (
                True,
                False,
                False,
                False,
            )


def test_a_radial_ratio_ties_with_the_one_voltmeter_behind_it():
    grid, scan, truth = faulty("case39", "tap:5,ratio=1.05", sigma=0.004)
    result = run(grid, scan, 3)
    assert (result.status, named(result), named(result, "possible")) == ("ok", [], [("ratio", 5)])
    assert sigmas_off(result, truth) < 4.5 < sigmas_off(run(grid, scan, model_errors="ignore"), truth)


@pytest.mark.parametrize("areas", [1, 3])
def test_a_load_that_the_file_lacks_is_suspect(areas):
    real = case("case39")
    _, scan, truth = faulty(real)
    given = changed(real, "loads", in_service=real.buses.id[real.loads.bus] != 4)
    scan = scan.take(~((scan.columns()["element"] == 4) & np.isin(scan.columns()["type"], ["p_inj", "q_inj"])))
    result = run(given, replace(scan, grid=given), areas)
    assert (result.status, named(result)) == ("partial", [])
    assert 4 in result.summary["suspect_buses"]
    assert "suspect" in statuses(result, "branches")
    assert np.isfinite(result.buses.vm_pu).all()
    assert sigmas_off(result, truth) < 4.5


@pytest.mark.parametrize(
    ("method", "uncertainty"), [("wls", True), ("wls", False), ("bilinear", True), ("exponential", True)]
)
def test_other_methods_mark_the_misfit_but_not_sigmas_that_are_too_small(method, uncertainty):
    grid, scan, _ = faulty("case118", "breaker:21", sigma=0.004)
    result = run(grid, scan, 3, method=method, uncertainty=uncertainty)
    assert result.status == "partial"
    assert {15, 17} & set(result.summary["suspect_buses"])
    assert not set(range(75, 113)) & set(result.summary["suspect_buses"])
    assert run(grid, scan, method=method, model_errors="ignore").status == "ok"
    clean = simulated("case118")[1]
    noisy = run(grid, clean.with_values(clean.values, clean.sigmas / 1.6), method=method, uncertainty=uncertainty)
    assert (noisy.status, noisy.summary["chi_square"]["passed"]) == ("ok", False)
    assert "cannot correct" in refusal(Options, method, model_errors="correct")


def test_report_names_the_fault_and_leaves_the_model():
    grid, scan, truth = faulty("case39", "breaker:3")
    result = run(grid, scan, 2, model_errors="report")
    assert (result.status, named(result)) == ("partial", [])
    assert ("status", 3) in named(result, "possible")
    assert result.branches.from_closed[2] == 1
    assert sigmas_off(result, truth) < 4.5


@pytest.mark.parametrize(("method", "areas"), [("robust", 1), ("robust", 3), ("track", 3)])
def test_a_correction_is_remembered_until_the_meters_or_a_status_say_otherwise(method, areas):
    grid, scans, truths = faulty("case39", "breaker:3@1-2", "breaker:10@4-6", scans=8, fluctuation=0.002)
    scans = list(scans.scans())
    scans[6] = with_switching(grid, scans[6], "status,10,,,open").at(6)
    scans[7] = with_switching(grid, scans[7], "status,10,,,closed").at(7)
    with Session(grid, areas, Options(method), InProcessTeam) as session:
        results = [session.estimate(scan) for scan in scans]
    assert [[element for _, element in named(result)] for result in results] == [[], [3], [3], [], [10], [10], [], []]
    assert all(distance(result, truth) < 2e-3 for result, truth in zip(results, truths, strict=True))
    assert {result.status for result in results} == {"ok"}
    assert ["diagnosis" in result._reports[0].rounds for result in results[1:3]] == [True, False] or areas == 1
    if method == "track":
        assert (results[2].summary["event"], results[2].summary["suspect_branches"]) == ("topology", [3])


@pytest.mark.parametrize("hypothesis", [kind for kind in Hypothesis if kind.is_of_number])
def test_directions_equal_finite_differences(hypothesis):
    grid, scan, _ = simulated("case14", pmu_share=0.5)
    grid = changed(grid, "branches", impedance=grid.branches.impedance + 0.01)
    with Session(grid, 1, Options(), InProcessTeam) as session:
        session.estimate(replace(scan, grid=grid))
        solver = session.team.parties["area-1"].method.solver
    part = solver.original_part
    fit = Fit(solver, None, solver.last_test)
    solver.model.equations.values(solver.state)
    lead = Lead(hypothesis, np.array([8]), 1.0)
    values = []
    for size in (-1e-5, 1e-5):
        switching = corrected(part.configuration.switching, [of_number(lead, size, part)])
        moved = Part(part.equipment, replace(part.configuration, switching=switching))
        values.append(MeasurementModel(moved, solver.original_meters, True).equations.values(solver.state))
    direction = Directions(fit).on_rows(hypothesis, lead.elements)
    polar = solver.model.equations.axis == 0
    assert np.abs(direction).max() > 0.01
    assert direction[polar] == pytest.approx(((values[1] - values[0]) / 2e-5)[polar], abs=1e-6)
