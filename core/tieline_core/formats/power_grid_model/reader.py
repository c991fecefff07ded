"""power-grid-model's JSON input, as its symmetric calculations see it."""

from __future__ import annotations

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from tieline_core.formats.power_grid_model.dataset import (
    APPLIANCES,
    BRANCHES,
    THREE_WINDING,
    Component,
    ComponentError,
    Dataset,
)
from tieline_core.formats.power_grid_model.sensors import read_sensors
from tieline_core.grid.checks import checked
from tieline_core.grid.labels import as_labels
from tieline_core.grid.tables import Branches, Buses, Generators, Grid, Loads

_HERTZ = 50.0
"""The file states no frequency. This is power-grid-model's default."""
_VA = 1e6
"""The base power while reading."""
Row = dict[str, Any]


def read_pgm(document: dict[str, Any], path: Path) -> Grid:
    dataset = Dataset(document, path)
    reader = _Reader(dataset)
    dataset.read_each(reader.node, "node")
    dataset.raise_faults()
    dataset.read_each(reader.branch, *BRANCHES)
    dataset.read_each(reader.three_winding, THREE_WINDING)
    dataset.read_each(reader.appliance, *APPLIANCES)
    dataset.raise_faults()
    grid = checked(reader.grid(), path)
    return replace(grid, readings=read_sensors(dataset, grid))


class _Reader:
    def __init__(self, dataset: Dataset) -> None:
        self.dataset = dataset
        self.position: dict[int, int] = {}
        self.buses: list[Row] = []
        self.branches: list[Row] = []
        self.loads: list[Row] = []
        self.generators: list[Row] = []

    def grid(self) -> Grid:
        """The file has no base power, so take one that suits it: grids run from kilowatts to gigawatts."""
        buses, branches = Buses.of_rows(self.buses), Branches.of_rows(self.branches)
        sizes = np.abs(branches.impedance)
        sizes = sizes[(sizes > 0) & (sizes < np.inf)]
        base = 10.0 ** float(np.clip(np.round(np.log10(0.03 / np.median(sizes))), -6, 2)) if len(sizes) else 1.0
        branches = replace(
            branches, id=as_labels(row["id"] for row in self.branches), impedance=branches.impedance * base,
            from_shunt=branches.from_shunt / base, to_shunt=branches.to_shunt / base,
        )  # fmt: skip
        loads, generators = Loads.of_rows(self.loads), Generators.of_rows(self.generators)
        return Grid(self.dataset.path.stem, base, replace(buses, shunt=buses.shunt / base), branches, loads, generators)

    def node(self, node: Component) -> None:
        self._add_bus(node.id, node.positive("u_rated"))

    def _add_bus(self, number: int, volts: float) -> int:
        self.position[number] = len(self.buses)
        self.buses.append({"id": number, "base_kv": volts / 1e3, "shunt": 0j})
        return self.position[number]

    def _bus(self, component: Component, name: str) -> tuple[int, float]:
        """Its position and rated voltage."""
        node = self.dataset.target(component, name, "node")
        return self.position[node.id], node.number("u_rated")

    def appliance(self, item: Component) -> None:
        (bus, volts), on = self._bus(item, "node"), item.flag("status")
        if item.kind == "shunt":
            self.buses[bus]["shunt"] += on * complex(item.number("g1"), item.number("b1")) * volts**2 / _VA
        elif item.kind == "source":
            self.generators.append({"bus": bus, "in_service": on, "vm_pu": item.number("u_ref", 1.0)})
            if on:
                self.buses[bus] |= {"reference": True, "va_degree": math.degrees(item.number("u_ref_angle", 0.0))}
        else:
            power = {"p_mw": item.total("p_specified") / 1e6, "q_mvar": item.total("q_specified") / 1e6}
            (self.loads if item.kind.endswith("load") else self.generators).append(
                {"bus": bus, "in_service": on} | power
            )

    def branch(self, item: Component) -> None:
        (first, from_volts), (second, to_volts) = self._bus(item, "from_node"), self._bus(item, "to_node")
        ohms, section = to_volts**2 / _VA, {}
        if item.kind == "line":
            if not math.isclose(from_volts, to_volts):
                raise ComponentError(f"it joins nodes rated {from_volts:g} V and {to_volts:g} V")
            shunt = 2 * math.pi * _HERTZ * item.number("c1") * complex(item.number("tan1"), 1)
            section = _pi(complex(item.number("r1"), item.number("x1")) / ohms, shunt * ohms)
        elif item.kind == "generic_branch":
            shunt = complex(item.number("g1"), item.number("b1"))
            section = _pi(complex(item.number("r1"), item.number("x1")) / ohms, shunt * ohms)
            section |= {"ratio": item.number("k", 1.0), "shift_degree": math.degrees(item.number("theta", 0.0))}
        elif item.kind == "transformer":
            (u1, u2), rating = _winding_volts(item, 2), item.positive("sn")
            series = _from_test(_at_tap(item, "uk"), _at_tap(item, "pk") / rating)
            scale = u2**2 / rating / ohms
            section = _pi(series * scale, _magnetising(item, rating) / scale)
            section |= {"ratio": u1 / from_volts / (u2 / to_volts), "shift_degree": _shift(item.number("clock"))}
        ends = {"from_closed": item.flag("from_status"), "to_closed": item.flag("to_status")}
        self.branches.append({"id": item.id, "from_bus": first, "to_bus": second} | ends | section)

    def three_winding(self, item: Component) -> None:
        """Three branches to a star point, which takes the transformer's id and the first node's rated voltage."""
        ends = [self._bus(item, f"node_{side}") for side in "123"]
        volts, ratings = _winding_volts(item, 3), [item.positive(f"sn_{side}") for side in "123"]
        through = {pair: min(ratings[int(side) - 1] for side in pair) for pair in ("12", "13", "23")}
        star, first = self._add_bus(item.id, ends[0][1]), volts[0] / ends[0][1]
        for at, side in enumerate("123"):
            # Magnitudes and losses go to the star apart, as in power-grid-model.
            share = {pair: (0.5 if side in pair else -0.5) * _VA / rating for pair, rating in through.items()}
            size = sum(share[pair] * _at_tap(item, f"uk_{pair}") for pair in through)
            loss = sum(share[pair] * _at_tap(item, f"pk_{pair}") / through[pair] for pair in through)
            shunt = _magnetising(item, ratings[0]) * ratings[0] / _VA if at == 0 else 0j
            self.branches.append(
                _pi(_from_test(size, loss) * first**2, shunt / first**2)
                | {"id": f"{item.id}:{side}", "from_bus": ends[at][0], "to_bus": star}
                | {"ratio": volts[at] / ends[at][1] / first, "from_closed": item.flag(f"status_{side}")}
                | {"shift_degree": _shift(-item.number(f"clock_1{side}")) if at else 0.0}
            )


