"""Loads, generators and shunts. Batteries, static var compensators and HVDC stations are taken as generators."""

from __future__ import annotations

import math

from tieline_core.errors import listing
from tieline_core.formats.cgmes.importing import Imported, Row
from tieline_core.formats.cgmes.model import End, Injection, Model, called
from tieline_core.formats.cgmes.nodes import INJECTION_TABLES, Nodes
from tieline_core.grid.tap_changers import MOST_POSITIONS


def add_injections(source: Imported, nodes: Nodes, model: Model) -> None:
    """Add all that draws or feeds power at one bus, but for shunts."""
    levels = {row["id"]: row["nominal_v"] for row in source.rows("voltage_levels")}
    nominal_kv = {row["id"]: levels[row["voltage_level_id"]] for row in source.rows("buses")}
    converted = _converter_powers(source)
    for table in INJECTION_TABLES:
        for row in source.rows(table):
            end = nodes.end(row)
            held_vm = math.nan
            if row.get("regulating") and row["regulation_mode"] == "VOLTAGE":
                # Our power flow has no remote control, so the unit holds its own bus at the same voltage in per unit.
                base_kv = nominal_kv.get(row.get("regulated_bus_id"), model.buses[end.bus].base_kv)
                held_vm = _first_stated(row, "regulation_value", "local_target_v") / base_kv
            scheduled = _scheduled(table, row, converted.get(row["id"], 0.0))
            model.add_injection(Injection(end, scheduled, table != "loads", held_vm if held_vm > 0 else math.nan))
    for row in source.rows("buses"):
        unexplained = complex(row["fictitious_p0"], row["fictitious_q0"])
        if abs(unexplained) > 0 and row["id"] in nodes.of_merged_bus:
            model.add_injection(Injection(End(nodes.of_merged_bus[row["id"]], True, unexplained), unexplained))
    if converted:
        names = listing(called(row) for row in source.rows("hvdc_lines"))
        model.warnings.append(f"the DC side of HVDC links is not estimated, and each station is an injection: {names}")


def _first_stated(row: Row, *columns: str, default: float = math.nan) -> float:
    return next((row[column] for column in columns if not math.isnan(row.get(column, math.nan))), default)


def _scheduled(table: str, row: Row, converted_mw: float) -> complex:
    """The power that an element is told to draw."""
    if table == "loads":
        return complex(row["p0"], row["q0"])
    if table == "lcc_converter_stations":
        power_factor = abs(row["power_factor"]) or 1.0
        return complex(converted_mw, abs(converted_mw) * math.tan(math.acos(min(power_factor, 1.0))))
    mvar = _first_stated(row, "local_target_q", default=0.0)
    if table == "static_var_compensators":
        return complex(0.0, mvar)  # pypowsybl counts this one order as a load
    return complex(-row["target_p"] if "target_p" in row else converted_mw, -mvar)


def _converter_powers(source: Imported) -> dict[str, float]:
    """By HVDC station: the MW that it draws from its AC bus when its link carries what is ordered."""
    stations = source.rows("vsc_converter_stations") + source.rows("lcc_converter_stations")
    efficiency = {row["id"]: 1 - row["loss_factor"] / 100 for row in stations}
    powers = {}
    for row in source.rows("hvdc_lines"):
        first_sends = row["converters_mode"] == "SIDE_1_RECTIFIER_SIDE_2_INVERTER"
        rectifier = row["converter_station1_id" if first_sends else "converter_station2_id"]
        inverter = row["converter_station2_id" if first_sends else "converter_station1_id"]
        drawn = row["target_p"] if row["connected1"] and row["connected2"] else 0.0
        sent = drawn * efficiency[rectifier]
        powers[rectifier] = drawn
        powers[inverter] = -(sent - row["r"] * (sent / row["nominal_v"]) ** 2) * efficiency[inverter]
    return powers


def add_shunts(source: Imported, nodes: Nodes, model: Model) -> None:
    """Add each bank to its bus's shunt, with its steps. One that is disconnected stands at step 0."""
    linear = source.grouped("linear_shunt_compensator_sections", "id")
    listed = source.grouped("non_linear_shunt_compensator_sections", "id")
    for row in source.rows("shunt_compensators"):
        end = nodes.end(row)
        bus = model.buses[end.bus]
        steps = range(row["max_section_count"] + 1)
        present = 0
        if end.closed:
            present = model.position_of(called(row), row["section_count"], row["solved_section_count"], steps) or 0
        kept = steps if len(steps) <= MOST_POSITIONS else sorted({0, present})
        if row["model_type"] == "LINEAR":
            section = linear[row["id"],][0]
            conductance = _first_stated(section, "g_per_section", default=0.0)
            siemens = {step: step * complex(conductance, section["b_per_section"]) for step in kept}
        else:
            sections = sorted(listed[row["id"],], key=lambda at: at["section"])
            totals = [0j, *(complex(_first_stated(at, "g", default=0.0), at["b"]) for at in sections)]
            siemens = {step: totals[step] for step in kept}
        bus.shunt += siemens[present] * bus.ohms_per_unit
        for step, admittance in siemens.items():
            bank = {"id": row["id"].strip(), "bus": end.bus, "step": step, "normal": step == present}
            model.shunt_steps.append(bank | {"shunt": admittance * bus.ohms_per_unit})
