"""Checks of the arguments that pandapower's estimator takes.

Most of them have no effect in Tieline. A value that pandapower would refuse is refused all the same, since it shows a
mistake in the calling program.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable
from numbers import Real

from tieline_core.errors import InputError, listing
from tieline_core.formats.pandapower.tables import Net, is_net
from tieline_core.methods.table import DEFAULT_METHOD

_METHOD_OF_ALGORITHM = {
    "wls": "wls",
    "wls_with_zero_constraint": "wls",
    "irwls": "robust",
    "lp": "robust",
    "opt": "robust",
}
"""For each of pandapower's algorithms, the method that does its job."""
_STARTS = ("flat", "results", "slack")
_ESTIMATORS = ("wls", "shgm", "lav", "ql", "qc")


def check_net(net: object) -> None:
    """Raise InputError unless this is a pandapower net."""
    if not is_net(net):
        raise InputError(f"a pandapower net is needed, not {type(net).__name__}")


def method_for(algorithm: object) -> str:
    """Return the method that does the job of one of pandapower's algorithms, or raise InputError."""
    if algorithm is None:
        return DEFAULT_METHOD
    if not isinstance(algorithm, str) or algorithm not in _METHOD_OF_ALGORITHM:
        choices = ", ".join(_METHOD_OF_ALGORITHM)
        raise InputError(f"Tieline has nothing for the algorithm '{algorithm}'; choose from {choices}")
    return _METHOD_OF_ALGORITHM[algorithm]


def check_init(init: object) -> None:
    """Raise InputError unless pandapower knows this start."""
    _check_choice("init", init, _STARTS)


def check_estimator(estimator: object, a: object) -> None:
    """Raise InputError unless pandapower knows this loss function, and `a` can be its tuning constant."""
    _check_choice("estimator", estimator.lower() if isinstance(estimator, str) else estimator, _ESTIMATORS)
    if a is not None:
        check_number("a", a)


def check_fusing(net: Net, choice: object) -> None:
    """Raise InputError unless `fuse_buses_with_bb_switch` is "all", None or some buses of the net."""
    if choice is not None and not (isinstance(choice, str) and choice == "all"):
        named_buses(net.bus.index, "fuse_buses_with_bb_switch", choice, "all, None")


def named_buses(known: Iterable[int], name: str, choice: object, other_choices: str) -> list[int]:
    """Return the buses that the argument `name` lists, or raise InputError if it is no list of known buses."""
    if isinstance(choice, str) or not isinstance(choice, Iterable):
        raise InputError(f"{name} is {other_choices} or a list of buses, not '{choice}'")
    named = list(choice)
    buses = set(known)
    unknown = [bus for bus in named if not (isinstance(bus, Real) and bus in buses)]
    if unknown:
        raise InputError(f"{name} names no bus of the net: {listing(unknown)}")
    return named


def check_number(name: str, value: object, limit: float = math.inf) -> None:
    """Raise InputError unless this is a number above 0 and below the limit."""
    if isinstance(value, bool) or not (isinstance(value, Real) and 0 < float(value) < limit):
        below = f" and below {limit:g}" if math.isfinite(limit) else ""
        raise InputError(f"{name} is a number above 0{below}, not {value!r}")


def _check_choice(name: str, value: object, choices: Collection[str]) -> None:
    if value is not None and not (isinstance(value, str) and value in choices):
        raise InputError(f"{name} is one of {', '.join(choices)}, not '{value}'")
