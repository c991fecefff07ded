"""What the tests of switching in services share."""

import contextlib
import threading
from dataclasses import replace

import numpy as np

from helpers import changed, run, statuses
from tieline.commands.serving import make_service
from tieline_agents.config import read_config
from tieline_core.formats.tables.measurement_rows import measurements_from
from tieline_core.formats.tables.table import Table
from tieline_sims.simulation import Simulation

PATIENT = {"deadline_seconds": 20.0, "settle_seconds": 0.0, "report": False}
"""No scan of a test may have to wait out this deadline."""


def switching(grid, text, time):
    """Rows `type,element,side,value`, apart by white space."""
    rows = [(f"{time}-{row}", *row.split(","), "", str(time)) for row in text.split()]
    names = ("id", "type", "element", "side", "value", "sigma", "time")
    cells = dict(zip(names, zip(*rows, strict=True), strict=True))
    return measurements_from(Table("test.csv", list(range(2, len(rows) + 2)), cells), grid)


def edited(grid, text):
    """The grid as its file would be if it were edited to match these rows. It uses nothing of the product's."""
    branches = grid.branches
    ends = {side: branches.in_service & getattr(branches, f"{side}_closed") for side in ("from", "to")}
    ratio = branches.ratio.copy()
    converter_on = grid.converters.in_service.copy()
    link_on = grid.links.in_service.copy()
    for kind, element, side, value in (row.split(",") for row in text.split()):
        if kind == "vsc_status":
            converter_on[grid.converters.id.astype(str) == element] = value == "closed"
        elif kind == "lcc_status":
            link_on[grid.links.id.astype(str) == element] = value == "closed"
        elif kind == "ratio":
            ratio[branches.id.astype(str) == element] = float(value)
        else:
            for end in [side] if side else ends:
                ends[end][branches.id.astype(str) == element] = value == "closed"
    columns = {"in_service": ends["from"] | ends["to"], "from_closed": ends["from"], "to_closed": ends["to"]}
    grid = changed(changed(grid, "converters", in_service=converter_on), "links", in_service=link_on)
    return changed(grid, "branches", ratio=ratio, **columns)


def scan_and_answer(grid, text, time):
    """A scan of the grid as these rows leave it, without them, and the estimate of a fresh run on an edited grid."""
    real = edited(grid, text)
    scan, _ = next(Simulation(seed=int(time)).run(real))
    return replace(scan, grid=grid).at(time), run(real, scan)


def assert_equals_fresh_run(deployment, time, answer):
    expected = dict(zip(answer.columns("buses")["bus"].astype(str), statuses(answer), strict=True))
    for name in deployment.holders:
        summary = deployment.summary(name, time)
        assert (summary["status"], summary["absent"]) == ("ok", []), summary
        if name != "coordinator":
            assert deployment.distance(name, time, answer) < 1e-6
            assert all(row["status"] == expected[row["bus"]] for row in deployment.buses(name, time))
    assert np.isfinite(answer.vm).any()


@contextlib.contextmanager
def in_threads(folder, names):
    """Run these services on real sockets, but in this process, which saves their starts."""
    stop = threading.Event()
    services = [make_service(folder / name, read_config(folder / name)) for name in names]
    threads = [threading.Thread(target=service.run, args=(False, stop.is_set)) for service in services]
    for thread in threads:
        thread.start()
    try:
        yield
    finally:
        stop.set()
        for thread in threads:
            thread.join()
