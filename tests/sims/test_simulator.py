import numpy as np
import pytest

from helpers import case, chain, refusal, statuses
from tieline_core.measurements.meters import CODES
from tieline_sims import systems
from tieline_sims.events import KINDS, Event
from tieline_sims.metering import Accuracy, meters_of
from tieline_sims.simulation import Simulation

STEADY = {"scans": 3, "noise": False, "fluctuation": 0, "trend": 0}


def values_of(simulation):
    return np.array([scan.values for scan, _ in simulation.run(case("case14"))])


def test_a_seed_gives_the_readings_and_events_that_it_always_has():
    said = []
    events = tuple(Event(kind, 1) for kind in ("load-step", "gross-error", "zero-reading", "topology"))
    simulation = Simulation(3, "sparse", pmu_share=0.2, bad_share=0.05, scans=2, jitter=0.01, events=events)
    _, (scan, _) = simulation.run(case("case14"), tell=said.append)
    assert said == [
        "scan 1: the loads at bus 3, 10, 4 step by +30%",
        "scan 1: m45 is off by +30%",
        "scan 1: m57 reads 0",
        "scan 1: branch 1 is open, and the grid file has it closed",
    ]
    assert scan.values.sum() == pytest.approx(-304.928597, abs=1e-5)


@pytest.mark.parametrize("kind", KINDS)
def test_an_event_begins_at_its_scan_and_only_a_load_step_stays(kind):
    usual = values_of(Simulation(**STEADY))
    with_event = values_of(Simulation(**STEADY, events=(Event(kind, 1),)))
    is_changed = np.abs(with_event - usual).max(axis=1) > 1e-4
    assert is_changed.tolist() == [False, True, kind == "load-step"]


def test_the_truth_marks_the_readings_that_an_event_spoils():
    events = (Event("gross-error", 0, rows=(2,), factor=2), Event("zero-reading", 0, rows=(5,)))
    scan, truth = next(Simulation(noise=False, events=events).run(case("case14")))
    exact = values_of(Simulation(noise=False))[0]
    assert scan.values[[2, 5]] == pytest.approx([2 * exact[2], 0])
    assert [row for row, status in enumerate(statuses(truth, "measurements")) if status == "bad"] == [2, 5]


def test_an_event_without_a_scan_falls_in_the_middle():
    assert Event.parse("topology", 9) == Event("topology", 4)
    assert Event.parse("topology@8", 9) == Event("topology", 8)


@pytest.mark.parametrize("text", ["storm", "topology@9", "topology@-1", "topology@soon", "topology@3-2"])
def test_an_unknown_event_or_scan_is_refused(text):
    assert "KIND@SCAN" in refusal(Event.parse, text, 9)


def test_a_radial_grid_has_no_branch_to_open():
    series = Simulation(events=(Event("topology", 0),)).run(chain(4))
    assert "no place for the event topology" in refusal(next, series)


def test_a_relative_sigma_does_not_apply_to_angles():
    meters = meters_of(("vm va p_inj", [0]))
    assert meters.type.tolist() == [CODES["vm"], CODES["va"], CODES["p_inj"]]
    sigmas = Accuracy(absolute=0.001, relative=0.02, of_voltage=0.01).sigmas(meters, np.array([1.0, 0.5, -2.0]))
    assert sigmas == pytest.approx([0.01, 0.001, 0.04])


@pytest.mark.parametrize("build", systems.BUILDERS)
def test_a_bundled_grid_is_the_one_that_its_builder_makes(build):
    built = build()
    bundled = case(built.name)
    built_scan, _ = next(Simulation().run(built))
    bundled_scan, _ = next(Simulation().run(bundled))
    assert built_scan.values == pytest.approx(bundled_scan.values, abs=1e-6)
