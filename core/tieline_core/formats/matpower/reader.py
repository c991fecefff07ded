"""A grid from the tables of a MATPOWER case. The columns have the names that MATPOWER's manual gives them."""

from __future__ import annotations

from dataclasses import replace
from enum import IntEnum
from pathlib import Path

import numpy as np

from tieline_core.arrays import Floats
from tieline_core.errors import FileError
from tieline_core.formats.matpower.case import Case
from tieline_core.formats.matpower.dc_grids import with_dc_grids
from tieline_core.formats.matpower.extra_branches import phase_shifters, with_pandapower_columns
from tieline_core.formats.matpower.matlab import read_matlab
from tieline_core.formats.matpower.unread import account_for_unread
from tieline_core.formats.matpower.variables import MatlabFile
from tieline_core.grid.checks import checked
from tieline_core.grid.tables import Branches, Buses, Generators, Grid, Loads, stated_ratings

_BRANCH_COLUMNS = 21
"""So many has the `branch` of a solved case. Dialects put converters and controls into further ones."""


class _BusType(IntEnum):
    PQ = 1
    PV = 2
    REFERENCE = 3
    ISOLATED = 4


class _Bus(IntEnum):
    """The columns of `bus` that are read, counted from 0."""

    BUS_I = 0
    BUS_TYPE = 1
    PD = 2
    QD = 3
    GS = 4
    BS = 5
    BUS_AREA = 6
    VM = 7
    VA = 8
    BASE_KV = 9


class _Gen(IntEnum):
    """The columns of `gen` that are read, counted from 0."""

    GEN_BUS = 0
    PG = 1
    QG = 2
    VG = 5
    GEN_STATUS = 7


class _Branch(IntEnum):
    """The columns of `branch` that are read, counted from 0."""

    F_BUS = 0
    T_BUS = 1
    BR_R = 2
    BR_X = 3
    BR_B = 4
    RATE_A = 5
    TAP = 8
    SHIFT = 9
    BR_STATUS = 10


class _DcLine(IntEnum):
    """The columns of `dcline` that are read, counted from 0."""

    F_BUS = 0
    T_BUS = 1
    BR_STATUS = 2
    PF = 3
    QF = 5
    QT = 6
    LOSS0 = 15
    LOSS1 = 16


def read_matpower(text: str, path: Path) -> Grid:
    """Build a checked grid from the text of a case file, or raise FileError with the lines at fault."""
    return grid_of_case(read_matlab(text, path), path)


def grid_of_case(file: MatlabFile, path: Path) -> Grid:
    """Build a checked grid from a file's variables, or raise FileError with the rows at fault."""
    file.find_case()
    case = Case(file)
    bus = case.table("bus", max(_Bus) + 1)
    gen = case.table("gen", max(_Gen) + 1)
    branch = case.table("branch", max(_Branch) + 1)
    base_mva = float(case.table("baseMVA", 1).sum())
    dcline = case.table("dcline", max(_DcLine) + 1, required=False)
    if not len(bus) or not base_mva > 0:
        case.refuse("baseMVA" if len(bus) else "bus", "it needs buses and a base above 0")
    bus_types = bus[:, _Bus.BUS_TYPE]
    case.fault("bus", ~np.isin(bus_types, list(_BusType)), "the bus type {} is not 1, 2, 3 or 4", bus_types)

    buses = _buses(case, bus, base_mva)
    generators = _generators(case, gen, bus).followed_by(_dcline_terminals(case, dcline, bus))
    branches = with_pandapower_columns(case, _branches(case, branch, bus))
    branches = branches.followed_by(phase_shifters(case, bus[:, _Bus.BUS_I], first_id=len(branch) + 1))
    grid = with_dc_grids(case, Grid(path.stem, base_mva, buses, branches, _loads(case, bus), generators))
    account_for_unread(case)
    if case.faults:
        raise FileError(path, case.faults)
    return checked(replace(grid, warnings=tuple(case.warnings)), path, case.origin)


