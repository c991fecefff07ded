"""What other programs add to the AC branches: PowerModelsACDC's phase shifters, and pandapower's further columns."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from tieline_core.arrays import Floats
from tieline_core.formats.matpower.case import Case
from tieline_core.formats.matpower.named_tables import TableForm, read_named
from tieline_core.grid.tables import Branches, stated_ratings

_SHIFTER_COLUMNS = "f_bus t_bus r x b rate_a rate_b rate_c angle status"
_PHASE_SHIFTERS = TableForm(
    spellings=("pst",),
    layouts=(_SHIFTER_COLUMNS, f"{_SHIFTER_COLUMNS} angmin angmax"),
    required="f_bus t_bus r x",
    further="tap",
    synonyms={
        **{f"{owner}_{column}": column for owner in ("pst", "br") for column in ("r", "x", "b", "status")},
        **{f"rate{letter}": f"rate_{letter}" for letter in "abc"},
        "fbus": "f_bus",
        "tbus": "t_bus",
        "shift": "angle",
        "ratio": "tap",
    },
)


def phase_shifters(case: Case, bus_ids: Floats, first_id: int) -> Branches:
    """Give the table `pst` as branches, which are numbered on from `first_id`. The angle's sign is a branch's."""
    table = read_named(case, _PHASE_SHIFTERS)
    case.add_origin("branches", table.name, table.rows)
    rating = stated_ratings(table.get("rate_a", 0))
    tap = table.get("tap", 0)
    return Branches.of(
        id=first_id + table.rows,
        from_bus=case.find(table.name, table["f_bus"], bus_ids),
        to_bus=case.find(table.name, table["t_bus"], bus_ids),
        impedance=table["r"] + 1j * table["x"],
        from_shunt=0.5j * table.get("b", 0),
        to_shunt=0.5j * table.get("b", 0),
        ratio=np.where(tap == 0, 1.0, tap),
        shift_degree=table.get("angle", 0),
        in_service=case.is_on(table.name, table.get("status", 1)),
        from_rating_mva=rating,
        to_rating_mva=rating,
    )


def with_pandapower_columns(case: Case, branches: Branches) -> Branches:
    """Give the branches with what pandapower saves beside `branch`: iron losses, and shunts that differ by end."""
    count = len(branches)
    for name in ("branch_r_asym", "branch_x_asym"):
        difference = _pandapower_column(case, name, count)
        cause = f"this branch's impedance differs by direction ({name} is {{}}), which Tieline cannot model"
        case.fault("branch", difference != 0, cause, difference)
    at_both_ends = _pandapower_column(case, "branch_g", count)
    at_to_end = _pandapower_column(case, "branch_g_asym", count) + 1j * _pandapower_column(case, "branch_b_asym", count)
    return replace(
        branches,
        from_shunt=branches.from_shunt + at_both_ends / 2,
        to_shunt=branches.to_shunt + (at_both_ends + at_to_end) / 2,
    )


def _pandapower_column(case: Case, name: str, count: int) -> Floats:
    """Give one number for each row of `branch`, or zeros if the case has no such column."""
    column = case.table(name, 1, required=False).ravel()
    if not len(column):
        return np.zeros(count)
    # Unlike `branch` itself, the column includes the branches that are out of service.
    is_listed = case.table("internal.branch_is", 1, required=False).ravel()
    if len(column) != count and len(column) == len(is_listed):
        column = column[is_listed != 0]
    if len(column) != count:
        case.refuse(name, f"{name} has {len(column)} numbers, for {count} branches")
    return column
