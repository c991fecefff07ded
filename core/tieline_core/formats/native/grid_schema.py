"""The rows of Tieline's JSON grid format, version 1."""

from __future__ import annotations

from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, StrictInt, StringConstraints

Id = StrictInt | Annotated[str, StringConstraints(min_length=1, max_length=200)]
Phase = Literal["", "a", "b", "c"]


class Row(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)


class DcBus(Row):
    id: Id
    base_kv: float = 0.0
    area: StrictInt | Annotated[str, StringConstraints(max_length=100)] = ""
    in_service: bool = True
    vm_pu: float = 1.0
    shunt_g_pu: float = 0.0


class Bus(DcBus):
    phase: Phase = ""
    reference: bool = False
    va_degree: float = 0.0
    shunt_b_pu: float = 0.0


class DcLine(Row):
    id: Id
    from_bus: Id
    to_bus: Id
    r_pu: float = 0.0
    in_service: bool = True
    from_closed: bool = True
    to_closed: bool = True


class Branch(DcLine):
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
    branch: Id | None = None
    bus: Id
    phase: Phase = ""
    other_bus: Id
    other_phase: Phase = ""
    g_pu: float = 0.0
    b_pu: float = 0.0


class DcLoad(Row):
    bus: Id
    p_mw: float = 0.0
    in_service: bool = True


class Load(DcLoad):
    phase: Phase = ""
    q_mvar: float = 0.0


class DcGenerator(DcLoad):
    vm_pu: float | None = None


class Generator(Load):
    vm_pu: float | None = None


class Converter(Row):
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
