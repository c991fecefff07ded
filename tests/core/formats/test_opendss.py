from collections import Counter
from contextlib import ExitStack
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import tieline
from helpers import cli, distance, phasors, refusal, run, shared_data, shifted, statuses, summary_in, with_switching
from tieline.launcher.session import Session
from tieline_core.formats.tables.measurement_rows import measurements_from
from tieline_core.formats.tables.table import Table
from tieline_core.grid.part import whole
from tieline_core.grid.tables import Admittances
from tieline_core.methods.options import Options
from tieline_core.model.power_flow import PowerFlow
from tieline_core.running.team import InProcessTeam
from tieline_sims.simulation import Simulation

dss = pytest.importorskip("opendssdirect")

FEEDER = """Clear
New Circuit.tiny basekv=12.47 bus1=s pu=1.02 angle=15 mvasc3=200 mvasc1=180
New Linecode.c nphases=3 units=km rmatrix=(0.3|0.1 0.31|0.09 0.1 0.3) xmatrix=(0.7|0.3 0.68|0.25 0.3 0.7)
~ cmatrix=(10|-2 11|-1 -2 10)
New Line.l1 bus1=s bus2=m linecode=c length=2
New Line.l2 bus1=m bus2=n linecode=c length=1.5
New Load.a bus1=n.1 phases=1 kv=7.2 kw=500 kvar=200
New Load.b bus1=m kv=12.47 kw=900 kvar=300 conn=delta model=2
"""
BASES = "\nSet VoltageBases=[12.47 4.16 0.48]\nCalcVoltageBases\n"
UNIT = "New Transformer.t kvs=[12.47 4.16] kvas=[2000 2000] xhl=6 %imag=0.5 %noloadloss=0.2 "
WYE = "\nNew Load.x bus1=x kv=4.16 kw=600\nNew Load.y bus1=x.2 phases=1 kv=2.4 kw=150"
DELTA = "\nNew Line.l3 bus1=x bus2=y linecode=c length=0.5\nNew Load.x bus1=y.1.2 phases=1 conn=delta kv=4.16 kw=300"
ADDITIONS = {
    "wye-wye": UNIT + "buses=[n x] taps=[1 1.025]" + WYE,
    "delta-wye": UNIT + "buses=[n x] conns=[delta wye]" + WYE,
    "wye-delta": UNIT + "buses=[n x] conns=[wye delta]" + DELTA,
    "delta-delta": UNIT + "buses=[n x] conns=[delta delta]" + DELTA,
    "floating star": UNIT + "buses=[n.1.2.3.4 x] conns=[wye delta]" + DELTA,
    "earthed star": UNIT + "buses=[n x.1.2.3.4] conns=[delta wye]\nNew Reactor.e phases=1 bus1=x.4 r=0.2 x=0.1" + WYE,
    "idle tertiary": "New Transformer.t windings=3 buses=[n x z] conns=[wye wye delta] kvs=[12.47 4.16 0.48]" + WYE,
    "autotransformer": "New AutoTrans.t buses=[n x] conns=[s w] kvs=[12.47 4.16] kvas=[2000 2000] xhx=5" + WYE,
    "open delta": """New Transformer.ab phases=1 buses=[n.1.2 x.1.2] kvs=[12.47 12.47] taps=[1 1.03] xhl=1
        New Transformer.cb like=ab buses=[n.3.2 x.3.2]
        New Line.jumper phases=1 bus1=n.2 bus2=x.2 r1=1e-3 r0=1e-3 x1=0 x0=0 c1=0 c0=0
        New Load.x bus1=x conn=delta kv=12.47 kw=400""",
    "shunts": """New Capacitor.d bus1=n conn=delta kv=12.47 kvar=300
        New Capacitor.f bus1=m bus2=m.4.4.4 kv=12.47 kvar=300
        New Capacitor.off bus1=m kv=12.47 kvar=300 states=[0]
        New Reactor.r bus1=n.2 phases=1 kv=7.2 kvar=50""",
    "series": """New Reactor.r bus1=n bus2=w r=0.1 x=1
        New Line.two phases=2 bus1=w.3.1 bus2=x.3.1 length=1
        New Load.x bus1=x.3 phases=1 kv=7.2 kw=100""",
    "generation": """New Generator.g bus1=n kv=12.47 kw=300 pf=0.95
        New PVSystem.p bus1=m.2 phases=1 kv=7.2 kva=100 pmpp=90
        New Storage.b bus1=n kv=12.47 kwrated=50 state=discharging""",
    "open end": "New Line.tie bus1=s bus2=n linecode=c length=9\nOpen Line.tie 2",
    "open phase": "New Line.tie bus1=s bus2=n linecode=c length=3\nOpen Line.tie 1 2",
    "disabled": "New Line.tie bus1=s bus2=n linecode=c enabled=no\nNew Line.spur bus1=n bus2=far enabled=no",
    "switches": """New Line.on bus1=n bus2=x switch=yes
        New Line.off bus1=x bus2=dead switch=yes
        New Line.beyond bus1=dead bus2=end linecode=c
        New Load.x bus1=x kv=12.47 kw=90
        New Load.dead bus1=end kv=12.47 kw=90
        Open Line.off 1
        New EnergyMeter.e line.l1
        New Monitor.m line.l1""",
}


