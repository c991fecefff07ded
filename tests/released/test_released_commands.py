"""The release's commands, flags and exit codes still work, and its files are read and written as they were."""

import shutil
import tomllib
from pathlib import Path

import pytest

import tieline
from released import cases
from released.support import (
    DATA,
    TOLERANCE,
    assert_holds,
    assert_same_results,
    assert_same_table,
    cli,
    parties,
    read_json,
    read_table,
)

pytestmark = pytest.mark.usefixtures("among_inputs")

COMMANDS = read_json(DATA / "interface.json")["commands"]


@pytest.mark.parametrize("command", COMMANDS)
def test_a_command_takes_the_released_arguments_and_flags(command):
    released = COMMANDS[command]
    today = cases.usage(command)

    assert len(today["arguments"]) >= len(released["arguments"])
    assert sum(one["required"] for one in today["arguments"]) <= sum(one["required"] for one in released["arguments"])
    for flag, form in released["flags"].items():
        assert flag in today["flags"]
        assert today["flags"][flag]["takes_value"] == form["takes_value"], flag
    for flag, form in today["flags"].items():
        if form["required"]:
            assert released["flags"].get(flag, {}).get("required"), f"{flag} was not required"


def test_the_version_is_printed():
    assert cli("--version") == f"tieline {tieline.__version__}\n"


@pytest.mark.parametrize("name", cases.RESULT_FOLDERS)
def test_a_result_folder_is_replaced_by_its_equal(name):
    """The folder of the release is known as a result, so nothing in it is put aside as someone else's."""
    line, code = cases.RESULT_FOLDERS[name]
    released = DATA / "results" / name
    shutil.copytree(released, "out")
    for path in Path("out").glob("*.csv"):
        path.write_text("stale\n")
    cli(f"{line} --out out", expect=code)

    assert_same_results(Path("out"), released)
    assert {path.name for path in Path("out").iterdir()} >= {path.name for path in released.iterdir()}
    assert not Path("out/replaced-1").exists()


def test_the_measurements_of_a_stored_result_can_be_estimated_again():
    shutil.copy(DATA / "results" / "single" / "measurements.csv", "again.csv")
    cli("estimate acdc.json again.csv --no-report --out out")
    assert_same_results(Path("out"), DATA / "results" / "single")


def test_estimate_takes_its_flags_together():
    Path("areas.csv").write_text("bus,area\n" + "".join(f"{bus},all\n" for bus in range(1, 7)))
    cli(
        "estimate ac.json ac-series.csv --out out --areas areas.csv --method track --coupling tree --sweeps 0"
        " --forgetting 0.9 --pseudo 0.3 --slots 0 --zero-injection none --reference 2 --no-uncertainty"
        " --tolerance 1e-8 --max-iterations 50 --encoding utf-8 --date-order day-first --no-report"
    )
    buses = read_table("out/buses.csv")
    assert set(buses.area) == {"all"}
    assert buses.query("bus == 2").va_degree.abs().max() < TOLERANCE
    assert buses.vm_sigma_pu.isna().all()
    assert not Path("out/report.html").exists()


def test_a_faulty_file_exits_with_2_and_leaves_a_failed_summary():
    Path("wrong.csv").write_text("type,element,value,sigma\nvm,99,1.0,0.01\n")
    assert "row 2" in cli("estimate ac.json wrong.csv --out out", expect=2)
    assert read_json("out/summary.json")["status"] == "failed"


@pytest.mark.parametrize(
    "line",
    [
        "estimate ac.json ac-bad.csv --out out --no-such-flag",
        "estimate ac.json ac-bad.csv --out out --method best",
        "estimate missing.json --out out",
        "agent .",
        "study nothing --out out",
        "bench nothing --out out",
    ],
)
def test_bad_usage_exits_with_2(line):
    cli(line, expect=2)


@pytest.mark.parametrize("name", ["ac.json", "acdc.json"])
def test_a_converted_grid_opens_whole(name):
    cli(f"convert {name} --out again.json")
    assert_holds(read_json("again.json"), read_json(name), 1e-14)


@pytest.mark.parametrize("name", cases.SIMULATIONS)
def test_a_seed_gives_the_released_readings(name):
    cli(f"{cases.SIMULATIONS[name]} --out again.csv")
    assert_same_table(read_table("again.csv"), read_table(name), TOLERANCE)


@pytest.mark.parametrize("name", cases.DEPLOYMENTS)
def test_split_writes_the_released_setup(name):
    """Parties from different setups refuse each other, so a folder that is split anew must have the same."""
    grid, options = cases.DEPLOYMENTS[name]
    cli(f"split {grid}.json --areas grid {options} --out deploy")

    assert Path("deploy/docker-compose.yml").exists()
    for released in parties(DATA / "deployments" / name):
        folder = Path("deploy") / released.name
        old = tomllib.loads((released / "config.toml").read_text())
        new = tomllib.loads((folder / "config.toml").read_text())
        assert new.keys() >= old.keys()
        for key in ("name", "grid_digest", "parties", "with_readings", "options"):
            assert new[key] == old[key]
        assert (folder / "secret.key").exists()