def _pi(impedance: complex, shunt: complex) -> Row:
    return {"impedance": impedance, "from_shunt": shunt / 2, "to_shunt": shunt / 2}


def _from_test(size: float, real: float) -> complex:
    return complex(real, math.copysign(math.sqrt(max(size**2 - real**2, 0.0)), size))


def _magnetising(item: Component, rating: float) -> complex:
    return _from_test(item.number("i0"), item.number("p0") / rating).conjugate()


def _shift(clock: float) -> float:
    return (30 * clock + 180) % 360 - 180


def _tap_steps(item: Component) -> float:
    """From the nominal position towards tap_max, whichever way the positions are numbered."""
    nominal, low, high = item.number("tap_nom", 0.0), item.number("tap_min"), item.number("tap_max")
    position = min(max(item.number("tap_pos", nominal), min(low, high)), max(low, high))
    return (position - nominal) * (1 if high > low else -1)


def _winding_volts(item: Component, count: int) -> list[float]:
    volts = [item.positive(f"u{side + 1}") for side in range(count)]
    volts[item.choice("tap_side", *range(count))] += _tap_steps(item) * item.number("tap_size")
    if min(volts) <= 0:
        raise ComponentError("its tap leaves a winding with no voltage")
    return volts


def _at_tap(item: Component, name: str) -> float:
    """A test value, interpolated between the nominal tap and the end of the range."""
    nominal, steps = item.number(name), _tap_steps(item)
    end = "max" if steps > 0 else "min"
    span = abs(item.number(f"tap_{end}") - item.number("tap_nom", 0.0))
    return nominal + (item.number(f"{name}_{end}", nominal) - nominal) * abs(steps) / span if span else nominal
