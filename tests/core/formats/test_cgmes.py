"""CGMES, XIIDM, UCTE and rawx, against the solved states in the files and against pypowsybl's load flow."""

import io
import json
import re
import subprocess
import sys
import zipfile
from dataclasses import replace
from functools import cache

import numpy as np
import pandas
import pytest

import tieline
from helpers import distance, phasors, refusal, run, shared_data, with_switching
from tieline_core.formats.native.grid_json import grid_to_json
from tieline_core.formats.native.part_file import read_part, write_part
from tieline_core.grid.part import whole
from tieline_core.measurements.meters import CODES
from tieline_core.model.power_flow import PowerFlow

pypowsybl = pytest.importorskip("pypowsybl")
pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning:pypowsybl.utils.impl.dataframes")

SOLVED = 1e-3
"""In pu: how near a model must come to the state that another program solved and rounded."""
SAME = 1e-5
CIM_3 = {"iidm.export.cgmes.cim-version": "100"}
CIM_16 = "http://iec.ch/TC57/2013/CIM-schema-cim16#"
UCTE = """\
##C 2007.05.01
##N
##ZFR
FPLANT11 Plant        0 3 405.00 0.00000 0.00000 -300.00 0.00000 0.00000 -900.00 900.000 -900.00
FTOWN 11 Town         0 0        100.000 20.0000 0.00000 0.00000
FTOWN 21 Town low     0 0        150.000 30.0000 0.00000 0.00000
##ZXX
XFR_BE11 Border       0 0        50.0000 10.0000 0.00000 0.00000
##L
FPLANT11 FTOWN 11 1 0 1.0000 10.000 100.0000   1500
FTOWN 11 XFR_BE11 1 0 0.5000 5.0000 0.000000   1000
##T
FTOWN 21 FTOWN 11 1 0 225.0 400.0 500.0 0.2000 12.000 -5.00000 1.0000   1200
##R
FTOWN 21 FTOWN 11 1 1.250  8   3
"""


def built_in(name):
    return getattr(pypowsybl.network, f"create_{name}")()


def solved(network):
    settings = pypowsybl.loadflow.Parameters(
        distributed_slack=False, use_reactive_limits=False, provider_parameters={"newtonRaphsonConvEpsPerEq": "1e-9"}
    )
    assert pypowsybl.loadflow.run_ac(network, settings)[0].status.name == "CONVERGED"
    return network


def packed(files):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def read_files(folder, files):
    (folder / "model.zip").write_bytes(packed(files))
    return tieline.read_grid(folder / "model.zip")


def exported(network, options=None):
    """By profile: the text of its CGMES file."""
    with zipfile.ZipFile(network.save_to_binary_buffer("CGMES", options or {})) as archive:
        return {name.rpartition("_")[2]: archive.read(name).decode() for name in archive.namelist()}


@cache
def substations():
    """Node-breaker, with a phase shifter, a shunt, a static var compensator and two HVDC links, in CGMES 3."""
    return exported(solved(built_in("four_substations_node_breaker_network")), CIM_3)


