"""MATPOWER cases that are saved as `.mat` files."""

import io
import struct
import zlib

import numpy as np
import pytest
from pypower.api import case30, savecase
from scipy import sparse
from scipy.io import savemat

import tieline
from helpers import phasors, refusal
from matpower_cases import AC, hybrid, read, same_tables
from tieline_core.errors import FileError
from tieline_core.formats.matpower.mat_file import read_mat_file
from tieline_core.formats.matpower.matlab import read_matlab
from tieline_sims.bench.cases import case_path


def fields(text=AC, **more):
    return {name.removeprefix("mpc."): table for name, table in read_matlab(text, "c.m").names.items()} | more


def saved(variables, **options):
    stream = io.BytesIO()
    savemat(stream, variables, **options)
    return stream.getvalue()


def read_saved(folder, data):
    (folder / "c.mat").write_bytes(data)
    return tieline.read_grid(folder / "c.mat")


@pytest.mark.parametrize(
    ("wrap", "options"),
    [
        (lambda case: {"mpc": case}, {}),
        (lambda case: {"winter": case | {"order": {"ext": case}}}, {"do_compression": True}),
        (lambda case: {"study": {"case": case}}, {}),
        (lambda case: {"mpc": case | {"busdc": case["busdc"].astype(object), "baseMVA": np.uint8(100)}}, {}),
        (lambda case: case, {}),
        (lambda case: case, {"format": "4"}),
    ],
)
def test_a_saved_case_is_the_grid_of_its_text(tmp_path, wrap, options):
    grid = read_saved(tmp_path, saved(wrap(fields(hybrid(), version="2")), **options))
    assert same_tables(grid, read(tmp_path, hybrid()))
    assert (grid.name, grid.warnings) == ("c", ())


def test_pypowers_file(tmp_path):
    savecase(str(tmp_path / "c.mat"), case30())
    grid = tieline.read_grid(tmp_path / "c.mat")
    assert grid.branches.impedance == pytest.approx(tieline.read_grid(case_path("case30")).branches.impedance)
    assert grid.warnings == ()


def test_pandapowers_file_gives_its_power_flow_with_the_iron_losses(tmp_path):
    pp = pytest.importorskip("pandapower")
    from pandapower.converter.matpower import to_mpc

    net = pp.create_empty_network()
    high, middle, end = (pp.create_bus(net, kv) for kv in (110, 20, 20))
    pp.create_ext_grid(net, high, vm_pu=1.02)
    for in_service in (False, True):
        pp.create_line(net, middle, end, 3, "NA2XS2Y 1x240 RM/25 12/20 kV", in_service=in_service)
    pp.create_transformer_from_parameters(net, high, middle, 25, 110, 20, 0.3, 12, 200, 1, shift_degree=30)
    pp.create_load(net, end, 6, 2)
    pp.runpp(net, calculate_voltage_angles=True, numba=False)
    theirs = (net.res_bus.vm_pu * np.exp(1j * np.radians(net.res_bus.va_degree))).to_numpy()
    to_mpc(net, str(tmp_path / "c.mat"), init="flat")
    grid = tieline.read_grid(tmp_path / "c.mat")
    assert phasors(tieline.simulate(grid, noise=False)[1]) == pytest.approx(theirs, abs=1e-8)
    assert grid.warnings == ()


def test_no_field_vanishes(tmp_path):
    more = {"booster": np.ones((2, 3)), "ties": sparse.eye_array(3), "parts": np.array([{"x": 1}, {"x": 2}])}
    (warning,) = read_saved(tmp_path, saved({"mpc": fields(**more), "dc": {"busdc": np.ones((2, 8))}})).warnings
    assert all(name in warning for name in ("mpc.booster", "mpc.ties", "mpc.parts", "dc.busdc"))


@pytest.mark.parametrize(
    ("variables", "cause"),
    [
        ({"mpc": fields(AC.replace(" 3 4 0.006", " 3 9 0.006"))}, "row 2 of mpc.branch: there is no bus 9"),
        ({"mpc": fields(svc=np.ones((1, 11)))}, "the table 'svc' holds elements"),
        ({"mpc": fields(branch_x_asym=[0, 0.1, 0])}, "row 2 of mpc.branch: this branch's impedance differs"),
        ({"mpc": fields(gen=np.ones((1, 10)) * 1j)}, "gen is no table of numbers"),
        ({"summer": fields(), "winter": fields()}, "several cases (summer, winter)"),
        ({"x": np.eye(3)}, "it holds no MATPOWER case"),
    ],
)
def test_a_fault_in_a_saved_case_is_named(tmp_path, variables, cause):
    assert cause in refusal(read_saved, tmp_path, saved(variables))


def element(kind, content):
    return struct.pack("<II", kind, len(content)) + content + bytes(-len(content) % 8)


def matrix(matrix_class, rows, columns, content):
    head = element(6, struct.pack("<II", matrix_class, 0)) + element(5, struct.pack("<ii", rows, columns))
    return element(14, head + element(1, b"x") + content)


def compressed(content):
    packed = zlib.compress(content, 1)
    return struct.pack("<II", 15, len(packed)) + packed


HEADER = saved({})[:128]


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM" + bytes(384) + b"\x89HDF\r\n\x1a\n", "version 7.3"),
        (lambda: b"# Created by Octave\n# name: mpc\n", "no binary MAT-file"),
        (lambda: b"", "empty"),
        (lambda: HEADER[:60], "cut off"),
        (lambda: saved({"mpc": fields()})[:-20], "cut off"),
        (lambda: saved({"mpc": fields()}, do_compression=True)[:-1] + b"?", "damaged"),
        (lambda: HEADER + compressed(struct.pack("<II", 14, 2**31)), "limit of 128 MiB"),
        (lambda: HEADER + compressed(matrix(6, 1, 1, element(9, bytes(8))) + bytes(10**7)), "length that it states"),
        (lambda: HEADER + matrix(1, 10**5, 10**5, b""), "cells and fields"),
        (lambda: HEADER + matrix(4, 10**5, 10**5, element(16, b"")), "numbers"),
        (lambda: HEADER + matrix(6, 1, 1, element(99, bytes(8))), "damaged"),
    ],
)
def test_a_file_that_cannot_be_read_gets_its_cause(tmp_path, make, cause):
    assert cause in refusal(read_saved, tmp_path, make())


def test_any_damaged_byte_gives_a_grid_or_a_message(tmp_path):
    data = saved({"mpc": fields(version="2", bus_name=np.array(["a", "b"], dtype=object))})
    refused = 0
    for at in range(128, len(data), 4):
        try:
            read_mat_file(data[:at] + bytes([data[at] ^ 0x47]) + data[at + 1 :], tmp_path / "c.mat")
        except FileError:
            refused += 1
    assert refused > 50