def _buses(case: Case, bus: Floats, base_mva: float) -> Buses:
    case.add_origin("buses", "bus", np.arange(len(bus)))
    return Buses.of(
        id=case.whole("bus", bus[:, _Bus.BUS_I]),
        base_kv=bus[:, _Bus.BASE_KV],
        area=case.whole("bus", bus[:, _Bus.BUS_AREA]).astype(str),
        in_service=bus[:, _Bus.BUS_TYPE] != _BusType.ISOLATED,
        reference=bus[:, _Bus.BUS_TYPE] == _BusType.REFERENCE,
        vm_pu=bus[:, _Bus.VM],
        va_degree=bus[:, _Bus.VA],
        shunt=(bus[:, _Bus.GS] + 1j * bus[:, _Bus.BS]) / base_mva,
    )


def _loads(case: Case, bus: Floats) -> Loads:
    loaded = np.flatnonzero((bus[:, _Bus.PD] != 0) | (bus[:, _Bus.QD] != 0))
    case.add_origin("loads", "bus", loaded)
    return Loads.of(bus=loaded, p_mw=bus[loaded, _Bus.PD], q_mvar=bus[loaded, _Bus.QD])


def _generators(case: Case, gen: Floats, bus: Floats) -> Generators:
    at = case.find("gen", gen[:, _Gen.GEN_BUS], bus[:, _Bus.BUS_I])
    holds_voltage = np.isin(bus[at, _Bus.BUS_TYPE], (_BusType.PV, _BusType.REFERENCE))
    case.add_origin("generators", "gen", np.arange(len(gen)))
    return Generators.of(
        bus=at,
        p_mw=gen[:, _Gen.PG],
        q_mvar=gen[:, _Gen.QG],
        in_service=case.is_on("gen", gen[:, _Gen.GEN_STATUS]),
        vm_pu=np.where(holds_voltage, gen[:, _Gen.VG], np.nan),
    )


def _dcline_terminals(case: Case, dcline: Floats, bus: Floats) -> Generators:
    """Give two injections for each line. The estimator needs only to know that its terminals are not passive."""
    sent_mw = dcline[:, _DcLine.PF]
    received_mw = sent_mw * (1 - dcline[:, _DcLine.LOSS1]) - dcline[:, _DcLine.LOSS0]
    in_service = case.is_on("dcline", dcline[:, _DcLine.BR_STATUS])
    from_bus = case.find("dcline", dcline[:, _DcLine.F_BUS], bus[:, _Bus.BUS_I])
    to_bus = case.find("dcline", dcline[:, _DcLine.T_BUS], bus[:, _Bus.BUS_I])
    from_ends = Generators.of(bus=from_bus, p_mw=-sent_mw, q_mvar=dcline[:, _DcLine.QF], in_service=in_service)
    to_ends = Generators.of(bus=to_bus, p_mw=received_mw, q_mvar=dcline[:, _DcLine.QT], in_service=in_service)
    case.add_origin("generators", "dcline", np.tile(np.arange(len(dcline)), 2))
    return from_ends.followed_by(to_ends)


def _branches(case: Case, branch: Floats, bus: Floats) -> Branches:
    tap = branch[:, _Branch.TAP]
    rating = stated_ratings(branch[:, _Branch.RATE_A])
    case.add_origin("branches", "branch", np.arange(len(branch)))
    further = np.flatnonzero(np.nan_to_num(branch[:, _BRANCH_COLUMNS:]).any(axis=1))
    if len(further):
        text = f"the columns of branch after the first {_BRANCH_COLUMNS} are not MATPOWER's, and are not read"
        case.warn("branch", further[0], text)
    return Branches.of(
        id=np.arange(len(branch)) + 1,
        from_bus=case.find("branch", branch[:, _Branch.F_BUS], bus[:, _Bus.BUS_I]),
        to_bus=case.find("branch", branch[:, _Branch.T_BUS], bus[:, _Bus.BUS_I]),
        impedance=branch[:, _Branch.BR_R] + 1j * branch[:, _Branch.BR_X],
        from_shunt=0.5j * branch[:, _Branch.BR_B],
        to_shunt=0.5j * branch[:, _Branch.BR_B],
        ratio=np.where(tap == 0, 1.0, tap),  # MATPOWER gives a line the tap 0
        shift_degree=branch[:, _Branch.SHIFT],
        in_service=case.is_on("branch", branch[:, _Branch.BR_STATUS]),
        from_rating_mva=rating,
        to_rating_mva=rating,
    )