@cache
def micro_grid(country):
    """Its files in CGMES 2.4.15. pypowsybl exports no boundary set, so one is made here from what they refer to."""
    network = built_in(f"micro_grid_{country}_network")
    files = exported(network)
    level_kv = network.get_voltage_levels()["nominal_v"]
    base_of = dict(
        re.findall(r'VoltageLevel rdf:ID="#?_(.*?)".*?BaseVoltage rdf:resource="#(.*?)"', files["EQ.xml"], re.S)
    )
    voltages = [
        f'<cim:BaseVoltage rdf:ID="{base}"><cim:IdentifiedObject.name>{kv}</cim:IdentifiedObject.name>'
        f"<cim:BaseVoltage.nominalVoltage>{kv}</cim:BaseVoltage.nominalVoltage></cim:BaseVoltage>"
        for base, kv in {base: level_kv[level] for level, base in base_of.items()}.items()
        if f'rdf:ID="{base}"' not in files["EQ.xml"]
    ]
    equipment = [*voltages, cim("Line", "border", "Border")]
    topology = []
    for _, line in network.get_boundary_lines(all_attributes=True).iterrows():
        node = line["CGMES.TopologicalNode_Boundary"]
        files = edited(files, "TP.xml", f'<cim:TopologicalNode rdf:ID="_{node}">.*?</cim:TopologicalNode>', "")
        flag = "<entsoe:ConnectivityNode.boundaryPoint>true</entsoe:ConnectivityNode.boundaryPoint>"
        equipment.append(
            cim("ConnectivityNode", f"c{node}", line.pairing_key, flag, ConnectivityNodeContainer="_border")
        )
        links = {"BaseVoltage": base_of[line.voltage_level_id], "ConnectivityNodeContainer": "_border"}
        topology.append(cim("TopologicalNode", node, line.pairing_key, **links))
        link = f'<cim:ConnectivityNode.TopologicalNode rdf:resource="#_{node}"/>'
        topology.append(f'<cim:ConnectivityNode rdf:about="#_c{node}">{link}</cim:ConnectivityNode>')
    return files | {
        "EQ_BD.xml": boundary_file("EquipmentBoundaryOperation", equipment),
        "TP_BD.xml": boundary_file("TopologyBoundary", topology),
    }


def cim(kind, mrid, name, more="", **links):
    more += "".join(f'<cim:{kind}.{key} rdf:resource="#{target}"/>' for key, target in links.items())
    named = f"<cim:IdentifiedObject.name>{name}</cim:IdentifiedObject.name>"
    return f'<cim:{kind} rdf:ID="_{mrid}">{named}{more}</cim:{kind}>'


def boundary_file(profile, objects):
    return (
        f'<rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#" xmlns:cim="{CIM_16}" '
        'xmlns:entsoe="http://entsoe.eu/CIM/SchemaExtension/3/1#" '
        'xmlns:md="http://iec.ch/TC57/61970-552/ModelDescription/1#">'
        f'<md:FullModel rdf:about="urn:uuid:{profile}"><md:Model.profile>http://entsoe.eu/CIM/{profile}/3/1'
        f"</md:Model.profile></md:FullModel>{''.join(objects)}</rdf:RDF>"
    )


def power_flow(grid):
    state = PowerFlow(grid).solve()[: len(grid.buses)]
    return state[:, 1] * np.exp(1j * state[:, 0])


def off_stored(grid, voltages):
    """The largest distance from the file's own voltages."""
    scan = grid.readings
    is_vm = np.char.startswith(scan.readings.id, "vm-")
    stored = scan.values[is_vm] * np.exp(1j * np.radians(scan.values[scan.readings.type == CODES["va"]]))
    return np.abs(voltages[scan.readings.element[is_vm]] - stored).max()


def off_peer(grid, voltages, network):
    """The largest distance from pypowsybl's voltages at the from ends of its branches, apart from a common angle."""
    ends = network.get_branches().join(network.get_buses(), on="bus1_id").dropna(subset="v_mag")
    theirs = ends["v_mag"].to_numpy() * np.exp(1j * np.radians(ends["v_angle"].to_numpy()))
    buses = grid.branches.from_bus[[grid.branches.id.tolist().index(name.strip()) for name in ends.index]]
    theirs /= grid.buses.base_kv[buses]
    turn = np.exp(1j * np.angle(theirs[0] / voltages[buses[0]]))
    return np.abs(voltages[buses] * turn - theirs).max()


def assert_gives_its_solved_state(grid, tolerance):
    result = run(grid, grid.readings)
    assert (result.status, result.summary["rejected"], result.summary["model_errors"]) == ("ok", [], [])
    assert off_stored(grid, phasors(result)) < tolerance
    assert off_stored(grid, power_flow(grid)) < tolerance
    return result


