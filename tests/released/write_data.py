"""Write data/ anew with the code of the released commit. See README.md."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import tieline
import tieline.pandapower
from released import cases
from released.support import (
    DATA,
    ROOT,
    cli,
    environment,
    extract_release,
    parties,
    read_table,
    run_next_scan,
    run_services,
)


def ac_grid():
    """Six buses in two areas, with two tie lines and a transformer."""
    buses = [{"id": bus, "base_kv": 110, "area": "north" if bus <= 3 else "south"} for bus in range(1, 7)]
    buses[0]["reference"] = True
    ends = [(1, 2), (1, 3), (2, 3), (2, 4), (3, 5), (4, 5), (5, 6)]
    branches = []
    for number, (start, end) in enumerate(ends, 1):
        line = {"r_pu": 0.02, "x_pu": 0.06 + number / 100, "b_pu": 0.02}
        branches.append({"id": number, "from_bus": start, "to_bus": end} | line)
    branches[3]["ratio"] = 0.98
    return {
        "format": "tieline-grid",
        "version": 1,
        "name": "ac",
        "base_mva": 100,
        "buses": buses,
        "branches": branches,
        "generators": [{"bus": 1, "p_mw": 90, "vm_pu": 1.03}],
        "loads": [{"bus": bus, "p_mw": 10 + 2 * bus, "q_mvar": bus + 0.5} for bus in range(2, 7)],
    }


def acdc_grid():
    """The same, with an LCC link between the areas and a DC line between two VSCs."""
    valves = {"reactor_r_pu": 0.002, "reactor_x_pu": 0.1, "loss_constant_pu": 0.001, "loss_linear_pu": 0.002}
    link = {"id": 1, "rectifier_bus": 1, "inverter_bus": 4, "r_pu": 0.05, "rectifier_x_pu": 0.1, "inverter_x_pu": 0.1}
    orders = {"rectifier_order_pu": 0.15, "inverter_order": 17, "rectifier_tap": 1.04}
    return ac_grid() | {
        "name": "acdc",
        "dc_buses": [{"id": bus, "base_kv": 200, "area": "south"} for bus in (1, 2)],
        "dc_lines": [{"id": 1, "from_bus": 1, "to_bus": 2, "r_pu": 0.02}],
        "dc_loads": [{"bus": 2, "p_mw": 5}],
        "converters": [
            {"id": 1, "bus": 3, "dc_bus": 1, "dc_control": "voltage", "q_mvar": -2} | valves,
            {"id": 2, "bus": 6, "dc_bus": 2, "p_mw": -8, "q_mvar": -2} | valves,
        ],
        "links": [link | orders],
    }


def write_json(path, document):
    path.write_text(json.dumps(document, indent=1) + "\n")


def write_inputs(scratch):
    for grid in (ac_grid(), acdc_grid()):
        write_json(scratch / "grid.json", grid)
        cli(f"convert {scratch}/grid.json --out {grid['name']}.json")
    for name, line in cases.SIMULATIONS.items():
        cli(f"{line} --out {name}")

    # Without these readings, nothing fixes bus 6.
    readings = read_table("ac-bad.csv")
    at_bus = (readings.type == "vm") & (readings.element == 6)
    injections = readings.type.str.endswith("_inj") & readings.element.isin([5, 6])
    flows = readings.type.str.endswith("_flow") & (readings.element == 7)
    readings[~(at_bus | injections | flows)].to_csv("ac-gap.csv", index=False)

    cli(f"simulate ac.json --history {scratch}/history.csv --scans 2 --out ac-thin.csv")
    cli(f"learn ac.json {scratch}/history.csv --meters ac-thin.csv --samples 500 --linear --out model.npz")


def write_deployment(name, scratch):
    """It runs the scans at 0 s and 1 s. The one at 2 s, which has a bad reading, is its next."""
    grid, options = cases.DEPLOYMENTS[name]
    series = read_table(f"{grid}-series.csv")
    series[series.time < 2].to_csv(scratch / "past.csv", index=False)
    series[series.time == 2].to_csv(scratch / "next.csv", index=False)
    options += " --areas grid --no-report --deadline 60"

    stored = DATA / "deployments" / name
    cli(f"split {grid}.json {scratch}/past.csv {options} --out {stored}")
    run_services(stored)
    (stored / "docker-compose.yml").unlink()
    for folder in parties(stored):
        (folder / "secret.key").unlink()

    cli(f"split {grid}.json {scratch}/next.csv {options} --out {scratch}/{name}-next")
    for scan in (scratch / f"{name}-next").glob("*/inbox/*.csv"):
        folder = DATA / "next" / name / scan.parents[1].name
        folder.mkdir(parents=True)
        shutil.copy(scan, folder / "scan.csv")
    run_next_scan(name, scratch / name)
    for folder in (DATA / "next" / name).iterdir():
        shutil.copytree(scratch / name / folder.name / "results" / "2", folder / "results" / "2")


def write_interface():
    net = cases.pandapower_net()
    tieline.pandapower.estimate(net)
    write_json(DATA / "pandapower.json", cases.pandapower_tables(net))
    interface = {
        "names": tieline.__all__,
        "signatures": {name: cases.parameters(name) for name in cases.CALLABLES},
        "errors": {name: cases.ancestors(name) for name in cases.error_names()},
        "attributes": cases.attributes(),
        "commands": {command: cases.usage(command) for command in cases.COMMANDS},
    }
    write_json(DATA / "interface.json", interface)


def write_all(scratch):
    shutil.rmtree(DATA, ignore_errors=True)
    (DATA / "inputs").mkdir(parents=True)
    os.chdir(DATA / "inputs")
    write_inputs(scratch)
    for name, (line, code) in cases.RESULT_FOLDERS.items():
        cli(f"{line} --out ../results/{name}", expect=code)
    for name in cases.DEPLOYMENTS:
        write_deployment(name, scratch)
    write_json(DATA / "answers.json", {" ".join(pair): cases.answer(*pair) for pair in cases.ESTIMATES})
    write_interface()

    for path in DATA.rglob("*"):
        for place in (ROOT, scratch, sys.prefix):
            assert path.is_dir() or os.fsencode(place) not in path.read_bytes(), f"{path} names {place}"


def main():
    """Start again with the release on the import path, and let that process write."""
    if sys.argv[1:2] == ["--in-release"]:
        write_all(Path(sys.argv[2]))
        return
    with tempfile.TemporaryDirectory() as scratch:
        import_path = [*extract_release(Path(scratch) / "release"), ROOT / "tests"]
        command = [sys.executable, "-P", __file__, "--in-release", scratch]
        subprocess.run(command, env=environment(import_path), check=True)


if __name__ == "__main__":
    main()
