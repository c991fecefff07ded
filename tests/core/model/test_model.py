"""The power flow, and the derivatives of the readings."""

import numpy as np
import pytest
from pypower.api import ppoption, runpf

import tieline
from helpers import case, make_grid
from tieline_core.formats.matpower.matlab import read_matlab
from tieline_core.measurements.meters import CURRENT
from tieline_core.model.equations import NetworkEquations, RowList, as_matrix
from tieline_core.model.power_flow import PowerFlow
from tieline_sims.bench.cases import case_path
from tieline_sims.metering import meters_of


@pytest.mark.parametrize("name", ["case14", "case33bw", "case39", "case118", "case300", "case1354pegase", "case2383wp"])
def test_power_flow_agrees_with_pypower(name):
    file = read_matlab(case_path(name).read_text(), name)
    tables = {table: file.table(table) for table in ("bus", "gen", "branch")}
    tables |= {"version": "2", "baseMVA": file.table("baseMVA").item()}
    solved, converged = runpf(tables, ppoption(VERBOSE=0, OUT_ALL=0, PF_TOL=1e-10))
    state = PowerFlow(case(name)).solve()[: len(solved["bus"])]
    theirs = solved["bus"][:, 7] * np.exp(1j * np.radians(solved["bus"][:, 8]))
    assert converged
    assert np.abs(state[:, 1] * np.exp(1j * state[:, 0]) - theirs).max() < 1e-8


def test_a_load_that_the_line_cannot_carry_has_no_power_flow():
    grid = make_grid([1, 2], [(1, 2, 0.0, 0.5)], loads=[{"bus": 2, "p_mw": 500}])
    with pytest.raises(tieline.PowerFlowError, match="at bus"):
        PowerFlow(grid).solve()


@pytest.mark.parametrize("aimed", [False, True])
def test_derivatives_agree_with_finite_differences(aimed):
    branches = [(1, 2, 0.01, 0.1, {"b_pu": 0.1, "ratio": 1.05, "shift_degree": 5}), (2, 3, 1e-7, 1e-6), (1, 3, 0, 0.2)]
    network = PowerFlow(make_grid([1, 2, {"id": 3, "shunt_b_pu": 0.2}], branches)).network
    rows, everywhere, random = RowList(network), np.arange(3), np.random.default_rng(1)
    at_ends = [("p_flow q_flow i_mag i_ang i_ang_local", everywhere, side) for side in (0, 1)]
    rows.add_meters(meters_of(("vm va p_inj q_inj i_inj_mag i_inj_ang", everywhere), *at_ends))
    rows.add_laws()
    equations = NetworkEquations(rows)
    equations.axis[:] = aimed * (0.7 + 0.4j)
    equations.is_local[np.flatnonzero(equations.quantity == CURRENT)[::2]] = True
    state = network.flat_state() + random.normal(0, 0.1, (4, 2))
    nudges = 1e-6 * np.eye(8).reshape(8, 4, 2)
    numeric = np.array([equations.values(state + h) - equations.values(state - h) for h in nudges]).T / 2e-6
    equations.values(state)
    forces = random.normal(size=rows.count)
    assert np.allclose(
        as_matrix(equations.row_start, equations.row_pairs, equations.jacobian(), 4).toarray(), numeric, atol=1e-6
    )
    assert np.allclose(equations.pull(forces).ravel(), forces @ numeric, atol=1e-5)