@pytest.mark.parametrize("country", ["be", "nl"])
def test_micro_grid_alone(tmp_path, country):
    grid = read_files(tmp_path, micro_grid(country))
    result = assert_gives_its_solved_state(grid, SOLVED)
    assert off_peer(grid, power_flow(grid), built_in(f"micro_grid_{country}_network")) < SOLVED
    assert distance(run(grid, grid.readings, areas=2), result) < 1e-6
    points = sorted(grid.buses.boundary[grid.buses.boundary != ""])
    assert points == [f"TN_Border_{point}" for point in ("AL11", "GY11", "MA11", "ST23", "ST24")]
    assert any("no partner" in warning for warning in result.summary["warnings"])
    assert any("solved state" in warning for warning in result.summary["warnings"])


def test_scheduled_taps_are_named_as_wrong(tmp_path):
    files = micro_grid("be")
    as_solved = read_files(tmp_path, files)
    assert "(BE-TR2_1) at 16 instead of 10" in as_solved.warnings[0]
    without = re.sub(r"<cim:SvTapStep .*?</cim:SvTapStep>", "", files["SV.xml"], flags=re.S)
    grid = read_files(tmp_path, files | {"SV.xml": without})
    wrong = grid.branches.id[np.nan_to_num(grid.branches.tap - as_solved.branches.tap) != 0]
    errors = run(grid, grid.readings).summary["model_errors"]
    assert {error["element"] for error in errors} == set(wrong)


@pytest.mark.parametrize("name", ["Svedala", "Espheim"])
def test_published_models(name):
    grid = tieline.read_grid(shared_data("cgmes") / f"{name}.zip")
    assert_gives_its_solved_state(grid, SOLVED)
    assert all(re.fullmatch(r"[0-9a-f-]{36}", bus) for bus in grid.buses.id)


@pytest.mark.parametrize(
    ("name", "file", "kind", "options"),
    [
        ("four_substations_node_breaker_network", "a.xiidm", "XIIDM", {}),
        ("four_substations_node_breaker_network", "a.zip", "CGMES", {}),
        ("metrix_tutorial_six_buses_network", "a.zip", "CGMES", CIM_3),
        ("eurostag_tutorial_example1_network", "a.xml", "XIIDM", {}),
        ("ieee300", "a.xiidm", "XIIDM", {}),
        ("ieee14", "a.rawx", "PSS/E", {"psse.export.raw-format": "false"}),
    ],
)
def test_the_load_flow_of_pypowsybl_comes_back(tmp_path, name, file, kind, options):
    network = solved(built_in(name))
    network.save(tmp_path / file, kind, options)
    (written,) = tmp_path.iterdir()
    assert_gives_its_solved_state(tieline.read_grid(written), SAME)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_ucte_has_a_boundary_point_and_no_scan(tmp_path, encoding):
    (tmp_path / "peer.uct").write_text(UCTE)
    (tmp_path / "grid.txt").write_text(UCTE, encoding=encoding, newline="\r\n")
    grid = tieline.read_grid(tmp_path / "grid.txt")
    assert grid.readings is None
    assert grid.buses.boundary.tolist() == ["", "", "", "XFR_BE11"]
    assert grid.buses.name[2] == "Town low"
    assert grid.branches.from_rating_ka[0] == 1.5
    network = pypowsybl.network.load(tmp_path / "peer.uct")
    assert off_peer(grid, power_flow(grid), solved(network)) < SAME
    _, truth = tieline.simulate(grid, noise=False)
    assert truth.buses["p_mw"].iloc[-1] == pytest.approx(-50)


def test_every_tap_position_is_that_of_pypowsybl(tmp_path):
    network = built_in("four_substations_node_breaker_network")
    network.update_phase_tap_changers(id="TWT", tap=3, regulating=False)
    grid = read_files(tmp_path, substations())
    row = grid.lookups["branches"].find("TWT")
    at_3 = grid.taps.take((grid.taps.branch == row) & (grid.taps.position == 3))
    theirs = network.get_2_windings_transformers(all_attributes=True).loc["TWT"]
    assert at_3.shift_degree == pytest.approx(-theirs["alpha"])
    assert at_3.ratio == pytest.approx(400 / 225 / theirs["rho"])
    assert at_3.impedance.imag == pytest.approx(theirs["x_at_current_tap"] / 1600)
    moved = run(grid, with_switching(grid, grid.readings, "tap,TWT,,,3"), model_errors="report")
    assert "TWT" in {error["element"] for error in moved.summary["model_errors"]}


