"""What a file holds and the other readers of this folder do not take, so that nothing is dropped in silence."""

from __future__ import annotations

import cmath
from pathlib import Path

from tieline_core.errors import FileError, listing
from tieline_core.formats.cgmes.cim_facts import SCHEDULED_AS, CimFacts
from tieline_core.formats.cgmes.importing import Imported
from tieline_core.formats.cgmes.model import End, Injection, Model, called
from tieline_core.formats.cgmes.nodes import Nodes

_KNOWN_TYPES = {
    *("NETWORK", "SUBSTATION", "VOLTAGE_LEVEL", "AREA", "OVERLOAD_MANAGEMENT_SYSTEM"),
    *("BUS", "BUSBAR_SECTION", "SWITCH", "LINE", "BOUNDARY_LINE", "TIE_LINE", "GROUND"),
    *("TWO_WINDINGS_TRANSFORMER", "THREE_WINDINGS_TRANSFORMER", "SHUNT_COMPENSATOR"),
    *("LOAD", "GENERATOR", "BATTERY", "STATIC_VAR_COMPENSATOR", "HVDC_LINE", "HVDC_CONVERTER_STATION"),
}
"""pypowsybl's types of element that are read, or that carry no power."""
_WITHOUT_POWER = {"BusbarSection", "Junction", "Ground", "GroundingImpedance", "PetersenCoil"}
"""The CIM classes that draw nothing from a balanced grid."""


def refuse_unknown_elements(source: Imported, path: Path) -> None:
    """Raise FileError if pypowsybl has elements that have no counterpart here, as those of its detailed DC model."""
    faults = []
    for (kind,), rows in source.grouped("identifiables", "type").items():
        if kind not in _KNOWN_TYPES:
            words = kind.lower().replace("_", " ").replace("dc ", "DC ")
            faults.append(("", f"elements of the type '{words}' are not read: {listing(row['id'] for row in rows)}"))
    if faults:
        raise FileError(path, faults)


def add_unconverted(source: Imported, nodes: Nodes, model: Model, path: Path) -> None:
    """Deal with the CGMES equipment at our buses that pypowsybl left out.

    What has one terminal becomes an injection. What would join two nodes is refused.
    """
    facts = source.facts
    converted = {row["id"] for row in source.rows("identifiables")} | {row["alias"] for row in source.rows("aliases")}
    injections = []
    faults = []
    for mrid, terminals in facts.terminals.items():
        kind = facts.classes.get(mrid, "equipment")
        if mrid in converted or kind in _WITHOUT_POWER or facts.is_out_of_service(mrid):
            continue
        buses = [_bus_of(terminal, facts, nodes) for terminal in terminals]
        if set(buses) == {None}:
            continue
        name = f"{kind} {called({'id': mrid, 'name': facts.name(mrid)})}"
        if len(buses) == 1 and buses[0] is not None:
            end = End(buses[0], not facts.is_disconnected(terminals[0]), facts.flow(terminals[0]))
            stated = (facts.power(owner, mrid) for owner in SCHEDULED_AS)
            model.add_injection(Injection(end, next((s for s in stated if not cmath.isnan(s)), 0j), True))
            injections.append(name)
        elif len(set(buses)) > 1:
            faults.append(
                ("", f"pypowsybl leaves out {name}. It lacks a node or a number, or the boundary set is missing")
            )
        elif kind in ("ACLineSegment", "PowerTransformer"):
            model.warnings.append(f"{name} ends where it starts, and is left out")
    if faults:
        raise FileError(path, faults)
    if injections:
        model.warnings.append(f"pypowsybl has no model of these, so each is an injection: {listing(injections)}")


def _bus_of(terminal: str, facts: CimFacts, nodes: Nodes) -> int | None:
    of_node = nodes.of_cim_node.get(facts.connectivity_node(terminal))
    return nodes.of_cim_node.get(facts.topological_node(terminal)) if of_node is None else of_node
