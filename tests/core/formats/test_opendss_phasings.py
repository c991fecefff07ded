"""Centre taps, open banks, three windings, changed phases and jumpers, each against OpenDSS's own solution."""

import json
import os
import subprocess

import numpy as np
import pandas as pd
import pytest
from test_opendss import FEEDER, error, flow_voltages, solved_by_opendss, written

import tieline
from helpers import command, distance, phasors, refusal, run, shared_data, summary_in, with_switching
from tieline_core.formats.native.part_file import read_part, write_part
from tieline_core.grid.areas import named_areas
from tieline_core.grid.division import cut
from tieline_sims.simulation import Simulation

BASES = "\nSet VoltageBases=[12.47 4.16 0.48 0.208]\nCalcVoltageBases\n"
HOUSE = """
    New Linecode.t nphases=2 units=kft rmatrix=[.4|.12 .4] xmatrix=[.17|.13 .17] cmatrix=[3|-2 3]
    New Line.drop phases=2 bus1=x.1.2 bus2=y.1.2 linecode=t length=0.1
    New Load.h1 bus1=y.1 phases=1 kv=.12 kw=9
    New Load.h2 bus1=y.2 phases=1 kv=.12 kw=3
    New Load.h3 bus1=y.1.2 phases=1 kv=.24 kw=7
"""


def centre_tap(primary, kv=7.2):
    ratings = f"kvs=[{kv} .12 .12] kvas=[50 50 50] %rs=[.6 1.2 1.2] xhl=2 xht=2 xlt=1.4 %imag=.5"
    return f"New Transformer.t phases=1 windings=3 buses=[n.{primary} x.1.0 x.0.2] {ratings}\n"


def unit(name, primary, secondary, kvs="7.2 .48"):
    return f"New Transformer.{name} phases=1 buses=[n.{primary} x.{secondary}] kvs=[{kvs}] kvas=[100 100] xhl=2\n"


def shop(kv=0.48):
    return f"""New Line.l3 bus1=x bus2=y linecode=c length=0.02
        New Load.d bus1=y conn=delta kv={kv} kw=40
        New Load.e bus1=y.1.2 phases=1 conn=delta kv={kv} kw=15
    """


def three_windings(connections):
    return f"""New Transformer.t windings=3 buses=[n x z] conns=[{connections}] kvs=[12.47 4.16 0.48]
        ~ kvas=[2000 2000 500] xhl=6 xht=9 xlt=4
        New Load.x bus1=x conn=delta kv=4.16 kw=600
        New Load.x2 bus1=x.1.2 phases=1 kv=4.16 kw=100
        New Load.z bus1=z conn=delta kv=.48 kw=200
    """


def jumper(ohms):
    return f"""New Line.j bus1=n bus2=x r1={ohms} x1={ohms} r0={3 * ohms} x0={3 * ohms} length=1
        New Line.k bus1=x bus2=y linecode=c
        New Load.y bus1=y.1 phases=1 kv=7.2 kw=900
    """


HIGH_LEG = centre_tap(1) + unit("two", 2, "2.3", "7.2 .24") + shop(0.24)
CASES = {
    "centre tap on a": centre_tap(1) + HOUSE,
    "centre tap on c": centre_tap(3) + HOUSE,
    "centre tap between phases": centre_tap("2.3", 12.47) + HOUSE,
    "centre tap and a turned source": centre_tap(2) + HOUSE + "Vsource.source.angle=100",
    "open wye": unit("one", 2, "1.2") + unit("two", 3, "2.3") + shop(),
    "open delta": unit("one", "2.3", "1.2", "12.47 .48") + unit("two", "3.1", "2.3", "12.47 .48") + shop(),
    "high leg": HIGH_LEG,
    "two nodes to one": unit("t", "2.3", 1, "12.47 .277") + "New Load.x bus1=x.1 phases=1 kv=.277 kw=30",
    "renamed phase": "New Line.r phases=1 bus1=n.3 bus2=x.1\nNew Load.x bus1=x.1 phases=1 kv=7.2 kw=300",
    "three windings": three_windings("wye wye delta"),
    "three windings from a delta": three_windings("delta wye wye"),
    "an open winding": three_windings("wye wye delta") + "Open Transformer.t 2",
    "jumper": jumper(1e-8),
}


def each_bus_an_area(grid):
    """Then every element is on a border."""
    return np.unique(grid.buses.id, return_inverse=True)[1].tolist()


