"""Boundary points in Tieline's JSON, in a grid that is read alone."""

import json

import pytest

import tieline
from helpers import make_scan, refusal, run

READINGS = "vm,1,,1.0,0.001\np_flow,a,from,30,0.1\nq_flow,a,from,0,0.1"


def read(folder, *points, version=3):
    buses = [{"id": 1, "reference": True}, *({"id": n, "boundary": name} for n, name in enumerate(points, 2))]
    branches = [{"id": "a", "from_bus": 1, "to_bus": 2, "x_pu": 0.1}]
    document = {"format": "tieline-grid", "version": version, "base_mva": 100, "buses": buses, "branches": branches}
    (folder / "grid.json").write_text(json.dumps(document))
    return tieline.read_grid(folder / "grid.json")


@pytest.mark.parametrize("areas", [1, [0, 1]])
def test_a_point_without_a_partner_is_an_unknown_injection(tmp_path, areas):
    grid = read(tmp_path, "X1")
    result = run(grid, make_scan(grid, READINGS), areas)
    assert result.status == "ok"
    assert result.buses["p_mw"].tolist() == pytest.approx([30, -30])
    assert any("unknown injection: X1" in warning for warning in result.summary["warnings"])


def test_two_buses_cannot_be_one_point(tmp_path):
    assert "entry 3: bus 3 has the name of a boundary point" in refusal(read, tmp_path, "X1", "X1")


def test_the_key_needs_version_3(tmp_path):
    assert "must be 3 in a file that has the key boundary" in refusal(read, tmp_path, "X1", version=2)