def written(folder, text, name="feeder.dss"):
    (folder / name).parent.mkdir(exist_ok=True)
    (folder / name).write_text(text)
    return folder / name


def powers_in(engine, branches):
    """OpenDSS's injections and flows in kVA, by kind, element, phase and side."""
    powers = Counter()
    for name in engine.Circuit.AllElementNames():
        engine.Circuit.SetActiveElement(name)
        element = engine.CktElement
        name = name.lower()
        injects = name.split(".")[0] in ("load", "vsource", "generator", "pvsystem", "storage")
        if not element.Enabled() or not (injects or name in branches) or name.startswith("autotrans"):
            continue
        buses = [bus.split(".")[0] for bus in element.BusNames()]
        conductors = zip(element.NodeOrder(), np.array(element.Powers()).view(complex), strict=True)
        for at, (phase, kva) in enumerate(conductors):
            bus = buses[at // element.NumConductors()]
            place = list(dict.fromkeys(buses)).index(bus)
            branch = f"{name}/3" if place == 2 else name
            if injects and phase:
                powers["inj", bus, phase, ""] -= kva
            elif 1 <= phase <= 3 and branch in branches:
                powers["flow", branch, phase, "to" if place else "from"] += kva
    return powers


def solved_by_opendss(path, grid, source_angles=False):
    """OpenDSS's voltages by the grid's rows, and its own voltages, injections and flows as readings."""
    dss.Basic.AllowChangeDir(False)
    engine = dss.NewContext()
    engine.Commands([f'redirect "{path}"', "set maxiterations=200 maxcontroliter=100", "solve"])
    engine.Commands(["set controlmode=off tolerance=1e-11", "solve"])
    volts = dict(zip(engine.Circuit.AllNodeNames(), np.array(engine.Circuit.AllBusVolts()).view(complex), strict=True))
    nodes = [f"{bus}.{phase}" for bus, phase in zip(grid.buses.id, grid.buses.phase, strict=True)]
    volts = np.array([volts.get(node, 0) for node in nodes])
    rows = [("vm", *node.split("."), "", abs(v), 5, "V") for node, v in zip(nodes, volts, strict=True) if abs(v) > 50]
    if source_angles:  # a switching turns them, through the source's impedance
        sources = np.flatnonzero(grid.buses.reference)
        rows += [("va", *nodes[bus].split("."), "", np.angle(volts[bus]), 1e-3, "rad") for bus in sources]
    for (kind, *place), kva in powers_in(engine, set(grid.branches.id.tolist())).items():
        rows += [(f"p_{kind}", *place, kva.real, 1, "kW"), (f"q_{kind}", *place, kva.imag, 1, "kvar")]
    names = ("type", "element", "phase", "side", "value", "sigma", "unit")
    cells = {name: [str(cell) for cell in column] for name, column in zip(names, zip(*rows, strict=True), strict=True)}
    scan = measurements_from(Table("opendss", list(range(len(rows))), cells), grid)
    return np.where(abs(volts) > 50, volts / 1000 / grid.kv_per_unit, np.nan), scan


def flow_voltages(grid):
    state = PowerFlow(grid).solve()[: len(grid.buses)]
    return state[:, 1] * np.exp(1j * state[:, 0])


def error(found, voltages):
    return np.abs(found - voltages)[~np.isnan(voltages)].max()


@cache
def ieee123():
    path = shared_data("ieee123") / "IEEE123Master.dss"
    grid = tieline.read_grid(path)
    return grid, *solved_by_opendss(path, grid)


@pytest.mark.parametrize("method", ["wls", "robust"])
@pytest.mark.parametrize(("areas", "coupling"), [(1, "coordinator"), (4, "coordinator"), (4, "tree"), (4, "admm")])
def test_ieee123_gives_back_the_voltages_of_opendss(method, areas, coupling):
    grid, voltages, scan = ieee123()
    result = run(grid, scan, areas, method=method, coupling=coupling)
    assert error(phasors(result), voltages) < 1e-6
    assert not result.summary["rejected"]


def test_ieee123_has_its_taps_bases_and_power_flow():
    grid, voltages, _ = ieee123()
    assert error(flow_voltages(grid), voltages) < 1e-8
    assert (grid.base_mva, set(grid.buses.base_kv)) == (3, {4.16, 0.48})
    assert grid.bus_names(np.flatnonzero(grid.buses.reference)) == ["150.a", "150.b", "150.c"]
    steps = (1 / grid.branches.ratio[grid.branches.id == "transformer.reg1a"] - 1) / 0.00625
    assert steps == pytest.approx([6, 6, 6])
    coupled = set(grid.branches.id[grid.admittances.branch])
    assert {"line.l115", "transformer.xfm1"} <= coupled
    assert not {"line.l1", "line.sw1", "transformer.reg1a"} & coupled


def test_ieee123_survives_json(tmp_path):
    grid, voltages, _ = ieee123()
    tieline.write_grid(grid, tmp_path / "grid.json")
    again = tieline.read_grid(tmp_path / "grid.json")
    for table in ("buses", "branches", "admittances", "loads", "generators"):
        for name, column in getattr(grid, table).columns().items():
            np.testing.assert_array_equal(getattr(getattr(again, table), name), column)
    assert error(flow_voltages(again), voltages) < 1e-8


@pytest.mark.parametrize("areas", [1, 4])
def test_ieee123_with_noise_and_a_gross_error(areas):
    grid = ieee123()[0]
    scan, truth = next(Simulation(pmu_share=0.1).run(grid))
    columns = scan.columns()
    wrong = columns["id"][(columns["element"] == "line.l13") & (columns["type"] == "p_flow")][0]
    clean = run(grid, scan, areas)
    spoilt = run(grid, shifted(scan, **{wrong: 0.5}), areas)
    assert (clean.summary["rejected"], spoilt.summary["rejected"]) == ([], [wrong])
    for result in (clean, spoilt):
        assert result.summary["chi_square"]["passed"]
        assert distance(result, truth) < 2e-3


def test_commands_on_ieee123(tmp_path):
    path = shared_data("ieee123") / "IEEE123Master.dss"
    cli("simulate", path, "--out", "scan.csv", cwd=tmp_path)
    cli("estimate", path, "scan.csv", "--areas", 2, "--out", "results", cwd=tmp_path)
    cli("split", path, "--areas", 4, "--out", "parts", cwd=tmp_path)
    assert summary_in(tmp_path / "results")["status"] == "ok"
    for name in ("scan.csv", "results/buses.csv", "results/branches.csv", "results/measurements.csv"):
        assert set(pd.read_csv(tmp_path / name, comment="#").phase) == {"a", "b", "c"}
    assert "<svg" in (tmp_path / "results" / "report.html").read_text()


@pytest.mark.parametrize("name", ADDITIONS)
def test_each_kind_of_element_matches_opendss(name, tmp_path):
    path = written(tmp_path, FEEDER + ADDITIONS[name] + BASES)
    tieline.write_grid(tieline.read_grid(path), tmp_path / "grid.json")
    grid = tieline.read_grid(tmp_path / "grid.json")
    voltages, scan = solved_by_opendss(path, grid)
    assert error(flow_voltages(grid), voltages) < 1e-6
    for areas in (1, 3):
        result = run(grid, scan, areas)
        assert np.array_equal(np.isnan(result.vm), np.isnan(voltages))
        assert error(phasors(result), voltages) < 1e-6
        assert result.summary["objective"] < 1e-4
    # Without the coupling it is still a grid with about these voltages.
    assert error(flow_voltages(replace(grid, admittances=Admittances.of())), voltages) < 0.05


def test_a_transformers_pi_section_is_its_nameplate(tmp_path):
    branches = tieline.read_grid(written(tmp_path, FEEDER + ADDITIONS["delta-wye"] + BASES)).branches
    unit = branches.take(branches.id == "transformer.t")
    assert unit.shift_degree == pytest.approx([30] * 3)
    assert unit.ratio == pytest.approx([1] * 3, abs=1e-3)
    assert unit.impedance * 2 / 3 == pytest.approx([0.004 + 0.06j] * 3, rel=1e-3)


def test_base_voltages_come_from_ratings_where_the_file_sets_none(tmp_path):
    grid = tieline.read_grid(written(tmp_path, FEEDER + ADDITIONS["delta-wye"], "feeder.txt"))
    assert dict(zip(grid.buses.id, grid.buses.base_kv, strict=True)) == {"s": 12.47, "m": 12.47, "n": 12.47, "x": 4.16}


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (
            "New Line.four phases=4 bus1=n.1.2.3.4 bus2=x.1.2.3.4\nNew Load.x bus1=x.1.4 phases=1",
            "line.four: it uses the neutral",
        ),
        (
            ADDITIONS["idle tertiary"] + "\nNew Load.z bus1=z conn=delta kv=0.48\nOpen Transformer.t 2 1",
            "transformer.t: it has windings at three buses, and one of them is open in part",
        ),
        (
            "New Transformer.t phases=1 windings=3 buses=[n.1 x.1.0 x.1.0] kvs=[7.2 .12 .12]\nOpen Transformer.t 3",
            "transformer.t: it has an open and a closed conductor on one node",
        ),
        (
            "New Transformer.t phases=1 buses=[n.1 x.1.2] kvs=[7.2 .24]\nNew Reactor.e phases=1 bus1=x.2 r=0.1 x=0",
            "transformer.t: its node x.2 has next to no voltage",
        ),
        ("New Load.x bus1=n kw=5\0 kvar=3", "line 9: it has a NUL byte"),
        ("New Vsource.v bus1=n bus2=x basekv=0.1\nNew Load.x bus1=x", "vsource.v: it is a source in series"),
        ("New GICTransformer.g busH=n type=GSU R1=1000", "gictransformer.g: Tieline has no model"),
        ("Open Line.l1 2 2", "line.l2: its phase b is cut off"),
        ("New Generator.g n 3 UserModel=model.dll", "line 9: "),
        ("New Generator.g bus1=n userm=model.dll", "line 9: generator.g loads a program"),
        ("New Line.x bus1=n bus2=x linecode=unknown", "line 9: OpenDSS says"),
        ("New Line.x colour=red", "line 9: OpenDSS has no line property 'colour'"),
        ("Nwe Line.x", "line 9: OpenDSS has no command 'nwe'"),
        ("Redirect lost.dss", "line 9: there is no file 'lost.dss'"),
        ("Redirect feeder.dss", "redirects to itself"),
        ("MakePosSeq", "makeposseq is not supported"),
        ("Disable Vsource.source", "no source"),
        ("Clear", "defines no circuit"),
        ("New Load.huge bus1=n kw=9e5 vminpu=0 vlowpu=0", "no power flow"),
    ],
)
def test_refusals_name_the_element_or_the_line(text, words, tmp_path):
    assert words in refusal(tieline.read_grid, written(tmp_path, FEEDER + text))