def injections_and_voltmeters_at(bus, scan):
    columns = scan.columns()
    return scan.take(np.isin(columns["type"], ["p_inj", "q_inj"]) | (columns["element"] == bus))


def converted(tmp_path, script):
    tieline.write_grid(tieline.read_grid(written(tmp_path, FEEDER + script + BASES)), tmp_path / "grid.json")
    return tieline.read_grid(tmp_path / "grid.json")


@pytest.mark.parametrize("name", CASES)
def test_each_connection_gives_the_voltages_of_opendss(name, tmp_path):
    grid = converted(tmp_path, CASES[name])
    voltages, scan = solved_by_opendss(tmp_path / "feeder.dss", grid)
    assert error(flow_voltages(grid), voltages) < 1e-6
    for areas in (1, each_bus_an_area(grid)):
        result = run(grid, scan, areas)
        assert error(phasors(result), voltages) < 1e-6
        assert (result.summary["rejected"], result.summary["objective"] < 1e-3) == ([], True)

    # With the loads and the source's voltmeters alone, each phase must keep its angle from the source.
    assert error(phasors(run(grid, injections_and_voltmeters_at("s", scan), 2)), voltages) < 1e-6

    noisy, truth = next(Simulation(pmu_share=1).run(grid))
    result = run(grid, noisy, 2)
    assert result.summary["chi_square"]["passed"]
    assert distance(result, truth) < 3e-3


def test_a_coupled_line_just_too_long_to_be_a_jumper_does_not_drown_three_voltmeters(tmp_path):
    grid = converted(tmp_path, jumper(3e-5))
    assert "line.j" in grid.branches.id[grid.admittances.branch]
    voltages, scan = solved_by_opendss(tmp_path / "feeder.dss", grid)
    for areas in (1, 3):
        assert error(phasors(run(grid, injections_and_voltmeters_at("s", scan), areas)), voltages) < 1e-8


@pytest.mark.parametrize("order", ["2.3.1", "1.3.2"])
def test_a_line_that_changes_the_order_of_its_phases(order, tmp_path):
    script = f"""New Line.r bus1=n bus2=x.{order} linecode=c
        New Load.x bus1=x.1 phases=1 kv=7.2 kw=300
        New Transformer.t buses=[x w.{order}] conns=[delta wye] kvs=[12.47 4.16]
        New Load.w bus1=w kv=4.16 kw=300"""
    grid = converted(tmp_path, script)
    voltages, scan = solved_by_opendss(tmp_path / "feeder.dss", grid)
    for areas in (1, each_bus_an_area(grid)):
        result = run(grid, scan, areas)
        assert error(phasors(result), voltages) < 1e-6
        assert result.summary["rejected"] == []
    line = result.branches.query("branch == 'line.r'")
    assert ".".join(str("abc".index(phase) + 1) for phase in line.to_phase) == order


def test_a_centre_taps_primary_is_counted_once_and_read_whole(tmp_path):
    grid = converted(tmp_path, centre_tap(3) + HOUSE)
    _, scan = solved_by_opendss(tmp_path / "feeder.dss", grid)
    columns = scan.columns()
    at_primary = (columns["element"] == "transformer.t") & (columns["side"] == "from") & (columns["type"] == "p_flow")
    legs = run(grid, scan).branches.query("branch == 'transformer.t'")
    assert legs[["phase", "from_phase", "to_phase"]].to_numpy().tolist() == [["a", "c", "a"], ["b", "c", "b"]]
    assert legs.p_from_mw.tolist() == pytest.approx([scan.values[at_primary].item() / 1000, 0])

    simulated, _ = next(Simulation(noise=False).run(grid))
    columns = simulated.columns()
    is_read = (columns["element"] == "transformer.t") & (columns["type"] == "p_flow")
    assert simulated.values[is_read] == pytest.approx([legs.p_from_mw.sum()] * 2)


