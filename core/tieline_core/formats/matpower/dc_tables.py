"""The tables in which MatACDC, PowerModelsACDC and their relatives describe DC grids."""

from __future__ import annotations

from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np

from tieline_core.arrays import Floats, Ints, positions
from tieline_core.formats.matpower.case import Case
from tieline_core.formats.matpower.named_tables import NamedTable, TableForm, read_named

_DEFAULT_POLES = 2.0
_BIPOLAR = 2
"""The `conv_confi` or `line_confi` of PowerModelsMCDC for an element that has both poles and a neutral."""

_DROOP = "droop Pdcset Vdcset dVdcset"
_LOSSES = "basekVac Vmmax Vmmin Imax status LossA LossB LossCrec LossCinv"
_LIMITS = "Pacmax Pacmin Qacmax Qacmin"
_MATACDC_CONVERTER = f"busdc_i type_dc type_ac P_g Q_g Vtar rtf xtf bf rc xc {_LOSSES}"
_BY_POLE = "connect_at status_p status_n"

_BUSES = TableForm(
    spellings=("busdc", "dcbus"),
    layouts=(
        "busdc_i grid Pdc Vdc basekVdc Vdcmax Vdcmin Cdc",
        "busdc_i busac_i grid Pdc Vdc basekVdc Vdcmax Vdcmin Cdc",
    ),
    required="busdc_i grid Pdc Vdc basekVdc",
    further="area zone lat lon",
)
_LINES = TableForm(
    spellings=("branchdc", "dcbranch"),
    layouts=("fbusdc tbusdc r l c rateA rateB rateC status",),
    required="fbusdc tbusdc r status",
    further=f"line_confi {_BY_POLE} status_r return_type return_z cost length",
)
_CONVERTERS = TableForm(
    spellings=("convdc", "dcconv"),
    layouts=(
        _MATACDC_CONVERTER,
        f"{_MATACDC_CONVERTER} {_DROOP}",
        "busdc_i busac_i type_dc type_ac P_g Q_g Vtar rtf xtf transformer bf filter rc xc reactor "
        f"{_LOSSES} {_DROOP} {_LIMITS}",
        "busdc_i busac_i type_dc type_ac P_g Q_g islcc Vtar rtf xtf transformer tm bf filter rc xc reactor "
        f"{_LOSSES} {_DROOP} {_LIMITS}",
    ),
    required=_MATACDC_CONVERTER,
    further=f"conv_confi {_BY_POLE} ground_type ground_z cost",
)
_GENERATOR_COLUMNS = "gen_bus pgdcset vgdc mBase gen_status pmax pmin control_type droop_const"
_GENERATORS = TableForm(
    spellings=("gendc", "dcgen"),
    layouts=(_GENERATOR_COLUMNS, f"{_GENERATOR_COLUMNS} quadratic_cost linear_cost idle_cost"),
    required="gen_bus pgdcset",
    synonyms={"busdc_i": "gen_bus", "status": "gen_status", "pg": "pgdcset", "vg": "vgdc"},
)


class DcControl(IntEnum):
    """The codes of a converter's `type_dc`. The first three are also those of a DC generator's `control_type`."""

    POWER = 1
    VOLTAGE = 2
    DROOP = 3
    AC_SIDE_DROOP = 4


class AcControl(IntEnum):
    """The codes of a converter's `type_ac`."""

    REACTIVE = 1
    VOLTAGE = 2


@dataclass(frozen=True)
class DcTables:
    """The DC tables. They have no rows in a case without DC grids."""

    buses: NamedTable
    lines: NamedTable
    converters: NamedTable
    """It has the column `busac_i` in every dialect."""
    generators: NamedTable
    poles: float

    def bus_rows(self, ids: Floats) -> Ints:
        """Give the position of each of these DC buses in `buses`, or -1."""
        return positions(ids, self.buses["busdc_i"])


