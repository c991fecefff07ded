"""power-grid-model's input: its validation cases, and its own calculations as an oracle."""

import json

import numpy as np
import pytest

import tieline
from helpers import ROOT, case, cli, phasors, refusal, run, shared_data, statuses, summary_in, with_switching
from tieline.launcher.session import Session
from tieline_core.grid.division import Division
from tieline_core.methods.options import Options
from tieline_core.running.team import InProcessTeam

CASES = sorted(path.parent.name for path in (ROOT.parent / "shared/data/power-grid-model").glob("*/input.json"))

INCONSISTENT = ("grid3-no-capacitance", "grid3-with-capacitance")
"""The source's sensor and that of its only line are 100 sigmas apart. WLS averages them, and robust rejects one."""


def write(path, data, **head):
    document = {"version": "1.0", "type": "input", "is_batch": False, "attributes": {}, "data": data} | head
    path.write_text(json.dumps(document))
    return path


def read(folder, data, **head):
    return tieline.read_grid(write(folder / "input.json", data, **head))


def read_batch(folder, grid, scenarios, **head):
    path = write(folder / "update.json", scenarios, **{"type": "update", "is_batch": True} | head)
    return tieline.read_measurements(path, grid)


def oracle(folder, calculation, hertz=50, is_batch=False):
    pgm = pytest.importorskip("power_grid_model")
    utils = pytest.importorskip("power_grid_model.utils")
    model = pgm.PowerGridModel(utils.json_deserialize((folder / "input.json").read_text()), hertz)
    updates = utils.json_deserialize((folder / "update.json").read_text()) if is_batch else None
    calculate = getattr(model, f"calculate_{calculation}")
    return calculate(calculation_method="newton_raphson", error_tolerance=1e-10, update_data=updates)


def voltage_error(grid, result, nodes):
    """Without angle readings, the expected angles are in a frame of their own."""
    at = [grid.buses.id.tolist().index(node["id"]) for node in nodes]
    sizes = np.array([node["u"] for node in nodes]) / grid.buses.base_kv[at] / 1e3
    if "u_angle" not in nodes[0]:
        return np.abs(result.vm[at] - sizes).max()
    expected = sizes * np.exp(1j * np.array([node["u_angle"] for node in nodes]))
    found = phasors(result)[at]
    if "va" not in grid.readings.columns()["type"]:
        expected *= np.exp(1j * np.angle(found[0] / expected[0]))
    return np.abs(found - expected).max()


def nodes_of(output):
    return [{name: node[name] for name in ("id", "u", "u_angle")} for node in output["node"]]