@pytest.mark.parametrize(
    ("script", "edit", "rows"),
    [
        (centre_tap(2) + HOUSE, "Open Transformer.t 1", ["status,transformer.t,from,b,open"]),
        (centre_tap(3) + HOUSE + "Open Transformer.t 1\n", "Close Transformer.t 1", ["status,transformer.t,from,c,1"]),
        (centre_tap(1) + HOUSE + "Disable Transformer.t\n", "Enable Transformer.t", ["status,transformer.t,,,1"]),
        (centre_tap(3) + "~ taps=[1.025 1 1]" + HOUSE, "Transformer.t.taps=[0.95 1 1]", ["tap,transformer.t,,,-8"]),
        (HIGH_LEG + "Transformer.two.taps=[1 1.025]\n", "Transformer.two.taps=[1 1.05]", ["tap,transformer.two,,,8"]),
        (
            three_windings("wye wye delta") + "Transformer.t.taps=[1.025 1 1]\n",
            "Transformer.t.taps=[0.95 1 1]",
            ["tap,transformer.t,,,-8"],
        ),
    ],
)
def test_switching_readings_give_the_voltages_of_the_edited_script(script, edit, rows, tmp_path):
    grid = converted(tmp_path, script)
    voltages, scan = solved_by_opendss(written(tmp_path, FEEDER + script + edit + BASES, "edited.dss"), grid, True)
    for areas in (1, each_bus_an_area(grid)):
        result = run(grid, with_switching(grid, scan, *rows), areas)
        assert np.array_equal(np.isnan(result.vm), np.isnan(voltages))
        assert error(phasors(result), voltages) < 1e-6
        assert (result.summary["rejected"], result.summary["objective"] < 1e-4) == ([], True)


@pytest.mark.parametrize(
    ("name", "row", "words"),
    [
        ("three windings", "status,transformer.t/3,to,,open", "cannot be switched: it has a third winding"),
        ("three windings", "ratio,transformer.t,,,1.02", "has no ratio or shift of its own"),
        ("centre tap on c", "ratio,transformer.t,,b,1.02", "has no ratio or shift of its own"),
    ],
)
def test_a_switching_that_the_branches_cannot_follow_is_refused(name, row, words, tmp_path):
    grid = converted(tmp_path, CASES[name])
    assert words in refusal(with_switching, grid, next(Simulation().run(grid))[0], row)


def test_only_a_grid_that_needs_them_is_stored_with_the_keys_of_version_3(tmp_path):
    converted(tmp_path, "")
    assert json.loads((tmp_path / "grid.json").read_text())["version"] == 2
    converted(tmp_path, CASES["open wye"])
    document = json.loads((tmp_path / "grid.json").read_text())
    assert document["version"] == 3
    older = written(tmp_path, json.dumps(document | {"version": 2}), "older.json")
    assert "it must be 3" in refusal(tieline.read_grid, older)


def test_an_areas_stored_part_knows_that_the_legs_are_opposite(tmp_path):
    grid = converted(tmp_path, centre_tap(3) + HOUSE)
    _, parts = cut(grid, named_areas(grid, np.where(grid.buses.id == "y", "house", "street")))
    write_part(tmp_path, parts[0])
    part = read_part(tmp_path)
    legs = np.exp(1j * part.equipment.nominal_angles[part.own])
    assert legs == pytest.approx(np.exp(1j * np.radians([135, -45])), abs=0.02)


def peak_megabytes(*words, cwd):
    """Run a command, and give the memory of its largest process."""
    with subprocess.Popen(command(*words), cwd=cwd) as process:
        _, status, usage = os.wait4(process.pid, 0)
    assert status == 0
    return usage.ru_maxrss / 1024


@pytest.mark.slow
def test_ieee8500_gives_back_the_voltages_of_opendss(tmp_path):
    master = shared_data("ieee8500") / "Master.dss"
    grid = tieline.read_grid(master)
    tieline.write_grid(grid, tmp_path / "grid.json")
    voltages, scan = solved_by_opendss(master, grid)
    few = injections_and_voltmeters_at("sourcebus", scan)
    for readings, areas in ((scan, 1), (scan, 4), (few.with_values(few.values, few.sigmas / 100), 4)):
        result = run(grid, readings, areas)
        assert (result.status, result.summary["rejected"]) == ("ok", [])
        assert error(phasors(result), voltages) < 1e-5

    assert peak_megabytes("simulate", master, "--no-noise", "--out", "scan.csv", cwd=tmp_path) < 1000
    assert peak_megabytes("estimate", "grid.json", "scan.csv", "--areas", 4, "--out", "out", cwd=tmp_path) < 1000
    assert summary_in(tmp_path / "out")["status"] == "ok"
    buses = pd.read_csv(tmp_path / "out" / "buses.csv")
    assert error(buses.vm_pu.to_numpy() * np.exp(1j * np.radians(buses.va_degree.to_numpy())), voltages) < 1e-5