def test_steps_of_a_nonlinear_shunt(tmp_path):
    network = built_in("eurostag_tutorial_example1_network")
    place = {"voltage_level_id": "VLLOAD", "bus_id": "NLOAD"}
    bank = pandas.DataFrame({"model_type": "NON_LINEAR", "section_count": 2, **place}, index=["C"]).rename_axis("id")
    sections = pandas.DataFrame({"g": 0.0, "b": [1e-3, 3e-3, 4e-3]}, index=["C"] * 3).rename_axis("id")
    network.create_shunt_compensators(bank, non_linear_model_df=sections)
    grid = read_files(tmp_path, exported(solved(network)))
    assert grid.shunt_steps.shunt.imag * 100 == pytest.approx([0, 22.5, 67.5, 90])
    assert grid.shunt_steps.normal.tolist() == [False, False, True, False]
    assert_gives_its_solved_state(grid, SAME)


def edited(files, name, pattern, replacement):
    text, count = re.subn(pattern, replacement, files[name], count=1, flags=re.S)
    assert count
    return files | {name: text}


def test_equipment_out_of_service_and_open_terminals_are_open(tmp_path):
    flag = "<cim:Equipment.inService>false</cim:Equipment.inService>"
    off = f'<cim:Equipment rdf:about="#_LINE_S2S3">{flag}</cim:Equipment>'
    files = edited(substations(), "SSH.xml", "</rdf:RDF>", off + "</rdf:RDF>")
    files = edited(files, "SSH.xml", r'(#_LINE_S3S4\w*2">\s*<cim:ACDCTerminal.connected>)true', r"\1false")
    branches = read_files(tmp_path, files).branches
    lines = branches.take(np.isin(branches.id, ["LINE_S2S3", "LINE_S3S4"]))
    assert lines.id.tolist() == ["LINE_S2S3", "LINE_S3S4"]
    assert (lines.from_closed.tolist(), lines.to_closed.tolist()) == ([False, True], [False, False])


def test_equipment_that_pypowsybl_leaves_out_is_an_injection(tmp_path):
    files = substations()
    before = read_files(tmp_path, files)
    renamed = {
        name: re.sub(r"cim:EnergyConsumer\b", "cim:PowerElectronicsConnection", text) for name, text in files.items()
    }
    grid = read_files(tmp_path, renamed)
    assert len(grid.loads) < len(before.loads)
    assert any("PowerElectronicsConnection LD" in warning for warning in grid.warnings)
    assert_gives_its_solved_state(grid, SAME)


def test_a_branch_that_pypowsybl_leaves_out_is_refused(tmp_path):
    files = {name: re.sub(r"cim:ACLineSegment(?=[ >])", "cim:Conductor", text) for name, text in substations().items()}
    assert "leaves out Conductor LINE_S2S3" in refusal(read_files, tmp_path, files)


def test_folders_and_zips_of_zips_are_the_same_model(tmp_path):
    files = micro_grid("nl")
    expected = grid_to_json(read_files(tmp_path, files))
    nested = {f"../deep/{name}.ZIP": packed({"same name.XML": text}) for name, text in files.items()}
    assert (
        grid_to_json(
            read_files(
                tmp_path, nested | {"__MACOSX/._EQ.xml": b"\0", "notes.txt": "x", "again.xml": files["TP_BD.xml"]}
            )
        )
        == expected
    )
    folder = tmp_path / "model"
    (folder / "boundary").mkdir(parents=True)
    for name, text in files.items():
        (folder / ("boundary" if "BD" in name else "") / name).write_text(text, encoding="utf-8-sig")
    assert grid_to_json(tieline.read_grid(folder)) == expected