def test_a_script_from_windows_is_read_and_leaves_no_trace(tmp_path, monkeypatch):
    written(tmp_path, FEEDER + "New Loadshape.s npts=2 mult=(file=SHAPE.csv) action=dblsave", "Sub Folder/Master.DSS")
    written(tmp_path, "1\n0.5\n", "Sub Folder/shape.csv")
    written(tmp_path, "var @kw=77\nNew Load.more bus1=n.2 phases=1 kv=7.2 kw=@kw ! more", "Sub Folder/More.dss")
    script = r"""/* New Nonsense
        */
        Compile (sub folder\master.dss)
        redir more.dss // beside the master, since Compile stays there
        Load.a.kW = (100 2 *)
        New Generator.g bus1=n kw=0 debugtrace=yes
        New EnergyMeter.e line.l1 1 save
        BatchEdit Load.b.* model=1
        Set DemandInterval=yes Recorder=yes TraceControl=yes
        Solve mode=daily
        Show voltages
        exp currents out.csv
        Save circuit
        Plot profile
        DOScmd touch ran
        BusCoords lost.dat"""
    path = written(tmp_path, script)
    monkeypatch.chdir(tmp_path)
    before = sorted(tmp_path.rglob("*"))
    assert tieline.read_grid(path).loads.p_mw.sum() == pytest.approx(0.2 + 0.9 + 0.077)
    assert (sorted(tmp_path.rglob("*")), Path.cwd()) == (before, tmp_path)


