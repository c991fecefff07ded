import numpy as np
import psutil
import pytest

import tieline
from helpers import distance, make_grid, make_scan, run, shifted, simulated
from tieline.launcher.session import divide
from tieline_core.couplings import admm


@pytest.mark.parametrize(("name", "areas"), [("case118", 8), ("case9241pegase", 16)])
def test_tree_is_the_coordinators_answer_with_its_error_bars(name, areas):
    grid, scan, _ = simulated(name)
    tree, star = (run(grid, scan, areas, method="wls", coupling=coupling) for coupling in ("tree", "coordinator"))
    assert distance(tree, star) < 1e-8
    assert tree.columns("buses")["vm_sigma_pu"] == pytest.approx(star.columns("buses")["vm_sigma_pu"], rel=1e-4)


@pytest.mark.parametrize("name", ["case118", "case1354pegase"])
def test_admm_reaches_the_same_answer_in_few_iterations(name):
    grid, scan, _ = simulated(name)
    result = tieline.estimate(grid, scan, 4, coupling="admm")
    assert distance(result, run(grid, scan)) < 1e-6
    assert max(result.summary["admm_iterations"]) <= 100
    assert result.traffic["rounds"] <= 300
    assert result.buses.vm_sigma_pu.isna().all()
    assert "error bars are left empty" in result.summary["warnings"][0]


@pytest.mark.parametrize("coupling", ["tree", "admm"])
@pytest.mark.parametrize("method", ["wls", "robust", "bilinear", "exponential"])
def test_every_method_has_every_coupling(method, coupling):
    grid, scan, _ = simulated("case39")
    passive = np.isin(scan.columns()["element"], (2, 5, 6)) & np.char.endswith(scan.columns()["type"], "_inj")
    scan = shifted(scan, m50=5).take(~passive)
    result, central = run(grid, scan, 5, method=method, coupling=coupling), run(grid, scan, method=method)
    assert distance(result, central) < 1e-6
    assert result.summary["rejected"] == central.summary["rejected"]


@pytest.mark.parametrize("coupling", ["tree", "admm"])
def test_areas_with_no_tie_between_them(coupling):
    grid = make_grid([1, 2, {"id": 3, "reference": True}, 4], [(1, 2, 0, 0.1), (3, 4, 0, 0.1)])
    result = run(grid, make_scan(grid, "vm,1,,1.01,.01 vm,4,,.99,.01"), [0, 1, 2, 2], coupling=coupling)
    assert result.vm == pytest.approx([1.01, 1.01, 0.99, 0.99])


def test_admm_that_has_not_converged_is_no_result(monkeypatch):
    monkeypatch.setattr(admm, "MOST_ITERATIONS", 5)
    result = run(*simulated("case118")[:2], 4, coupling="admm")
    assert result.status == "failed"
    assert "ADMM had not converged" in str(result.error)


@pytest.mark.parametrize("coupling", ["tree", "admm"])
def test_only_neighbours_hold_sockets_to_each_other(coupling):
    grid, scan, _ = simulated("case118")
    area = divide(grid, 6, coupling).of_bus
    neighbours = {
        frozenset(pair) for pair in zip(area[grid.branches.from_bus], area[grid.branches.to_bus], strict=True)
    }
    with tieline.Estimator(grid, scan, 6, coupling=coupling) as estimator:
        summary = estimator.estimate().summary
        agents = [psutil.Process(entry["pid"]) for entry in summary["areas"]]
        assert {child for child in psutil.Process().children() if "tieline_agents.child" in child.cmdline()} == set(
            agents
        )
        sockets = [[c for c in agent.net_connections("tcp") if c.raddr] for agent in agents]
    ends = {(c.laddr.port, c.raddr.port): at for at, own in enumerate(sockets) for c in own}
    talking = {frozenset((at, ends[far, near])) for (near, far), at in ends.items() if (far, near) in ends}
    assert len(talking) >= 5
    assert talking <= neighbours
    assert sum(len(pair) == 2 for pair in neighbours) < 15
