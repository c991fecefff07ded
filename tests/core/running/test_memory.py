"""What an estimator has finished with must be freed at once.

Python looks for reference cycles by the count of objects, not by their size. So the factors of a party that is in one
stay for thousands of scans, and a service grows with each new start.
"""

import gc
from contextlib import contextmanager

import numpy as np
import pytest

import tieline
from helpers import case, run, shifted, simulated, with_switching
from tieline.launcher.session import Session
from tieline_core.methods.options import Options
from tieline_core.methods.table import METHODS
from tieline_core.running.team import InProcessTeam


@contextmanager
def left_in_cycles():
    """Gives a set, which afterwards has the names of our classes whose objects only the collector could free."""
    names = set()
    gc.collect()
    gc.set_debug(gc.DEBUG_SAVEALL)
    try:
        yield names
        gc.collect()
        names.update(type(one).__name__ for one in gc.garbage if type(one).__module__.startswith("tieline"))
    finally:
        gc.set_debug(0)
        gc.garbage.clear()


def test_a_cycle_is_seen():
    with left_in_cycles() as names:
        loop = [Options()]
        loop.append(loop)
        del loop
    assert "Options" in names


@pytest.mark.parametrize(
    ("method", "coupling"), [(name, coupling) for name, entry in METHODS.items() for coupling in entry.couplings]
)
def test_every_method_is_freed_after_a_switching_and_at_its_end(method, coupling):
    grid, scan, _ = simulated("case33bw")
    switched = with_switching(grid, scan, "status,32,,,open")
    with left_in_cycles() as names:
        with Session(grid, 2, Options(method=method, coupling=coupling), InProcessTeam) as session:
            errors = [session.estimate(one.at(time)).error for time, one in enumerate([scan, scan, switched])]
            assert errors[:2] == [None, None]
        del session, errors
    assert not names


@pytest.mark.parametrize("areas", [1, 3])
@pytest.mark.parametrize("event", ["breaker:3", "tap:21,ratio=1.04"])
def test_the_trials_of_a_diagnosis_are_freed(areas, event):
    grid = case("case39")
    scan, _ = tieline.simulate(grid, event=[event], status_readings=False)
    with left_in_cycles() as names:
        assert run(grid, shifted(scan, m7=50.0), areas).summary["model_errors"]
    assert not names


@pytest.mark.parametrize("areas", [1, 3])
@pytest.mark.parametrize("method", ["robust", "wls"])
def test_a_scan_that_fails_keeps_no_solver(areas, method):
    """A failed result and its error name each other, so those two do wait for the collector."""
    grid, scan, _ = simulated("case39")
    wrong_units = scan.with_values(np.where(scan.columns()["type"] == "vm", 1, 100) * scan.values)
    with left_in_cycles() as names:
        assert run(grid, wrong_units, areas, method=method).status == "failed"
    assert not names & {"Solver", "Factor", "Party"}
