"""The areas that a grid is cut into when it names none."""

import numpy as np
import pytest
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import reverse_cuthill_mckee

from helpers import case
from tieline.launcher.session import divide
from tieline_core.grid.topology import components


@pytest.mark.parametrize(("name", "count"), [("case14", 7), ("case33bw", 4), ("case118", 8), ("case1354pegase", 16)])
def test_automatic_areas_are_connected_and_balanced(name, count):
    grid = case(name)
    area, lines = divide(grid, count, "coordinator").of_bus, grid.branches.take(grid.branches.in_service)
    inside = area[lines.from_bus] == area[lines.to_bus]
    assert components(len(area), lines.from_bus[inside], lines.to_bus[inside]).max() + 1 == count == area.max() + 1
    assert np.bincount(area).max() <= 1.3 * len(area) / count + 1
    graph = csr_matrix((np.ones(len(lines)), (lines.from_bus, lines.to_bus)), shape=(len(area),) * 2)
    slices = np.argsort(reverse_cuthill_mckee(graph)) * count // len(area)
    assert np.count_nonzero(~inside) <= np.count_nonzero(slices[lines.from_bus] != slices[lines.to_bus])
