"""MATPOWER case files."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

import numpy as np

from tieline_core.arrays import Floats, Ints, positions
from tieline_core.errors import FileError
from tieline_core.formats.matpower.matlab import MatlabFile, read_matlab
from tieline_core.grid.checks import checked
from tieline_core.grid.tables import DC, Branches, Buses, Converters, Generators, Grid, Loads

_UNMODELLED = ("storage", "switch", "bus3p", "line3p", "xfmr3p", "gen3p", "load3p", "shunt3p", "buslink")
_DC_TABLES = {"busdc": ("busdc", "dcbus"), "convdc": ("convdc", "dcconv"), "branchdc": ("branchdc", "dcbranch")}
_DROOP = "droop Pdcset Vdcset dVdcset"
_LOSSES = "basekVac Vmmax Vmmin Imax status LossA LossB LossCrec LossCinv"
_DC_LAYOUTS = {
    "busdc": {8: "busdc_i grid Pdc Vdc basekVdc", 9: "busdc_i busac_i grid Pdc Vdc basekVdc"},
    "branchdc": {9: "fbusdc tbusdc r l c rateA rateB rateC status"},
    "convdc": {
        20: f"busdc_i type_dc type_ac P_g Q_g Vtar rtf xtf bf rc xc {_LOSSES}",
        24: f"busdc_i type_dc type_ac P_g Q_g Vtar rtf xtf bf rc xc {_LOSSES} {_DROOP}",
        34: "busdc_i busac_i type_dc type_ac P_g Q_g islcc Vtar rtf xtf transformer tm bf filter rc xc reactor "
        f"{_LOSSES} {_DROOP}",
    },
}
"""By width: the columns of MatACDC's tables and of PowerModelsACDC's, where no comment names them."""


class _Case:
    def __init__(self, file: MatlabFile) -> None:
        self.file = file
        self.faults: list[tuple[str, str]] = []

    def table(self, name: str, width: int, required: bool = True) -> Floats:
        table = self.file.table(name)
        if table is None and required:
            raise FileError(self.file.path, [("", f"it sets no {self.file.prefix}{name}, so it is no MATPOWER case")])
        if table is None or not table.size:
            return np.empty((0, width))
        if table.shape[1] < width:
            raise FileError(self.file.path, [(self.file.place(name), f"{name} needs at least {width} columns")])
        return table

    def fault(self, name: str, wrong: Floats, cause: str, shown: Floats) -> None:
        rows = np.flatnonzero(wrong).tolist()
        self.faults += [(self.file.place(name, row), cause.format(f"{shown[row]:g}")) for row in rows]

    def find(self, name: str, wanted: Floats, ids: Floats, noun: str = "bus") -> Ints:
        found = positions(wanted, ids)
        self.fault(name, found < 0, f"there is no {noun} {{}}", wanted)
        return np.maximum(found, 0)

    def whole(self, name: str, numbers: Floats) -> Ints:
        wrong = ~(np.abs(numbers) < 2**53) | (numbers % 1 != 0)
        self.fault(name, wrong, "{} is not a whole number", numbers)
        return np.where(wrong, 0, numbers).astype(np.int64)

    def dc_columns(self, kind: str) -> tuple[str, dict[str, Floats]]:
        name = next((name for name in _DC_TABLES[kind] if self.file.table(name) is not None), kind)
        layouts = _DC_LAYOUTS[kind]
        table = self.table(name, min(layouts), required=False)
        names = self.file.headings.get(self.file.prefix + name)
        names = names or layouts[max(width for width in layouts if width <= table.shape[1])].split()
        columns = dict(zip(names, table.T, strict=False))
        if lacking := [column for column in layouts[min(layouts)].split() if column not in columns]:
            raise FileError(self.file.path, [(self.file.place(name), f"{name} has no column {', '.join(lacking)}")])
        return name, columns


def read_matpower(text: str, path: Path) -> Grid:
    case = _Case(read_matlab(text, path))
    bus, gen, branch = case.table("bus", 10), case.table("gen", 8), case.table("branch", 11)
    base_mva, dcline = float(case.table("baseMVA", 1).sum()), case.table("dcline", 17, required=False)
    for name in _UNMODELLED:
        if len(case.table(name, 0, required=False)):
            case.faults.append((case.file.place(name), f"the table '{name}' holds elements that Tieline cannot model"))
    if not len(bus) or not base_mva > 0:
        raise FileError(
            path, [(case.file.place("baseMVA" if len(bus) else "bus"), "it needs buses and a base above 0")]
        )

    ids, kinds = bus[:, 0], bus[:, 1]
    case.fault("bus", ~np.isin(kinds, (1, 2, 3, 4)), "the bus type {} is not 1, 2, 3 or 4", kinds)
    for name, status in (("gen", gen[:, 7]), ("branch", branch[:, 10])):
        case.fault(name, np.isnan(status), "the status is {}", status)
    buses = Buses.of(
        id=case.whole("bus", ids), base_kv=bus[:, 9], area=case.whole("bus", bus[:, 6]).astype(str),
        in_service=kinds != 4, reference=kinds == 3, vm_pu=bus[:, 7], va_degree=bus[:, 8],
        shunt=(bus[:, 4] + 1j * bus[:, 5]) / base_mva,
    )  # fmt: skip
    loaded = np.flatnonzero(bus[:, 2:4].any(axis=1))
    at = case.find("gen", gen[:, 0], ids)
    generators = Generators.of(
        bus=at, p_mw=gen[:, 1], q_mvar=gen[:, 2], in_service=gen[:, 7] > 0,
        vm_pu=np.where(np.isin(kinds[at], (2, 3)), gen[:, 5], np.nan),
    )  # fmt: skip
    # A dcline is two injections: the estimator needs only to know that its terminals are not passive.
    for end, power in ((0, -dcline[:, 3]), (1, dcline[:, 3] * (1 - dcline[:, 16]) - dcline[:, 15])):
        at = case.find("dcline", dcline[:, end], ids)
        generators = generators.followed_by(
            Generators.of(bus=at, p_mw=power, q_mvar=dcline[:, 5 + end], in_service=dcline[:, 2] > 0)
        )
    branches = Branches.of(
        id=np.arange(len(branch)) + 1, from_bus=case.find("branch", branch[:, 0], ids),
        to_bus=case.find("branch", branch[:, 1], ids), impedance=branch[:, 2] + 1j * branch[:, 3],
        from_shunt=0.5j * branch[:, 4], to_shunt=0.5j * branch[:, 4],
        ratio=np.where(branch[:, 8] == 0, 1.0, branch[:, 8]), shift_degree=branch[:, 9], in_service=branch[:, 10] > 0,
    )  # fmt: skip
    loads = Loads.of(bus=loaded, p_mw=bus[loaded, 2], q_mvar=bus[loaded, 3])
    grid, dc_names = _with_dc_grids(case, Grid(path.stem, base_mva, buses, branches, loads, generators))
    if case.faults:
        raise FileError(path, case.faults)

    def place(table: str, row: int) -> str:
        if table == "loads":
            table, row = "buses", grid.loads.bus[row]
        first, size, second = {
            "buses": ("bus", len(bus), dc_names[0]), "branches": ("branch", len(branch), dc_names[1]),
            "generators": ("gen", len(gen), "dcline"), "converters": ("", 0, dc_names[2]),
        }[table]  # fmt: skip
        return case.file.place(first, row) if row < size else case.file.place(second, row - size)

    return checked(grid, path, place)


def _with_dc_grids(case: _Case, grid: Grid) -> tuple[Grid, tuple[str, str, str]]:
    """MatACDC's tables. A bipolar grid becomes one circuit from pole to pole."""
    (bus_name, bus), (line_name, line), (name, converter) = map(case.dc_columns, ("busdc", "branchdc", "convdc"))
    ids, first = bus["busdc_i"], len(grid.buses)
    stated = [table for key in ("dcpol", "pol") if (table := case.file.table(key)) is not None]
    poles = float(stated[0].sum()) if stated else 2.0
    if poles not in (1, 2):
        case.faults.append((case.file.place("dcpol"), f"a DC grid has 1 or 2 poles, not {poles:g}"))
    areas = np.char.add("dc-", case.whole(bus_name, bus["grid"]).astype(str))
    buses = Buses.of(
        id=case.whole(bus_name, ids), phase=DC, base_kv=poles * bus["basekVdc"], vm_pu=bus["Vdc"], area=areas
    )
    loaded = np.flatnonzero(bus["Pdc"])
    lines = Branches.of(
        id=np.arange(len(line["r"])) + 1, from_bus=first + case.find(line_name, line["fbusdc"], ids, "DC bus"),
        to_bus=first + case.find(line_name, line["tbusdc"], ids, "DC bus"), impedance=line["r"] / poles,
        in_service=line["status"] > 0,
    )  # fmt: skip
    at, count = case.find(name, converter["busdc_i"], ids, "DC bus"), len(converter["busdc_i"])
    if case.faults or not len(ids):
        return grid, (bus_name, line_name, name)

    def column(key: str, default: float) -> Floats:
        return converter.get(key, np.full(count, default))

    dc_kind, ac_kind = converter["type_dc"], converter["type_ac"]
    ac_ids = converter["busac_i"] if "busac_i" in converter else bus.get("busac_i", ids * np.nan)[at]
    case.fault(name, column("islcc", 0) != 0, "an LCC in a DC grid cannot be modelled; use a link", dc_kind)
    case.fault(name, ~np.isin(dc_kind, (1, 2, 3)), "the DC control {} is not 1, 2 or 3", dc_kind)
    case.fault(name, ~np.isin(ac_kind, (1, 2)), "the AC control {} is not 1 or 2", ac_kind)
    case.fault(name, (dc_kind == 3) & (column("dVdcset", 0) != 0), "a droop's dead band cannot be modelled", dc_kind)
    base, has_transformer = grid.base_mva, column("transformer", 1) != 0
    with np.errstate(all="ignore"):
        base_ka = base / (np.sqrt(3) * converter["basekVac"])
    converters = Converters.of(
        id=np.arange(count) + 1, bus=case.find(name, ac_ids, grid.buses.id), dc_bus=first + at,
        in_service=converter["status"] > 0, transformer=(converter["rtf"] + 1j * converter["xtf"]) * has_transformer,
        ratio=np.where(has_transformer, column("tm", 1), 1.0), filter_b_pu=converter["bf"] * column("filter", 1),
        reactor=(converter["rc"] + 1j * converter["xc"]) * column("reactor", 1),
        loss_constant_pu=converter["LossA"] / base, loss_linear_pu=converter["LossB"] * base_ka / base,
        loss_rectifier_pu=converter["LossCrec"] * base_ka**2 / base,
        loss_inverter_pu=converter["LossCinv"] * base_ka**2 / base,
        dc_control=np.select([dc_kind == 2, dc_kind == 3], ["voltage", "droop"], "power"),
        ac_control=np.where(ac_kind == 2, "voltage", "reactive"), p_mw=-converter["P_g"], q_mvar=-converter["Q_g"],
        vm_pu=converter["Vtar"], vm_dc_pu=np.where(dc_kind == 3, column("Vdcset", 1), bus["Vdc"][at]),
        p_dc_mw=column("Pdcset", 0), droop_pu_per_mw=column("droop", 0),
    )  # fmt: skip
    extended = replace(
        grid, buses=grid.buses.followed_by(buses), branches=grid.branches.followed_by(lines), converters=converters,
        loads=grid.loads.followed_by(Loads.of(bus=first + loaded, p_mw=bus["Pdc"][loaded])),
    )  # fmt: skip
    return extended, (bus_name, line_name, name)