def read_dc_tables(case: Case, ac_bus_ids: Floats, base_mva: float) -> DcTables:
    """Find and check the DC tables. Unless a fault is noted on the case, every bus that they name exists."""
    buses = read_named(case, _BUSES)
    lines = read_named(case, _LINES)
    converters = read_named(case, _CONVERTERS)
    generators = read_named(case, _GENERATORS)
    bus_ids = buses["busdc_i"]
    case.whole(buses.name, bus_ids)
    case.whole(buses.name, buses["grid"])
    case.find(generators.name, generators["gen_bus"], bus_ids, "DC bus")
    case.is_on(generators.name, generators.get("gen_status", 1))
    control = generators.get("control_type", DcControl.POWER)
    is_known = np.isin(control, (DcControl.POWER, DcControl.VOLTAGE, DcControl.DROOP))
    case.fault(generators.name, ~is_known, "the control {} is not 1, 2 or 3", control)

    dc_bus_rows = case.find(converters.name, converters["busdc_i"], bus_ids, "DC bus")
    if len(buses) and "busac_i" not in converters.columns:
        # PowerModelsACDC names the AC bus in the converter's row, and MatACDC in the DC bus's.
        ac_bus = buses.get("busac_i", np.nan)[dc_bus_rows]
        converters = replace(converters, columns=converters.columns | {"busac_i": ac_bus})
    if len(buses):
        case.find(converters.name, converters["busac_i"], ac_bus_ids)
        _note_other_bases(case, base_mva)
    _note_unusable_converters(case, converters)
    _note_single_poles(case, converters, "conv_confi")
    _note_single_poles(case, lines, "line_confi")
    return DcTables(buses, _lines_between_buses(case, lines, bus_ids), converters, generators, _poles(case))


def _poles(case: Case) -> float:
    name = "dcpol" if case.file.has("dcpol") else "pol"
    stated = case.table(name, 1, required=False)
    poles = float(stated.sum()) if stated.size else _DEFAULT_POLES
    if poles not in (1, 2) or stated.size > 1:
        case.faults.append((case.file.place(name), f"a DC grid has 1 or 2 poles, not {poles:g}"))
    return poles


def _note_other_bases(case: Case, base_mva: float) -> None:
    for name in ("baseMVAac", "baseMVAdc"):
        stated = case.table(name, 1, required=False)[:, 0]
        case.fault(name, stated != base_mva, f"{name} is {{}}, but must equal baseMVA, as in MatACDC", stated)


def _lines_between_buses(case: Case, lines: NamedTable, bus_ids: Floats) -> NamedTable:
    """Give the lines without any placeholder: a back-to-back station may list a line that is off and leads nowhere."""
    is_on = case.is_on(lines.name, lines["status"])
    has_buses = np.ones(len(lines), dtype=bool)
    for end in ("fbusdc", "tbusdc"):
        is_missing = positions(lines[end], bus_ids) < 0
        case.fault(lines.name, is_missing & is_on, "there is no DC bus {}", lines[end])
        has_buses &= ~is_missing
    for row in np.flatnonzero(~has_buses).tolist():
        case.warn(lines.name, row, f"DC line {row + 1} is left out: it is out of service, and names a missing bus")
    return lines.take(has_buses)


def _note_unusable_converters(case: Case, table: NamedTable) -> None:
    dc_control = table["type_dc"]
    ac_control = table["type_ac"]
    has_dead_band = (dc_control >= DcControl.DROOP) & (table.get("dVdcset", 0) != 0)
    case.is_on(table.name, table["status"])
    case.fault(table.name, ~np.isin(dc_control, list(DcControl)), "the DC control {} is not 1, 2, 3 or 4", dc_control)
    case.fault(table.name, ~np.isin(ac_control, list(AcControl)), "the AC control {} is not 1 or 2", ac_control)
    case.fault(table.name, has_dead_band, "a droop's dead band cannot be modelled", dc_control)
    for flag in ("islcc", "transformer"):
        case.fault(table.name, np.isnan(table.get(flag, 0)), f"{flag} is {{}}", table.get(flag, 0))


def _note_single_poles(case: Case, table: NamedTable, configuration: str) -> None:
    """Refuse what PowerModelsMCDC connects between one pole and the neutral, since the poles then differ."""
    is_on_one_pole = (table.get(configuration, _BIPOLAR) != _BIPOLAR) & (table.get("connect_at", 0) != 0)
    has_lost_a_pole = (table.get("status_p", 1) == 0) | (table.get("status_n", 1) == 0)
    cause = "it works on one pole alone, and Tieline models only DC grids whose poles are alike"
    case.fault(table.name, (is_on_one_pole | has_lost_a_pole) & (table["status"] > 0), cause, table["status"])
