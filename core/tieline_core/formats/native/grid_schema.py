"""The rows of Tieline's JSON grid format, version 1.

Keys are written in the order in which they stand here, with those of a base class first. docs/formats.md says what
each one means.
"""

from __future__ import annotations

from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, StrictInt, StringConstraints

Id = StrictInt | Annotated[str, StringConstraints(min_length=1, max_length=200)]
Phase = Literal["", "a", "b", "c"]


class Row(BaseModel):
    """An object in the file. Unknown keys, NaN and infinity are refused."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)


class DcBus(Row):
    """An entry of `dc_buses`. Its base voltage is pole to pole."""

    id: Id
    base_kv: float = 0.0
    area: StrictInt | Annotated[str, StringConstraints(max_length=100)] = ""
    in_service: bool = True
    vm_pu: float = 1.0
    shunt_g_pu: float = 0.0


class Bus(DcBus):
    """An entry of `buses`: a balanced bus, or one phase of a bus."""

    phase: Phase = ""
    reference: bool = False
    va_degree: float = 0.0
    shunt_b_pu: float = 0.0


class DcLine(Row):
    """An entry of `dc_lines`: a resistance with a breaker at each end."""

    id: Id
    from_bus: Id
    to_bus: Id
    r_pu: float = 0.0
    in_service: bool = True
    from_closed: bool = True
    to_closed: bool = True


class Branch(DcLine):
    """An entry of `branches`: an ideal transformer at the from end, followed by a pi section."""

    phase: Phase = ""
    x_pu: float = 0.0
    b_pu: float = 0.0
    from_g_pu: float = 0.0
    from_b_pu: float = 0.0
    to_g_pu: float = 0.0
    to_b_pu: float = 0.0
    ratio: float = 1.0
    shift_degree: float = 0.0


class Admittance(Row):
    """An entry of `admittances`: a current that leaves `bus`, in proportion to the voltage of `other_bus`."""

    branch: Id | None = None
    bus: Id
    phase: Phase = ""
    other_bus: Id
    other_phase: Phase = ""
    g_pu: float = 0.0
    b_pu: float = 0.0


class DcLoad(Row):
    """An entry of `dc_loads`, with its nominal power."""

    bus: Id
    p_mw: float = 0.0
    in_service: bool = True


class Load(DcLoad):
    """An entry of `loads`, with its nominal power."""

    phase: Phase = ""
    q_mvar: float = 0.0


class DcGenerator(DcLoad):
    """An entry of `dc_generators`. With `vm_pu` it holds that voltage."""

    vm_pu: float | None = None


class Generator(Load):
    """An entry of `generators`. With `vm_pu` it holds that voltage, in place of a fixed `q_mvar`."""

    vm_pu: float | None = None


class Converter(Row):
    """An entry of `converters`: a voltage-source converter between an AC bus and a DC bus."""

    id: Id
    bus: Id
    dc_bus: Id
    in_service: bool = True
    transformer_r_pu: float = 0.0
    transformer_x_pu: float = 0.0
    ratio: float = 1.0
    filter_b_pu: float = 0.0
    reactor_r_pu: float = 0.0
    reactor_x_pu: float = 0.0
    loss_constant_pu: float = 0.0
    loss_linear_pu: float = 0.0
    loss_rectifier_pu: float = 0.0
    loss_inverter_pu: float = 0.0
    dc_control: Literal["power", "voltage", "droop"] = "power"
    ac_control: Literal["reactive", "voltage"] = "reactive"
    p_mw: float = 0.0
    q_mvar: float = 0.0
    vm_pu: float = 1.0
    vm_dc_pu: float = 1.0
    p_dc_mw: float = 0.0
    droop_pu_per_mw: float = 0.0


class Link(Row):
    """An entry of `links`: a two-terminal line-commutated link between two AC buses."""

    id: Id
    rectifier_bus: Id
    inverter_bus: Id
    in_service: bool = True
    base_kv: float = 0.0
    r_pu: float = 0.0
    rectifier_x_pu: float = 0.0
    inverter_x_pu: float = 0.0
    rectifier_control: Literal["current", "power"] = "current"
    rectifier_order_pu: float = 0.0
    inverter_control: Literal["angle", "voltage"] = "angle"
    inverter_order: float = 0.0
    rectifier_tap: float = 1.0
    inverter_tap: float = 1.0


class GridFile(Row):
    """The whole file. The entries of `measurements` are checked later, as the rows of a measurement table."""

    format: Literal["tieline-grid"]
    version: Literal[1]
    name: str = ""
    credit: str = ""
    base_mva: float = Field(gt=0)
    buses: list[Bus] = []
    branches: list[Branch] = []
    admittances: list[Admittance] = []
    loads: list[Load] = []
    generators: list[Generator] = []
    dc_buses: list[DcBus] = []
    dc_lines: list[DcLine] = []
    dc_loads: list[DcLoad] = []
    dc_generators: list[DcGenerator] = []
    converters: list[Converter] = []
    links: list[Link] = []
    measurements: list[dict[str, Any]] = []
