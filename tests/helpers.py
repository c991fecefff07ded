import json
import subprocess
import sys
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest

import tieline
from tieline.launcher.session import Session
from tieline_core.formats.native.grid_json import grid_from_json
from tieline_core.formats.tables.measurement_rows import measurements_from
from tieline_core.formats.tables.table import Table
from tieline_core.grid.division import Division
from tieline_core.methods.options import Options
from tieline_core.model.power_flow import PowerFlow
from tieline_core.running.team import InProcessTeam
from tieline_sims.bench.cases import load_case
from tieline_sims.simulation import MeteredGrid, Simulation

ROOT = Path(__file__).parent.parent
SAMPLES = ROOT / "tests" / "samples"
case = cache(load_case)


def shared_data(name):
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"the data folder {name} is not beside the checkout")
    return path


@cache
def simulated(name, **settings):
    """A grid, one scan and its truth."""
    grid = case(name)
    return grid, *next(Simulation(**settings).run(grid))


def run(grid, scan, areas=1, **options):
    """All areas in this process. `areas` may list each bus's area."""
    if isinstance(areas, list):
        areas = Division(tuple(f"area-{n + 1}" for n in range(max(areas) + 1)), np.array(areas))
    with Session(grid, areas, Options(**options), InProcessTeam) as session:
        return session.estimate(scan)


def phasors(result):
    return result.vm * np.exp(1j * np.radians(result.va))


def distance(result, other):
    assert result.error is None, result.error
    assert np.array_equal(np.isnan(result.vm), np.isnan(other.vm))
    return np.nanmax(np.abs(phasors(result) - phasors(other)))


def make_grid(buses, branches, base_mva=100, **lists):
    """Buses are ids or rows, and the first is the reference. Branches are (from, to, r, x) and maybe a row."""
    rows = [{"base_kv": 110} | (bus if isinstance(bus, dict) else {"id": bus}) for bus in buses]
    rows[0]["reference"] = True
    lines = [
        {"id": at + 1, "from_bus": a, "to_bus": b, "r_pu": r, "x_pu": x} | (more[0] if more else {})
        for at, (a, b, r, x, *more) in enumerate(branches)
    ]
    document = {"format": "tieline-grid", "version": 1, "base_mva": base_mva, "buses": rows, "branches": lines}
    return grid_from_json(document | lists, Path("test.json"))


def chain(length, **lists):
    loads = [{"bus": bus, "p_mw": 10, "q_mvar": 3} for bus in range(2, length + 1)]
    buses = range(1, length + 1)
    return make_grid(buses, [(bus, bus + 1, 0.01, 0.05) for bus in buses[:-1]], **{"loads": loads} | lists)


def make_scan(grid, text):
    """Rows `type,element,side,value,sigma[,unit]`, apart by white space."""
    rows = [(*row.split(","), "")[:6] for row in text.split()]
    names = ("type", "element", "side", "value", "sigma", "unit")
    cells = dict(zip(names, zip(*rows, strict=True), strict=True))
    return measurements_from(Table("test.csv", list(range(2, len(rows) + 2)), cells), grid)


def exact_scan(grid, meters, sigma=0.001):
    """The power flow's values at meters written `type,element[,side]`, and the truth."""
    units = dict.fromkeys(("va", "i_ang", "i_ang_local", "i_inj_ang", "lcc_angle"), "rad")
    rows = [(*meter.split(","), "")[:3] for meter in meters.split()]
    text = " ".join(f"{kind},{element},{side},0,1,{units.get(kind, 'pu')}" for kind, element, side in rows)
    return exact_at(grid, make_scan(grid, text).readings.meters(), sigma)


def exact_at(grid, meters, sigma=0.001):
    metered = MeteredGrid(PowerFlow(grid), meters)
    state = metered.flow.solve()
    scan = metered.scan(metered.true_values(state), np.full(len(meters), float(sigma)))
    return scan, metered.truth(state, scan)


def shifted(scan, **errors):
    """Add to readings, by id."""
    values = scan.values.copy()
    for name, error in errors.items():
        values[scan.readings.id.tolist().index(name)] += error
    return scan.with_values(values)


def changed(grid, table, **columns):
    return replace(grid, **{table: replace(getattr(grid, table), **columns)})


def statuses(result, table="buses"):
    return result.columns(table)["status"].tolist()


def command(*words):
    return [sys.executable, "-m", "tieline", *map(str, words)]


def cli(*words, cwd=None, expect=0):
    done = subprocess.run(command(*words), cwd=cwd, capture_output=True, text=True, timeout=240)
    assert done.returncode == expect, done.stdout + done.stderr
    assert "Traceback" not in done.stderr
    assert "fault in Tieline" not in done.stderr
    return done


def summary_in(folder):
    return json.loads((folder / "summary.json").read_text())


def refusal(read, *arguments, **settings):
    with pytest.raises(tieline.InputError) as caught:
        read(*arguments, **settings)
    return str(caught.value)


def table_of(grid, text):
    """Readings from CSV text with a header. Rows may be indented."""
    names, *rows = (line.strip().split(",") for line in text.strip().splitlines())
    cells = dict(zip(names, zip(*rows, strict=True), strict=True))
    return measurements_from(Table("test.csv", list(range(2, len(rows) + 2)), cells), grid)


def with_switching(grid, scan, *rows):
    """A scan of an edited copy of the grid, as one of the grid itself with rows `type,element,side,phase,value`."""
    lines = [f"s{number},{row}," for number, row in enumerate(rows)]
    given = table_of(grid, "\n".join(["id,type,element,side,phase,value,sigma", *lines]))
    return replace(scan, grid=grid).followed_by(given)
