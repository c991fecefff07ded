"""What pandapower's tables mean, and how to get arrays out of them."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeAlias

import numpy as np

from tieline_core.arrays import Bools, Complexes, Floats, Ints
from tieline_core.errors import FileError, TielineError

Net: TypeAlias = Any
"""A `pandapowerNet`. pandapower is optional, so its class cannot be named here."""
Frame: TypeAlias = Any
"""One of a net's tables, as a pandas DataFrame."""

SIDES = {
    "line": ("from", "to"),
    "trafo": ("hv", "lv"),
    "trafo3w": ("hv", "mv", "lv"),
    "impedance": ("from", "to"),
}
"""The tables of branches, in pandapower's own order. Each side has a column such as `hv_bus`."""
SWITCHED = {"l": "line", "t": "trafo", "t3": "trafo3w"}
"""By a switch's `et`: the table of the branch that it sits on. With `b` it joins two buses."""
CONSUMERS = ("load", "motor", "storage", "asymmetric_load", "ward", "xward")
"""The tables whose positive power is drawn from the bus."""
PRODUCERS = ("sgen", "asymmetric_sgen", "gen", "ext_grid")
"""The tables whose positive power is fed into the bus."""

_QUOTED_LENGTH = 300
"""A message quotes at most so many characters of another library's error."""


def is_net(thing: object) -> bool:
    """Say whether something is a pandapower net, without importing pandapower."""
    return any(kind.__name__ == "pandapowerNet" for kind in type(thing).__mro__)


@contextmanager
def faults_as_file_errors(source: object) -> Iterator[None]:
    """Silence pandapower's warnings, and turn whatever it raises on a faulty net into a FileError about `source`."""
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            yield
    except (TielineError, MemoryError):
        raise
    except Exception as error:  # pandapower passes on any error of pandas or NumPy
        cause = f"it is not a usable pandapower net ({type(error).__name__}: {str(error)[:_QUOTED_LENGTH]})"
        raise FileError(source, [("", cause)]) from error


def is_table(entry: object) -> bool:
    """Say whether an entry of a net is a DataFrame."""
    return hasattr(entry, "columns")


def working_copy(net: Net) -> Net:
    """Return a copy for pandapower to write into. Controllers and profiles are shared, since they need no copy."""
    copied = copy.copy(net)
    for name, entry in net.items():
        if is_table(entry):
            copied[name] = entry.copy()
    copied["_pd2ppc_lookups"] = dict.fromkeys(net["_pd2ppc_lookups"])
    return copied


def numbers(table: Frame, column: str) -> Floats:
    """Return a copy of a column as floats, with NaN for what is missing."""
    return table[column].to_numpy(dtype=float, na_value=np.nan, copy=True)


def numbers_or_nan(table: Frame, column: str) -> Floats:
    """Return a column that the network as it stands does not depend on, with NaN for all that is no number."""
    import pandas

    if column not in table:
        return np.full(len(table), np.nan)
    return pandas.to_numeric(table[column], errors="coerce").to_numpy(dtype=float, na_value=np.nan, copy=True)


def powers(table: Frame, active: str, reactive: str) -> Complexes:
    """Return two columns as complex powers."""
    return numbers(table, active) + 1j * numbers(table, reactive)


def flags(table: Frame, column: str = "in_service") -> Bools:
    """Return a copy of a column as booleans, with False for what is missing."""
    return table[column].to_numpy(dtype=bool, na_value=False, copy=True)


def bus_rows(net: Net, table: Frame, column: str = "bus") -> Ints:
    """Return the positions in `net.bus` of the buses that a column names, or -1. The grid's rows are the same."""
    return net.bus.index.get_indexer(table[column])


def is_bus_switch(net: Net) -> Bools:
    """Mark the switches that join two different buses. Each is a branch of the grid."""
    switches = net.switch
    joins_two_buses = (switches.et == "b") & (switches.bus != switches.element)
    return joins_two_buses.to_numpy(dtype=bool, na_value=False)


def branch_name(table: str, index: object, side: str = "") -> str:
    """Return the id of an element's branch in the grid. A `trafo3w` has one for each side."""
    return f"{table} {index} {side}" if table == "trafo3w" else f"{table} {index}"


def branch_side(table: str, side: str) -> int:
    """Return the end of the grid's branch that is this side of an element: 0 for from, and 1 for to.

    The branches of a `trafo3w` run from the high side to the star point, and from there to the other sides.
    """
    return 0 if side == SIDES[table][0] else 1
