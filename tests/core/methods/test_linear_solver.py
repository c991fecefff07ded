"""Every status of HiGHS is judged, and the user's own use of HiGHS is left alone."""

import subprocess
import sys
from dataclasses import replace

import highspy
import numpy as np
import pytest

import tieline
from helpers import ROOT, distance, run, simulated
from tieline_core.linalg.terms import Terms
from tieline_core.methods.wlav.linear_solver import LinearSolver
from tieline_core.methods.wlav.program import Program

NOTHING = np.empty(0)
FIRST = np.array([0])
ERROR = highspy.HighsStatus.kError


def median_program(targets=(1.0, 2.0, 7.0), slope=1.0, exact=False):
    """Readings of one unknown, whose least absolute residuals are at their median."""
    count = len(targets)
    rows = Terms.picking(np.zeros(count, dtype=np.int64), slope)
    no_cones = Terms.picking(np.empty(0, dtype=np.int64))
    return Program(rows, np.array(targets), np.full(count, exact), np.zeros(1), no_cones, NOTHING, FIRST)


def loaded(program):
    solver = LinearSolver()
    solver.load(program, NOTHING)
    return solver


def test_terms_in_the_same_place_add_up():
    program = median_program()
    assert loaded(replace(program, rows=program.rows + program.rows)).solve() == pytest.approx([1.0])


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda solver: solver.load(median_program(slope=1e16), NOTHING), "refusal of the program"),
        (lambda solver: solver.load(median_program((1.0, np.nan)), NOTHING), "refusal of the program"),
        (lambda solver: solver.load(median_program(slope=np.nan), NOTHING), "not finite in the program"),
        (lambda solver: solver.add_rows(np.array([[1e16]]), np.zeros(1), np.zeros(1)), "refusal of new rows"),
        (lambda solver: solver.add_rows(np.array([[np.nan]]), np.zeros(1), np.zeros(1)), "not finite in new rows"),
        (lambda solver: solver.set_targets(FIRST, np.array([1e21])), "refusal of a target"),
        (lambda solver: solver.set_bounds(FIRST, np.array([np.nan]), np.ones(1)), "refusal of new bounds"),
        (lambda solver: solver.set_costs(np.array([99]), np.ones(1)), "refusal of new costs"),
        (lambda solver: solver.set_costs(FIRST, np.array([np.nan])), "not finite in new costs"),
        (lambda solver: solver.set_bounds(FIRST, np.ones(1), np.zeros(1)), "Infeasible"),
        (lambda solver: solver.set_costs(FIRST, np.array([5.0])), "Unbounded"),
    ],
)
def test_a_change_that_cannot_be_made_gives_no_solution_until_the_next_program(change, words):
    solver = loaded(median_program())
    assert solver.solve() == pytest.approx([2.0])
    change(solver)
    assert solver.solve() is None
    assert words in solver.status
    solver.load(median_program((3.0, 4.0, 9.0)), NOTHING)
    assert solver.solve() == pytest.approx([4.0])


def test_a_negligible_entry_is_no_fault():
    solver = loaded(median_program())
    solver.add_rows(np.array([[1.0, 1e-12]]), np.array([3.0]), np.array([np.inf]))
    assert solver.solve() == pytest.approx([3.0])


@pytest.mark.parametrize(("target", "holds"), [(0.0, True), (1.0, False), (-1.0, False)])
def test_an_equation_without_unknowns_must_hold(target, holds):
    program = median_program((target,), exact=True)
    rows = replace(program.cone_rows, count=1)
    solver = loaded(replace(program, rows=rows, costs=NOTHING, columns=FIRST[:0]))
    assert (solver.solve() is not None) == holds


def test_a_refused_run_does_not_pass_for_the_optimum_before_it(monkeypatch):
    solver = loaded(median_program())
    solver.solve()
    monkeypatch.setattr(highspy.Highs, "run", lambda _: ERROR)
    assert solver.solve() is None


def test_the_primal_method_takes_over_where_the_dual_one_breaks_down(monkeypatch):
    real_run = highspy.Highs.run
    strategies = []

    def primal_only(highs):
        strategies.append(highs.getOptions().simplex_strategy)
        return real_run(highs) if strategies[-1] == highspy.simplex_constants.kSimplexStrategyPrimal else ERROR

    monkeypatch.setattr(highspy.Highs, "run", primal_only)
    solver = loaded(median_program())
    assert solver.solve() == pytest.approx([2.0])
    assert solver.solve() == pytest.approx([2.0])
    assert strategies[:3] == strategies[3:], "each solve starts with the quicker method"


def test_a_refused_basis_is_done_without(monkeypatch):
    solver = loaded(median_program())
    solver.solve()
    monkeypatch.setattr(highspy.Highs, "setBasis", lambda *_: ERROR)
    solver.load(median_program((9.0, 3.0, 4.0)), NOTHING)
    assert solver.solve() == pytest.approx([4.0])


@pytest.mark.parametrize("call", ["setOptionValue", "passModel", "addRows", "changeRowBounds", "run"])
@pytest.mark.parametrize("options", [{}, {"agreement": "printed"}, {"variant": "paper"}])
def test_a_refusal_fails_the_scan_in_every_area(monkeypatch, call, options):
    grid, scan, _ = simulated("case33bw", noise=False)
    monkeypatch.setattr(highspy.Highs, call, lambda *_: ERROR)
    result = run(grid, scan, 2, method="linear-wlav", **options)
    assert result.status == "failed"
    assert isinstance(result.error, tieline.DivergenceError)
    assert "HiGHS" in str(result.error) or "failure in another area" in str(result.error)


def test_an_estimate_follows_a_refused_one(monkeypatch):
    grid, scan, truth = simulated("case14", noise=False)
    with tieline.Estimator(grid, scan, method="linear-wlav") as estimator:
        with monkeypatch.context() as patch, pytest.raises(tieline.DivergenceError, match="refusal of the program"):
            patch.setattr(highspy.Highs, "passModel", lambda *_: ERROR)
            estimator.estimate()
        assert distance(estimator.estimate(), truth) < 1e-6


BESIDE_THE_USERS_OWN = """
import highspy
from scipy.optimize import linprog
from helpers import distance, run, simulated

def own_program(threads):
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("threads", threads)
    highs.addVar(2, 3)
    highs.changeColCost(0, 1)
    assert highs.run() == highspy.HighsStatus.kOk
    assert highs.getObjectiveValue() == 2
    assert linprog([1], bounds=[(2, 3)], options={"threads": 2}).fun == 2

grid, scan, truth = simulated("case14", noise=False)
for threads in (3, 3, 4, 0):
    own_program(threads)
    assert distance(run(grid, scan, method="linear-wlav"), truth) < 1e-6
"""


def test_the_users_own_programs_run_before_and_after_with_other_threads():
    done = subprocess.run(
        [sys.executable, "-c", BESIDE_THE_USERS_OWN], cwd=ROOT / "tests", capture_output=True, text=True, timeout=240
    )
    assert done.returncode == 0, done.stderr