def test_a_nul_byte_in_a_comment_is_passed_over_as_opendss_does(tmp_path):
    written(tmp_path, "! a note\0 here\nNew Load.c bus1=n kw=100 // and\0 here kw=7", "more.dss")
    grid = tieline.read_grid(written(tmp_path, FEEDER + "! stray\0 byte\nRedirect more.dss"))
    assert grid.loads.p_mw[-3:].sum() == pytest.approx(0.1)


TIE = "New Line.tie bus1=s bus2=n linecode=c length=9\n"
REGULATED = UNIT + "buses=[n x] conns=[delta wye] maxtap=1.05 mintap=0.95 numtaps=8" + WYE + "\n"
BANKS = """New Capacitor.w bus1=m kv=12.47 kvar=600 numsteps=2 states=[1 0]
    New Capacitor.d bus1=n conn=delta kv=12.47 kvar=300 states=[{}]
"""
SPUR = "New Line.spur bus1=n bus2=x linecode=c\nNew Load.x bus1=x.1 phases=1 kv=7.2 kw=90\n"


@pytest.mark.parametrize(
    ("script", "edit", "rows"),
    [
        (TIE, "Open Line.tie 2", ["status,line.tie,to,,open"]),
        (TIE, "Open Line.tie 1 2", ["status,line.tie,from,b,0"]),
        (TIE + "Open Line.tie 2\n", "Close Line.tie 2", ["status,line.tie,,,closed"]),
        (TIE + "Open Line.tie 1 2\n", "Close Line.tie 1 2", ["status,line.tie,from,b,1"]),
        (TIE + "Disable Line.tie\n", "Enable Line.tie", ["status,line.tie,,,1"]),
        (REGULATED, "Transformer.t.taps=[1 1.0375]", ["tap,transformer.t,,,3"]),
        (UNIT + "buses=[n x] taps=[1.025 1]" + WYE + "\n", "Transformer.t.taps=[0.95 1]", ["tap,transformer.t,,,-8"]),
        (ADDITIONS["open delta"] + "\n", "Transformer.ab.taps=[1 1.0125]", ["tap,transformer.ab,,,2"]),
        (BANKS.format(1), "Capacitor.w.states=[1 1]\nCapacitor.d.states=[0]", ["shunt_q,m,,,0.6", "shunt_q,n,,,0"]),
        (BANKS.format(0), "Capacitor.d.states=[1]", ["shunt_q,n,,,0.3"]),
    ],
)
def test_switching_readings_give_the_voltages_of_the_edited_script(script, edit, rows, tmp_path):
    tieline.write_grid(tieline.read_grid(written(tmp_path, FEEDER + script + BASES)), tmp_path / "grid.json")
    grid = tieline.read_grid(tmp_path / "grid.json")
    voltages, scan = solved_by_opendss(written(tmp_path, FEEDER + script + edit + BASES, "edited.dss"), grid, True)
    for areas in (1, 3):
        result = run(grid, with_switching(grid, scan, *rows), areas)
        assert error(phasors(result), voltages) < 1e-6
        assert (result.summary["rejected"], result.summary["objective"] < 1e-4) == ([], True)
    assert run(grid, scan, method="wls").summary["objective"] > 1e-2


