"""The account of every table that the grid was not built from.

A case may hold any field, and each dialect adds its own. Each one that was not read has one of three fates:

| The table | Fate |
|---|---|
| Holds elements, as its name or the names of its columns show | It is refused: the grid without it would be another |
| Is known to leave the network alone, such as costs, names and candidates for expansion | It is passed over |
| Any other | A warning names it |
"""

from __future__ import annotations

import re

from tieline_core.errors import listing, printable
from tieline_core.formats.matpower.case import Case
from tieline_core.formats.matpower.variables import ONE_STRING, MatlabFile

_MOST_NAMED = 50
"""A saved workspace may hold any number of variables."""

_ELEMENTS = re.compile(
    r"""
      storage | switch(es)? | breakers? | sssc | pfc | im | ndgen                 # PowerModels and its relatives
    | (bus|line|xfmr|gen|load|shunt)3p | buslink                                 # MATPOWER's three-phase tables
    | (dc_?)?(bus|branch|line|conv|gen|load|shunt|source|storage|switch)_?dc     # DC elements
    | dc_?(bus|branch|line|conv|gen|load|shunt|source|storage|switch) | dc_?dc(_?conv)?
    | vsc | lcc | hvdc | ssc | svc | tcsc | tcps | statcom | upfc | ipfc | facts  # converters and FACTS devices
    | bus | branch | gen | pst | shunts? | (trafo|transformer|xfmr)s?(_?3w)?
    """,
    re.VERBOSE,
)
"""The last part of a table's name. Those that are read as a rule are here for a second copy, or one in a field."""
_BUS_COLUMN = re.compile(r"(\w+_|[ft]|from|to|ac|dc)?(bus|node)(ac|dc)?(_?(i|id|\d))?")
_ELECTRICAL_COLUMN = re.compile(r"(\w+_)?(status|[rxbg]s?|[pq](d|g|s|dc)?_?(ref|set|max|min|mw|mvar)?|tap|ratio|shift)")

_NOT_THE_NETWORK = re.compile(
    r"""
      (order | internal | om | raw | var | lin | nl[nei] | qdc | mu | cpf | mpopt | task) (\..*)?   # a solver's results
    | (reserves | if | softlims | userfcn | user_constraints | cost) (\..*)?     # MATPOWER's extensions of the OPF
    | (\w+_)?(ne | cand | candidates?) | (ne | cand | candidate)_\w+             # what may be built
    | gmd_\w+ | \w+_gmd                                                          # geomagnetically induced currents
    """,
    re.VERBOSE,
)
"""The whole name of a table that is harmless even though it may look like elements."""
_HARMLESS = re.compile(
    r"""
      [aluhnxfg] | fparm | cw | z[0lu] | dg                                      # an OPF's own terms, and its results
    | i(wind | ess | coal | oil | ng | nuke | hydro | syncgen) | nameplatewind   # kinds of generator, in MOST
    | lc                                                                         # serves only `line3p`
    | (areas? | zones?) (_named)? (_cells)? | contingencies | load_flex | inertia_constants | branch_oltc_pst
    | .*(costs? | names?) | gen_?(fuel | type) | (bus|gen|branch)_?(ids? | uid)
    | (.*[_.] | bus)? (labels? | coords? | coordinates | geo | gps | xy | latlon | locations? | positions?)
    | .*_(limits? | currents | ratings?)
    """,
    re.VERBOSE,
)
"""The whole name of a table that is harmless unless its columns say otherwise."""


def account_for_unread(case: Case) -> None:
    """Note a fault for each unread table of elements, and one warning for all unread tables of unknown meaning."""
    file = case.file
    unknown = []
    for full_name in (*file.names, *file.others):
        name = full_name.removeprefix(file.prefix)
        is_in_case = full_name.startswith(file.prefix)
        if (is_in_case and name in case.read) or not _could_matter(file, full_name):
            continue
        if is_in_case and _holds_elements(file, full_name):
            cause = (
                f"the table '{name}' holds elements that Tieline cannot model, or not under this name. "
                "Remove it if the grid is complete without them"
            )
            case.faults.append((file.place(name), cause))
        elif _is_of_unknown_meaning(file, full_name):
            lines = file.lines.get(full_name)
            unknown.append(f"{full_name} (line {lines[0]})" if lines else full_name)
    if unknown:
        text = (
            f"{file.path}: Tieline does not know these tables, and reads the grid without them: "
            f"{listing(unknown, _MOST_NAMED)}. If they hold elements of the network, the estimate will be wrong"
        )
        case.warnings.append(printable(text))


def _could_matter(file: MatlabFile, full_name: str) -> bool:
    """Say whether a variable holds anything but a string, and is not known to lie outside the network."""
    if file.others.get(full_name) == ONE_STRING or (full_name in file.names and not file.names[full_name].size):
        return False
    return not _NOT_THE_NETWORK.fullmatch(full_name.removeprefix(file.prefix).lower())


def _holds_elements(file: MatlabFile, full_name: str) -> bool:
    """Elements are known by the table's name, or by columns for two buses, or for a bus and an electrical value."""
    if _ELEMENTS.fullmatch(full_name.rpartition(".")[2].lower()):
        return True
    heading = [column.lower() for column in file.headings.get(full_name, ())]
    # A heading of another width may be left over from a table that was commented out.
    if full_name in file.names and len(heading) != file.names[full_name].shape[1]:
        return False
    bus_columns = sum(bool(_BUS_COLUMN.fullmatch(column)) for column in heading)
    is_electrical = any(_ELECTRICAL_COLUMN.fullmatch(column) for column in heading)
    is_harmless = bool(_HARMLESS.fullmatch(full_name.removeprefix(file.prefix).lower()))
    return (bus_columns > 0 and is_electrical) or (bus_columns > 1 and not is_harmless)


def _is_of_unknown_meaning(file: MatlabFile, full_name: str) -> bool:
    is_field_of_case = bool(file.prefix) and full_name.startswith(file.prefix)
    if full_name in file.ingredients and not is_field_of_case:
        return False
    # One number is a setting. But the fields of a nested struct could describe an element between them.
    name = full_name.removeprefix(file.prefix)
    is_nested = full_name.startswith(file.prefix) and "." in name
    if full_name in file.names and file.names[full_name].size == 1 and not is_nested:
        return False
    return not _HARMLESS.fullmatch(name.lower())
