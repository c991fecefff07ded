import json

import numpy as np
import pytest

import tieline
from helpers import SAMPLES, case, refusal
from tieline_core.grid.tables import BUS_COLUMNS
from tieline_sims.bench.cases import case_path

CASE14 = case_path("case14").read_text()


def same_grid(grid, other):
    for table in ("buses", "taps", *BUS_COLUMNS):
        for name, column in getattr(grid, table).columns().items():
            np.testing.assert_array_equal(column, getattr(getattr(other, table), name), f"{table}.{name}")
    return grid.base_mva == other.base_mva


def test_every_matpower_case_loads_with_believable_units():
    paths = [path for path in case_path("case14").parent.glob("case*.m") if path.stat().st_size < 5e6]
    assert len(paths) > 70
    for path in paths:
        grid = tieline.read_grid(path)
        # In ohms or kW, a branch could not carry a typical load.
        assert np.median(np.abs(grid.branches.impedance)) * np.median(np.abs(grid.loads.p_mw)) / grid.base_mva < 0.5, (
            path
        )


def test_statements_after_the_tables_convert_units():
    grid = tieline.read_grid(case_path("case33bw"))
    assert grid.loads.p_mw.sum() == pytest.approx(3.715)
    assert grid.branches.impedance[0].real == pytest.approx(0.005753, abs=1e-6)


def test_a_ratio_of_zero_is_one():
    assert case("case14").branches.ratio[0] == 1


@pytest.mark.parametrize(
    ("statement", "load"),
    [
        ("mpc.bus(2, 3) = -2^2 + 2^-1;", -3.5),
        ("x = [1 -2, 3]; mpc.bus(2, 3) = x(1, 2);", -2),
        ("define_constants; mpc.bus(1:end, PD) = mpc.bus(:, PD) * ... 2\n 3; % no; more", 65.1),
        ("if 0\n mpc.bus(2, 3) = 1;\nelse\n mpc.bus(2, 3) = 2;\nend", 2),
        ("%{\nmpc.bus(2, 3) = 1;\n%}\nname = 'a % b; c';", 21.7),
    ],
)
def test_matlab_arithmetic(tmp_path, statement, load):
    (tmp_path / "c.m").write_text(CASE14 + statement)
    assert tieline.read_grid(tmp_path / "c.m").loads.p_mw[0] == pytest.approx(load)


@pytest.mark.parametrize(
    "statement",
    ["mpc = scale_load(2, mpc);", "system('ls')", "mpc.bus(99, 3) = 1;", "for k = 1:3", "mpc.storage = [1];"],
)
def test_a_statement_that_is_not_understood_is_refused_by_line(tmp_path, statement):
    (tmp_path / "c.m").write_text(CASE14 + statement)
    assert f"c.m, line {CASE14.count(chr(10)) + 1}:" in refusal(tieline.read_grid, tmp_path / "c.m")


@pytest.mark.parametrize("statement", ["mpc.bus({}, 3) = 1;", "mpc.bus(1, 3) = {};"])
def test_deep_nesting_is_refused_on_either_side_of_an_assignment(tmp_path, statement):
    (tmp_path / "c.m").write_text(CASE14 + statement.format("(" * 1000 + "1" + ")" * 1000))
    assert "nested too deeply" in refusal(tieline.read_grid, tmp_path / "c.m")


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("\t1\t2\t0.01938", "\t1\t99\t0.01938", "there is no bus 99"),
        ("0.01938", "ohm", "not a number"),
        ("0.01938", "NaN", "no usable number"),
        ("\t0.01938", "", "12 numbers"),
    ],
)
def test_a_faulty_table_row_is_named(tmp_path, old, new, cause):
    (tmp_path / "c.m").write_text(CASE14.replace(old, new))
    message = refusal(tieline.read_grid, tmp_path / "c.m")
    assert f"line {CASE14[: CASE14.index(old)].count(chr(10)) + 1}:" in message
    assert cause in message


@pytest.mark.parametrize("name", ["case14", "case33bw", "case39", "case118"])
def test_bundled_grids_are_matpowers(name):
    assert same_grid(tieline.read_grid(name), tieline.read_grid(case_path(name)))
    assert tieline.read_grid(name).credit


@pytest.mark.parametrize("path", [case_path("case300"), case_path("case_RTS_GMLC"), SAMPLES / "grid-v1.json"])
def test_json_holds_everything(tmp_path, path):
    grid = tieline.read_grid(path)
    tieline.write_grid(grid, tmp_path / "g.json")
    assert same_grid(grid, tieline.read_grid(tmp_path / "g.json"))


def test_the_version_1_sample_opens_whole(tmp_path):
    grid = tieline.read_grid(SAMPLES / "grid-v1.json")
    tieline.write_grid(grid, tmp_path / "g.json")
    assert json.loads((tmp_path / "g.json").read_text()) == json.loads((SAMPLES / "grid-v1.json").read_text())


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda d: d.update(version=4), "version 4"),
        (lambda d: d["branches"][0].update(to_bus="nowhere"), "branches, entry 1 (L1): there is no bus nowhere"),
        (lambda d: d["branches"][1].update(x="0.1"), "entry 2 (T1), x: there is no such key"),
        (lambda d: d["buses"].append(d["buses"][0]), "listed twice"),
    ],
)
def test_faulty_json_is_named(tmp_path, change, cause):
    document = json.loads((SAMPLES / "grid-v1.json").read_text())
    change(document)
    (tmp_path / "g.json").write_text(json.dumps(document))
    assert cause in refusal(tieline.read_grid, tmp_path / "g.json")


def test_a_json_file_that_starts_wrongly_is_refused_by_line(tmp_path):
    (tmp_path / "g.json").write_text("// ours\n" + (SAMPLES / "grid-v1.json").read_text())
    assert "line 1: it is not valid JSON" in refusal(tieline.read_grid, tmp_path / "g.json")


@pytest.mark.parametrize("spelt", ["0.01938 ...\n", "0.01938,", "1938e-5", "0.03876/2", "...\n%{\n1 2;\n%}\n0.01938"])
def test_spellings_inside_a_table_come_to_the_same(tmp_path, spelt):
    (tmp_path / "c.m").write_text(CASE14.replace("0.01938", spelt))
    assert same_grid(tieline.read_grid(tmp_path / "c.m"), case("case14"))