def test_a_blown_fuse_leaves_one_phase_of_a_coupled_line_dead(tmp_path):
    script = FEEDER + "New Line.fuse bus1=n bus2=f switch=yes\n" + SPUR.replace("bus1=n", "bus1=f")
    grid = tieline.read_grid(written(tmp_path, script + BASES))
    voltages, scan = solved_by_opendss(
        written(tmp_path, script + "Open Line.fuse 1 2" + BASES, "edited.dss"), grid, True
    )
    # The dead phase has an induced voltage, which no meter is to report here.
    scan = scan.take(~((scan.columns()["phase"] == "b") & np.isin(scan.columns()["element"], ["f", "x"])))
    result = run(grid, with_switching(grid, scan, "status,line.fuse,from,b,open"), 3)
    is_dead = np.array(statuses(result)) == "deenergised"
    assert grid.bus_names(np.flatnonzero(is_dead)) == ["f.b", "x.b"]
    assert error(phasors(result), np.where(is_dead, np.nan, voltages)) < 1e-6


def test_a_matrix_that_was_stored_without_its_open_conductors_cannot_be_closed(tmp_path):
    grid = tieline.read_grid(written(tmp_path, FEEDER + TIE + "Open Line.tie 2" + BASES))
    as_released = replace(grid, admittances=whole(grid).grid.admittances)
    scan = next(Simulation().run(as_released))[0]
    assert run(as_released, with_switching(as_released, scan, "status,line.tie,to,,open")).status == "ok"
    assert "row 2: branch line.tie cannot be switched" in refusal(
        with_switching, as_released, scan, "status,line.tie,,,1"
    )