def test_equipment_alone_is_a_grid_in_its_normal_state(tmp_path):
    grid = read_files(tmp_path, {"EQ.xml": substations()["EQ.xml"]})
    assert grid.readings is None
    assert "no SSH file" in grid.warnings[-1]
    assert grid.branches.id.tolist() == read_files(tmp_path, substations()).branches.id.tolist()


def test_faulty_models_are_refused_by_name(tmp_path):
    files = micro_grid("be")
    later = edited(files, "SSH.xml", r'(FullModel rdf:about=")(.*?scenarioTime>)\d+', r"\1x\g<2>1999")["SSH.xml"]
    for given, words in [
        ({name: text for name, text in files.items() if "BD" not in name}, "boundary set"),
        ({"SV.xml": files["SV.xml"]}, "no equipment profile"),
        (files | {"TP.xml": files["TP.xml"][:2000]}, "TP.xml, line"),
        (edited(files, "SV.xml", r"(SvVoltage.v>\d+)\.", r"\1,"), "which is no number"),
        (files | {"later.xml": later}, "several times"),
        (files | {"other.uct": UCTE}, "several models"),
        ({"a.xml": '<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>'}, "a.xml, line 1: it has a DOCTYPE"),
        ({"a.txt": "text"}, "holds no model"),
        ({"a.zip": packed({"b.zip": packed({"c.zip": packed({})})})}, "within one another"),
        ({f"{number}.txt": "" for number in range(1001)}, "limit of 1000 files"),
        ({"a.zip": packed(files)[:-30]}, "a.zip: the zip is damaged"),
        ({"a.rawx": '{"network": {"sysswd": {"fields": ["ibus"], "data": [[1]]}}}'}, "sysswd, row 1"),
        ({"a.xiidm": built_in("ac_dc_monopolar_network").save_to_string()}, "conv23"),
    ]:
        assert words in refusal(read_files, tmp_path, given)


@pytest.mark.parametrize(("declared", "words"), [(2**30, "limit of 512 MiB"), (10, "damaged")])
def test_a_zip_is_held_to_the_size_that_it_declares(tmp_path, declared, words):
    with zipfile.ZipFile(tmp_path / "bomb.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("EQ.xml", " " * 10**6)
        archive.infolist()[0].file_size = declared
    assert words in refusal(tieline.read_grid, tmp_path / "bomb.zip")


@pytest.mark.slow
def test_reading_prints_nothing(tmp_path):
    (tmp_path / "grid.uct").write_text(UCTE)
    script = "import sys, tieline; tieline.read_grid(sys.argv[1])"
    done = subprocess.run([sys.executable, "-c", script, tmp_path / "grid.uct"], capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")


def test_names_and_boundary_points_are_stored_and_shown(tmp_path):
    grid = read_files(tmp_path, micro_grid("be"))
    tieline.write_grid(grid, tmp_path / "grid.json")
    assert json.loads((tmp_path / "grid.json").read_text())["version"] == 3
    write_part(tmp_path, whole(tieline.read_grid(tmp_path / "grid.json")))
    stored = read_part(tmp_path).grid
    assert stored.buses.boundary.tolist() == grid.buses.boundary.tolist()
    assert stored.branches.name.tolist() == grid.branches.name.tolist()
    result = run(grid, grid.readings)
    assert result.buses.set_index("bus")["name"]["a81d08ed-f51d-4538-8d1e-fb2d0dbd128e"] == "BE-Busbar_4"
    assert "BE-Line_1" in result.branches["name"].tolist()
    unnamed = replace(
        grid,
        buses=replace(grid.buses, name=np.array([]), boundary=np.array([])),
        branches=replace(grid.branches, name=np.array([])),
    )
    assert json.loads(grid_to_json(unnamed))["version"] == 2
    assert "name" not in run(unnamed, replace(grid.readings, grid=unnamed)).buses
