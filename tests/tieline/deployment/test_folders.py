"""Writing a deployment's folders."""

import json
import shutil

import pytest
from typer.testing import CliRunner

from helpers import case, chain, refusal
from tieline.cli import app
from tieline.commands.serving import make_service
from tieline.deployment.earlier import EarlierSplit
from tieline.deployment.folders import Addresses, deploy
from tieline.launcher.session import divide
from tieline_agents.config import read_config, read_own_part, read_secret_key
from tieline_core.errors import InputError
from tieline_core.formats.native.grid_json import grid_to_json
from tieline_core.methods.options import Options
from tieline_protocol.admission import public_key


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"encoding": "nonsense"}, "^there is no encoding 'nonsense'"),
        ({"deadline_seconds": 0.0}, "^deadline_seconds: "),
    ],
)
def test_a_bad_setting_is_named_and_nothing_is_written(tmp_path, settings, cause):
    grid = case("case14")
    with pytest.raises(InputError, match=cause):
        deploy(tmp_path, grid, None, divide(grid, 1, "tree"), Options(), Addresses(), settings)
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(("method", "is_marked"), [("socp", True), ("robust", False)])
def test_a_folder_that_the_first_release_would_misread_has_a_key_that_it_refuses(tmp_path, method, is_marked):
    grid = chain(2, admittances=[{"bus": 1, "other_bus": 1, "b_pu": 0.01}])
    deploy(tmp_path, grid, None, divide(grid, 1, "admm"), Options(method, "admm"), Addresses(), {})
    assert ("mutual_impedances = true" in (tmp_path / "area-1" / "config.toml").read_text()) == is_marked


def split_case39(out, *words, grid="case39"):
    done = CliRunner().invoke(app, ["split", str(grid), "--out", str(out), *map(str, words)], catch_exceptions=False)
    return done.stdout, done.stderr


def keys_in(out):
    return {peer.name: peer.public_key for path in out.glob("*/") for peer in read_config(path).peers}


def test_an_update_keeps_the_keys_whose_copies_were_deleted(tmp_path):
    printed, _ = split_case39(tmp_path, "--areas", 3)
    assert "area-1    # area-1, with bus 1, 2" in printed
    before = keys_in(tmp_path)
    for key in tmp_path.glob("*/secret.key"):
        key.unlink()
    assert split_case39(tmp_path, "--areas", 3, "--update")[1] == ""
    assert (keys_in(tmp_path), list(tmp_path.glob("*/secret.key"))) == (before, [])

    _, warned = split_case39(tmp_path, "--areas", 3, "--update", "--new-key", "area-2")
    assert "area-2 got a new key" in warned
    assert keys_in(tmp_path) == before | {"area-2": public_key(read_secret_key(tmp_path / "area-2"))} != before


def test_an_update_keeps_each_bus_in_its_area_or_says_which_moved(tmp_path):
    out = tmp_path / "out"
    split_case39(out, "--areas", 3)
    before = EarlierSplit.in_folder(out).area_of_bus
    grid = json.loads(grid_to_json(case("case39")))
    for bus in range(40, 60):
        grid["buses"].append({"id": bus, "base_kv": 345})
        grid["branches"].append({"id": 100 + bus, "from_bus": bus - 1, "to_bus": bus, "x_pu": 0.01})
    (tmp_path / "grown.json").write_text(json.dumps(grid))
    _, warned = split_case39(out, "--areas", 3, "--update", grid=tmp_path / "grown.json")
    grown = before | dict.fromkeys(map(str, range(40, 60)), before["39"])
    assert EarlierSplit.in_folder(out).area_of_bus == grown
    assert warned.startswith(f"warning: joined {before['39']}: bus 40, 41")

    _, warned = split_case39(out, "--areas", 2, "--update", grid=tmp_path / "grown.json")
    assert "area-3 is no longer a party" in warned
    shutil.rmtree(out / "area-3")
    now = EarlierSplit.in_folder(out).area_of_bus
    named = {bus for line in warned.splitlines() if "moved" in line for bus in line.split("bus ")[1].split(", ")}
    assert named == {bus for bus in now if now[bus] != grown[bus]} != set()


@pytest.mark.parametrize(
    ("source", "is_stamped", "cause"),
    [("other/area-1", True, "another split"), ("other/area-1", False, "another split"), ("own/area-2", True, "area-2")],
)
def test_a_config_with_another_setups_part_is_refused(tmp_path, source, is_stamped, cause):
    split_case39(tmp_path / "own", "--areas", 2)
    split_case39(tmp_path / "other", "--areas", 2, grid="case14")
    folder = tmp_path / "own" / "area-1"
    assert read_own_part(folder, read_config(folder)).name == "area-1"
    shutil.copy(tmp_path / source / "grid.json", folder)
    part = json.loads((tmp_path / source / "part.json").read_text())
    if not is_stamped:  # as the first release wrote it
        del part["grid_digest"]
    (folder / "part.json").write_text(json.dumps(part))
    assert cause in refusal(make_service, folder, read_config(folder))