EXACT_AND_ADMM = ("coordinator", "tree", "admm")
IEEE123_STEPS = [
    ("Close Line.Sw7 2", ["status,line.sw7,,,closed"]),
    ("Open Line.Sw5 1", ["status,line.sw5,from,,open"]),
    ("Close Line.Sw8 2\nTransformer.reg4a.taps=[1 1.05]", ["status,line.sw8,,,closed", "tap,transformer.reg4a,,,8"]),
    ("Open Line.Sw8 2\nClose Line.Sw5 1", ["status,line.sw8,to,,open", "status,line.sw5,,,closed"]),
    ("Open Line.Sw3 1\nCapacitor.C83.states=[0]", ["status,line.sw3,from,,open", "shunt_q,83,,,0"]),
    ("Open Line.Sw7 1", ["status,line.sw7,from,,open"]),
]


def test_ieee123_follows_its_tie_switches(tmp_path):
    """The published script ends its two open ties at buses of their own. Here they reach 300 and 94, and are open."""
    master = shared_data("ieee123") / "IEEE123Master.dss"
    script = f'Redirect "{master}"\nLine.Sw7.bus2=300\nLine.Sw8.bus2=94.1\nOpen Line.Sw7 2\nOpen Line.Sw8 2\n'
    script += "Solve\nSet controlmode=off\n"
    grid = tieline.read_grid(written(tmp_path, script))
    with ExitStack() as stack:
        sessions = [
            stack.enter_context(Session(grid, 4, Options("robust", name), InProcessTeam)) for name in EXACT_AND_ADMM
        ]
        for edit, rows in IEEE123_STEPS:
            script += edit + "\n"
            path = written(tmp_path, script, "edited.dss")
            voltages, scan = solved_by_opendss(path, grid, True)
            edited = tieline.read_grid(path)
            fresh = run(edited, solved_by_opendss(path, edited, True)[1])
            for session in sessions:
                result = session.estimate(with_switching(grid, scan, *rows))
                assert (result.status, result.summary["rejected"]) == ("ok", [])
                assert error(phasors(result), voltages) < 1e-6
                assert distance(result, fresh) < 1e-6
                assert statuses(result, "branches") == statuses(fresh, "branches")
    assert "deenergised" in statuses(result)


def test_loading_is_the_share_of_the_normal_current():
    grid, _, scan = ieee123()
    head = run(grid, scan).branches.query("branch == 'line.l115'")
    assert head.loading_percent.to_numpy() == pytest.approx(100 * np.maximum(head.i_from_ka, head.i_to_ka) / 0.4)