@pytest.mark.parametrize("method", ["wls", "robust"])
@pytest.mark.parametrize("name", CASES)
def test_validation_case(name, method):
    folder = shared_data("power-grid-model") / name
    grid = tieline.read_grid(folder / "input.json")
    raises = json.loads((folder / "params.json").read_text()).get("raises", {}).get("raises")
    nodes = json.loads((folder / "sym_output.json").read_text())["data"].get("node", [])
    count = len(grid.buses)
    for areas in {1, min(2, count), min(3, count)}:
        result = run(grid, grid.readings, [bus * areas // count for bus in range(count)], method=method)
        if raises == "NotObservableError":
            assert "unobservable" in statuses(result)
            continue
        assert set(statuses(result)) == {"ok"}
        if method == "robust" and name in INCONSISTENT:
            assert statuses(result, "measurements").count("bad") == 2
        elif nodes and "u" in nodes[0]:
            assert voltage_error(grid, result, nodes) < 1e-5
        elif nodes:
            for column, key in (("p_mw", "p"), ("q_mvar", "q")):
                assert result.columns("buses")[column] * 1e6 == pytest.approx([node[key] for node in nodes], rel=1e-5)
        elif raises:
            assert result.columns("buses")["p_mw"][3] == pytest.approx(-0.752)
            assert result.vm[:2] == pytest.approx(1.0)


def branch(number, first, second, **more):
    return {"id": number, "from_node": first, "to_node": second, "from_status": 1, "to_status": 1} | more


def transformers(tap_side, tap):
    return {
        "transformer": [
            branch(
                20,
                1,
                2,
                u1=112e3,
                u2=20.5e3,
                sn=4e7,
                uk=0.12,
                pk=2e5,
                uk_min=0.1,
                uk_max=0.13,
                pk_min=1.8e5,
                pk_max=2.3e5,
                winding_from=2,
                winding_to=1,
                clock=5,
                tap_side=tap_side % 2,
                tap_size=200,
                **tap,
            )
        ],
        "three_winding_transformer": [
            {
                "id": 21,
                "node_1": 1,
                "node_2": 6,
                "node_3": 7,
                "status_1": 1,
                "status_2": 1,
                "status_3": 1,
                "u1": 115e3,
                "u2": 21e3,
                "u3": 10.2e3,
                "sn_1": 6e7,
                "sn_2": 5e7,
                "sn_3": 1e7,
                "uk_12": 0.17,
                "uk_13": 0.06,
                "uk_23": 0.02,
                "pk_12": 2e5,
                "pk_13": 3e4,
                "pk_23": 2e4,
                "uk_12_max": 0.18,
                "uk_12_min": 0.16,
                "winding_1": 1,
                "winding_2": 1,
                "winding_3": 2,
                "clock_12": 0,
                "clock_13": 11,
                "tap_side": tap_side,
                "tap_size": 150,
            }
            | tap
        ],
    }


def network(tap_side=0, tap_pos=3, tap_min=-5, tap_max=7):

    def appliance(number, node, p, q, status=1):
        return {"id": number, "node": node, "status": status, "type": 0, "p_specified": p, "q_specified": q}

    tap = {"tap_pos": tap_pos, "tap_min": tap_min, "tap_max": tap_max, "tap_nom": 1, "i0": 0.01, "p0": 2e4}
    cable = {"r1": 0.4, "x1": 0.6, "c1": 2e-6, "tan1": 0.01}
    return {
        "node": [{"id": at + 1, "u_rated": kv * 1e3} for at, kv in enumerate((110, 20, 20, 20, 10, 20, 10))],
        "source": [{"id": 10, "node": 1, "status": 1, "u_ref": 1.02, "sk": 1e15}],
        **transformers(tap_side, tap),
        "line": [branch(22, 2, 3, **cable), branch(23, 2, 3, **cable, to_status=0)],
        "link": [branch(24, 3, 4)],
        "generic_branch": [branch(25, 4, 5, r1=0.1, x1=0.9, g1=1e-5, b1=-1e-4, k=1.03, theta=0.1)],
        "shunt": [{"id": 30, "node": 3, "status": 1, "g1": 1e-5, "b1": 2e-3}],
        "sym_load": [
            appliance(31, 4, 2e6, 5e5),
            appliance(32, 5, 1e6, 3e5),
            appliance(33, 6, 2e7, 4e6),
            appliance(34, 7, 4e6, 1e6),
            appliance(35, 7, 9e6, 0, status=0),
        ],
        "sym_gen": [appliance(36, 4, 5e5, 1e5)],
        "asym_load": [appliance(37, 5, [1e5, 2e5, 3e5], [0, 1e4, 2e4])],
    }


def metered(folder, data, hertz=50):
    """Exact sensors of every kind from power-grid-model's power flow, and that flow."""
    read(folder, data)
    flow = oracle(folder, "power_flow", hertz)
    row = {int(row["id"]): row for table in flow.values() for row in table}
    places = [(10, 2, ""), (30, 3, ""), (31, 4, ""), (32, 4, ""), (37, 4, ""), (36, 5, ""), (6, 9, "")]
    places += [(20, 0, "_from"), (25, 1, "_to"), (21, 6, "_1"), (21, 7, "_2"), (21, 8, "_3")]
    sensors = {
        "sym_voltage_sensor": [
            {"id": 100 + node, "measured_object": node, "u_sigma": 50, "u_measured": row[node]["u"]} for node in (1, 2)
        ],
        "sym_power_sensor": [
            {
                "id": 200 + at,
                "measured_object": target,
                "measured_terminal_type": terminal,
                "power_sigma": 1e4,
                "p_measured": row[target][f"p{end}"],
                "q_measured": row[target][f"q{end}"],
            }
            for at, (target, terminal, end) in enumerate(places)
        ],
        "sym_current_sensor": [
            {
                "id": 300,
                "measured_object": 22,
                "measured_terminal_type": 0,
                "angle_measurement_type": 0,
                "i_sigma": 1,
                "i_angle_sigma": 0.01,
                "i_measured": row[22]["i_from"],
                "i_angle_measured": np.arctan2(row[22]["q_from"], row[22]["p_from"]),
            }
        ],
    }
    return data | sensors, flow


@pytest.mark.parametrize("taps", [(0, 3, -5, 7), (1, -2, -5, 7), (2, 4, 7, -5), (0, 20, -5, 7)])
def test_every_component_and_sensor_gives_back_its_power_flow(tmp_path, taps):
    data, flow = metered(tmp_path, network(*taps))
    grid = read(tmp_path, data)
    for areas in (1, [0, 0, 1, 2, 2, 1, 2, 1]):
        result = run(grid, grid.readings, areas)
        assert voltage_error(grid, result, nodes_of(flow)) < 1e-5
        assert "bad" not in statuses(result, "measurements")


def test_noisy_sensors_weigh_as_in_its_estimator(tmp_path):
    data, _ = metered(tmp_path, network())
    del data["sym_current_sensor"], data["sym_power_sensor"][1]
    noise = np.random.default_rng(1)
    for sensor in data["sym_power_sensor"]:
        sensor["power_sigma"] = 3e5
        sensor["p_measured"] += noise.normal(0, 2e5)
        sensor["q_measured"] += noise.normal(0, 2e5)
    data["sym_power_sensor"][0] |= {"p_sigma": 1e5, "q_sigma": 4e5}
    grid = read(tmp_path, data)
    expected = nodes_of(oracle(tmp_path, "state_estimation"))
    assert voltage_error(grid, run(grid, grid.readings, method="wls"), expected) < 1e-5


def feeder(*sensors, **more):
    """Each sensor is an appliance, its terminal type, watts and their sigma."""
    return {
        "node": [{"id": 1, "u_rated": 1e4}, {"id": 2, "u_rated": 1e4}],
        "line": [
            {
                "id": 3,
                "from_node": 1,
                "to_node": 2,
                "from_status": 1,
                "to_status": 1,
                "r1": 1,
                "x1": 2,
                "c1": 0,
                "tan1": 0,
            }
        ],
        "source": [{"id": 4, "node": 1, "status": 1}],
        "sym_load": [{"id": 5, "node": 2, "status": 1}, {"id": 6, "node": 2, "status": 0}],
        "sym_gen": [{"id": 7, "node": 2, "status": 1}],
        "sym_voltage_sensor": [{"id": 8, "measured_object": 1, "u_sigma": 10, "u_measured": 1e4}],
        "sym_power_sensor": [
            {
                "id": 10 + at,
                "measured_object": target,
                "measured_terminal_type": terminal,
                "p_measured": watts,
                "q_measured": 0,
                "p_sigma": sigma,
                "q_sigma": sigma,
            }
            for at, (target, terminal, watts, sigma) in enumerate(sensors)
        ],
    } | more


def test_appliances_add_up_with_their_variances(tmp_path):
    sensors = (5, 4, 2e6, 3e4 * 2**0.5), (5, 4, 4e6, 3e4 * 2**0.5), (7, 5, 1e6, 4e4), (6, 4, 9e6, 1e4)
    scan = read(tmp_path, feeder(*sensors)).readings
    found = dict(zip(scan.readings.id, zip(scan.values, scan.sigmas, strict=True), strict=True))
    assert found["10+11+12:p_inj"] == pytest.approx((-2, 0.05))
    assert found["13:p_inj"][1] == np.inf


@pytest.mark.parametrize("other", [[], [(7, 5, 1e6, "inf")]])
def test_one_metered_appliance_of_two_is_not_the_total(tmp_path, other):
    grid = read(tmp_path, feeder((5, 4, 2e6, 1e4), *other))
    assert "has no sensor: sensor 10" in grid.readings.warnings[0]
    assert statuses(run(grid, grid.readings)) == ["ok", "unobservable"]


@pytest.mark.parametrize("areas", [1, [0, 1]])
def test_local_angle_without_a_voltmeter(tmp_path, areas):
    sensor = {"id": 9, "measured_object": 3, "measured_terminal_type": 1, "angle_measurement_type": 0}
    sensor |= {"i_measured": 100, "i_sigma": 0.1, "i_angle_measured": 0.3 - np.pi, "i_angle_sigma": 0.01}
    grid = read(tmp_path, feeder(sym_current_sensor=[sensor]))
    voltages = phasors(run(grid, grid.readings, areas)) * 1e4
    current = (voltages[0] - voltages[1]) / (1 + 2j) / 3**0.5
    assert abs(current) == pytest.approx(100, abs=1e-6)
    assert np.angle(voltages[1] / current) == pytest.approx(0.3, abs=1e-8)


def test_compact_form_and_commands(tmp_path):
    data = feeder((2, 9, -1e6, 1e4), (3, 0, 0, "inf"))
    plain = read(tmp_path, data)
    names = {kind: list(rows[0]) for kind, rows in data.items()}
    read(tmp_path, {kind: [list(row.values()) for row in rows] for kind, rows in data.items()}, attributes=names)
    cli("convert", tmp_path / "input.json", "--out", tmp_path / "ours.json")
    ours = tieline.read_grid(tmp_path / "ours.json")
    assert run(ours, ours.readings).vm == pytest.approx(run(plain, plain.readings).vm, abs=1e-12)
    cli("estimate", tmp_path / "input.json", "--out", tmp_path / "results")
    assert summary_in(tmp_path / "results")["status"] == "ok"


@pytest.mark.parametrize(
    ("kind", "change", "message"),
    [
        ("dc_line", {"id": 50}, "dc_line 50: Tieline cannot model"),
        ("asym_line", branch(50, 1, 2), "asym_line with id 50: r_aa is missing"),
        ("asym_voltage_sensor", {"id": 50, "measured_object": 1, "u_measured": [1, 2]}, "each of three phases"),
        ("line", {"to_node": 4}, "line with id 3: to_node is source with id 4, which is no node"),
        ("line", {"r1": None}, "line with id 3: r1 is missing"),
        ("line", {"x1": "2,5"}, "line with id 3: x1 is '2,5', not a finite number"),
        ("line", {"id": 1}, "line, entry 1: its id is also that of node with id 1"),
        ("node", {"u_rated": 0}, "node with id 1: u_rated is 0"),
        ("node", {"u_rated": 400}, "line with id 3: it joins nodes rated 400 V and 10000 V"),
        ("sym_power_sensor", {"p_sigma": -1}, "sym_power_sensor with id 10: p_sigma is negative"),
        ("sym_power_sensor", {"measured_terminal_type": 5}, "sym_load with id 5, which is no sym_gen"),
    ],
)
def test_refusals(tmp_path, kind, change, message):
    data = feeder((5, 4, 1e6, 1e4))
    data.setdefault(kind, [{}])[0].update(change)
    assert message in refusal(read, tmp_path, data)


def test_other_datasets_are_refused(tmp_path):
    assert "of type 'sym_output'" in refusal(read, tmp_path, feeder(), type="sym_output")
    assert "a batch" in refusal(read, tmp_path, [feeder()], type="update", is_batch=True)


@pytest.mark.parametrize("tap_side", [0, 1, 2])
def test_tap_and_status_readings_give_the_power_flow_of_the_edited_input(tmp_path, tap_side):
    grid = read(tmp_path, network(tap_side, 3))
    edited = network(tap_side, -4)
    edited["line"][1]["to_status"] = 1
    data, flow = metered(tmp_path, edited)
    rows = ["tap,20,,,-4", f"tap,21:{tap_side + 1},,,-4", "status,23,to,,closed"]
    result = run(grid, with_switching(grid, read(tmp_path, data).readings, *rows), [0, 0, 1, 2, 2, 1, 2, 1])
    assert voltage_error(read(tmp_path, data), result, nodes_of(flow)) < 1e-5
    assert "bad" not in statuses(result, "measurements")
    loading = result.branches.set_index("branch").loading_percent
    assert loading["20"] == pytest.approx(100 * flow["transformer"][0]["loading"], rel=1e-3)


def test_the_frequency_sets_the_charging_of_lines_and_asymmetric_lines(tmp_path):
    data = network()
    pairs = [(first + second) for first in "abcn" for second in "abcn" if first >= second]
    matrix = {f"{letter}_{pair}": 0.9 if pair[0] == pair[1] else 0.2 for letter in "rx" for pair in pairs}
    three_wires = {name: value for name, value in matrix.items() if "n" not in name}
    farads = {f"c_{pair}": 3e-6 if pair[0] == pair[1] else -4e-7 for pair in pairs if "n" not in pair}
    data["asym_line"] = [branch(26, 2, 3, **matrix, c0=1e-6, c1=2e-6), branch(27, 2, 3, **three_wires, **farads)]
    data, flow = metered(tmp_path, data, hertz=60)
    at_50 = read(tmp_path, data)
    at_60 = tieline.read_grid(tmp_path / "input.json", frequency=60)
    assert not at_60.warnings
    assert run(at_60, at_60.readings, method="wls").summary["objective"] < 1e-3
    assert voltage_error(at_60, run(at_60, at_60.readings, [0, 0, 1, 2, 2, 1, 2, 1]), nodes_of(flow)) < 1e-5
    assert run(at_50, at_50.readings, method="wls").summary["objective"] > 100


def test_asymmetric_sensors_weigh_as_in_its_balanced_estimate(tmp_path):
    data, _ = metered(tmp_path, network())
    del data["sym_current_sensor"], data["sym_power_sensor"][1]
    noise = np.random.default_rng(2)
    data["asym_power_sensor"] = data["sym_power_sensor"][::2]
    del data["sym_power_sensor"][::2]
    for sensor in data["asym_power_sensor"]:
        for name in ("p_measured", "q_measured"):
            sensor[name] = (sensor[name] / 3 + noise.normal(0, 5e4, 3)).tolist()
    data["asym_power_sensor"][0] |= {"p_sigma": [1e3, 2e3, 9e3], "q_sigma": [4e3, 1e3, 1e3]}
    voltage = data["sym_voltage_sensor"].pop()
    data["asym_voltage_sensor"] = [
        voltage | {"u_measured": [voltage["u_measured"] / size for size in (1.7, 1.72, 1.75)]}
    ]
    grid = read(tmp_path, data)
    expected = nodes_of(oracle(tmp_path, "state_estimation"))
    for areas in (1, [0, 0, 1, 2, 2, 1, 2, 1]):
        assert voltage_error(grid, run(grid, grid.readings, areas, method="wls"), expected) < 1e-6


def with_phasors(angle_type, angles):
    voltage = {"u_sigma": 10, "u_measured": [5800, 5700, 5850], "u_angle_measured": [0.1, -2.05, 2.2]}
    current = {"id": 9, "measured_object": 3, "measured_terminal_type": 0, "angle_measurement_type": angle_type}
    current |= {"i_measured": [90, 100, 120], "i_sigma": 1, "i_angle_measured": angles, "i_angle_sigma": 0.01}
    voltages = [{"id": 8, "measured_object": 1} | voltage]
    return feeder(sym_voltage_sensor=[], asym_voltage_sensor=voltages, asym_current_sensor=[current])


@pytest.mark.parametrize("angle_type", [0, 1])
def test_of_asymmetric_phasors_the_positive_sequence_counts(tmp_path, angle_type):
    grid = read(tmp_path, with_phasors(angle_type, [0.3, -1.7, 2.3]))
    expected = nodes_of(oracle(tmp_path, "state_estimation"))
    for areas in (1, [0, 1]):
        assert voltage_error(grid, run(grid, grid.readings, areas), expected) < 1e-8
    assert not grid.readings.warnings


def test_equal_local_angles_are_each_against_their_own_phase(tmp_path):
    scan = read(tmp_path, with_phasors(0, [0.3, 0.3, 0.3])).readings
    assert scan.values[2:] == pytest.approx([0.310 / 3, np.degrees(0.3)])
    assert scan.sigmas[2] == pytest.approx(1e-3 / 3**0.5)
    assert "its own phase's voltage" in scan.warnings[0]


def test_a_node_sensor_that_lifts_a_zero_injection_is_named(tmp_path):
    scan = read(tmp_path, feeder((2, 9, -1e6, 1e4), sym_load=[], sym_gen=[])).readings
    assert "no appliance in service: sensor 10" in scan.warnings[0]


def test_reversed_loads_are_told_this_formats_signs(tmp_path):
    grid = read(tmp_path, feeder((5, 4, -2e6, 1e4), (3, 0, 2.04e6, 1e5), (3, 1, -2e6, 1e4), sym_gen=[]))
    assert "a sensor on a load or a shunt counts consumption as positive" in str(run(grid, grid.readings).error)


def series(grid, given, areas, method):
    division = Division(tuple(map(str, range(max(areas) + 1))), np.array(areas))
    with Session(grid, division, Options(method=method), InProcessTeam) as session:
        return [session.estimate(scan) for scan in given.scans()]


@pytest.mark.parametrize("name", ["distribution-case", "sensor-update-nr", "dummy-test-sym"])
def test_validation_case_with_updates_or_asymmetric_sensors(name):
    folder = shared_data("power-grid-model-more") / name
    grid = tieline.read_grid(folder / "input.json")
    if (folder / "update_batch.json").exists():
        given = tieline.read_measurements(folder / "update_batch.json", grid)
        outputs = json.loads((folder / "sym_output_batch.json").read_text())["data"]
    else:
        given = grid.readings
        outputs = [json.loads((folder / "sym_output.json").read_text())["data"]]
    count = len(grid.buses)
    for areas in (1, 3):
        results = series(grid, given, [bus * areas // count for bus in range(count)], "wls")
        for result, output in zip(results, outputs, strict=True):
            assert voltage_error(grid, result, [node for node in output["node"] if node["energized"]]) < 1e-7


SCENARIOS = [
    {"line": [{"id": 23, "from_status": 1, "to_status": 1}], "transformer": [{"id": 20, "tap_pos": 30}]},
    {},
    {"three_winding_transformer": [{"id": 21, "tap_pos": -2}], "shunt": [{"id": 30, "status": 0}]},
    {"sym_load": [{"id": 34, "status": 0}, {"id": 31, "status": 0}], "shunt": [{"id": 30, "b1": 1e-3}]},
    {"sym_load": [{"id": 38, "status": 1}], "line": [{"id": 22, "from_status": None}]},
    {"sym_power_sensor": [{"id": 200, "p_sigma": 1e3, "q_sigma": 3e5}, {"id": 207, "power_sigma": "inf"}]},
]


@pytest.mark.parametrize("areas", [[0] * 8, [0, 0, 1, 2, 2, 1, 2, 1]])
def test_each_scenario_is_the_input_with_that_update_alone(tmp_path, areas):
    data = network(tap_side=1)
    data["line"][1]["from_status"] = 0
    # With a link, power-grid-model's own iteration does not settle on sensors that fit badly.
    data["line"].append(data["line"][0] | data.pop("link")[0])
    data["sym_load"].append({"id": 38, "node": 3, "status": 0, "type": 0})
    data, _ = metered(tmp_path, data)
    del data["sym_current_sensor"], data["sym_power_sensor"][1]
    sensor = {"id": 250, "measured_object": 38, "measured_terminal_type": 4, "power_sigma": 1e4}
    data["sym_power_sensor"].append(sensor | {"p_measured": 3e5, "q_measured": 1e5})
    grid = read(tmp_path, data)
    results = series(grid, read_batch(tmp_path, grid, SCENARIOS), areas, "wls")
    expected = oracle(tmp_path, "state_estimation", is_batch=True)["node"]
    for result, nodes in zip(results, expected, strict=True):
        assert voltage_error(grid, result, nodes_of({"node": nodes})) < 1e-6


def test_a_source_may_be_switched_off_beside_another(tmp_path):
    sources = [{"id": 4, "node": 1, "status": 1}, {"id": 20, "node": 2, "status": 1}]
    grid = read(tmp_path, feeder(source=sources, sym_load=[], sym_gen=[]))
    (result,) = series(grid, read_batch(tmp_path, grid, [{"source": [{"id": 20, "status": 0}]}]), [0, 1], "robust")
    assert result.vm == pytest.approx([1, 1])


def test_updates_in_the_compact_form_without_ids_and_by_phase(tmp_path):
    grid = read(tmp_path, with_phasors(1, [0, -2 * np.pi / 3, 2 * np.pi / 3]))
    scenarios = [{"asym_current_sensor": [[[None, 130, None]]]}, {"sym_gen": [{"id": 7, "p_specified": 5}]}]
    given = read_batch(tmp_path, grid, scenarios, attributes={"asym_current_sensor": ["i_measured"]})
    assert [scan.time for scan in given.scans()] == [0, 1]
    assert given.values[given.readings.id == "9:i_mag"] == pytest.approx([0.340 / 3, 0.310 / 3])
    assert "updates of p_specified are no readings" in given.warnings[0]
    single = read_batch(tmp_path, grid, {"asym_current_sensor": [{"id": 9, "i_sigma": 3}]}, is_batch=False)
    assert single.time is None
    assert single.sigmas[2] == pytest.approx(3e-3 / 3**0.5)


def test_an_input_may_leave_its_values_to_the_updates(tmp_path):
    grid = read(tmp_path, feeder((2, 9, -1e6, 1e4), sym_voltage_sensor=[{"id": 8, "measured_object": 1}]))
    assert "missing in sensor 8; if an update dataset has them" in str(run(grid, grid.readings).error)
    scenarios = [{"sym_voltage_sensor": [{"id": 8, "u_measured": volts, "u_sigma": 10}]} for volts in (1e4, 1.02e4)]
    assert "sigma is missing: sensor 8, in scenario 2" in read_batch(tmp_path, grid, [*scenarios, {}]).warnings[0]
    read_batch(tmp_path, grid, scenarios)
    cli("estimate", tmp_path / "input.json", tmp_path / "update.json", "--out", tmp_path / "results")
    assert [scan["status"] for scan in summary_in(tmp_path / "results")["scans"]] == ["ok", "ok"]


@pytest.mark.parametrize(
    ("update", "message"),
    [
        ({"line": [{"id": 3, "r1": 2}]}, "line with id 3: an update cannot change r1"),
        ({"line": [{"id": 99}]}, "line, entry 1: the input has no line with id 99"),
        ({"line": [{"id": 4}]}, "line, entry 1: its id is that of the input's source with id 4"),
        ({"line": [{"id": 3, "to_status": 2}]}, "line with id 3: to_status is 2"),
        ({"line": {"id": 3}}, "line: it must be a list"),
        ({"dc_line": [{"id": 3}]}, "dc_line: Tieline cannot model"),
        ({"sym_load": [{"status": 1}]}, "sym_load, entry 1: it has no id, so all 2"),
        ({"sym_load": [{"id": 6, "status": "on"}]}, "sym_load with id 6: status is 'on'"),
        ({"sym_load": [{"id": 6, "status": 1}]}, "sym_load with id 6: it is switched on, but the input holds node 2"),
        ({"source": [{"id": 4, "status": 0}]}, "source with id 4: a series cannot switch off the last source"),
        ({"shunt": [{"id": 7, "status": 0}]}, "shunt with id 7: a series cannot change the conductance"),
        ({"sym_voltage_sensor": [{"id": 8, "u_sigma": -1}]}, "sym_voltage_sensor with id 8: u_sigma is negative"),
    ],
)
def test_updates_that_cannot_be_followed(tmp_path, update, message):
    loads = [{"id": number, "node": 2, "status": 0} for number in (5, 6)]
    shunts = [{"id": 7, "node": 2, "status": 1, "g1": 1e-3, "b1": 0}]
    grid = read(tmp_path, feeder(sym_load=loads, sym_gen=[], shunt=shunts))
    assert f"update.json, scenario 1, {message}" in refusal(read_batch, tmp_path, grid, [{}, update])


def test_other_files_and_grids_are_refused_as_updates(tmp_path):
    grid = read(tmp_path, feeder())
    assert "give it alone, as the grid" in refusal(tieline.read_measurements, tmp_path / "input.json", grid)
    assert "of type 'sym_output', not 'update'" in refusal(read_batch, tmp_path, grid, [{}], type="sym_output")
    assert "no scenarios" in refusal(read_batch, tmp_path, grid, [])
    assert "case14 was not read from one" in refusal(read_batch, tmp_path, case("case14"), [{}])
    tieline.write_grid(grid, tmp_path / "ours.json")
    assert "readings are a table" in refusal(tieline.read_measurements, tmp_path / "ours.json", grid)
    crowded = read(tmp_path, feeder(*[(3, 0, 0, 1e4)] * 1000))
    assert "split the batch" in refusal(read_batch, tmp_path, crowded, [{}] * 5000)
    assert "has no sensors" in refusal(read_batch, tmp_path, read(tmp_path, feeder(sym_voltage_sensor=[])), [{}])
