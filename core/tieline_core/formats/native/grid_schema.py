"""The rows of Tieline's JSON grid format, version 3. An earlier version is the same without the later keys.

Keys are written in the order in which they stand here, with those of a base class first. docs/formats.md says what
each one means.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, StrictInt, StringConstraints, model_validator

from tieline_core.grid.tables import RATINGS
from tieline_core.grid.tap_changers import MOST_POSITIONS

LONGEST_NAME = 200
"""In characters, for ids too."""
Id = StrictInt | Annotated[str, StringConstraints(min_length=1, max_length=LONGEST_NAME)]
Name = Annotated[str, StringConstraints(max_length=LONGEST_NAME)]
Phase = Literal["", "a", "b", "c"]
Position = Annotated[int, Field(ge=-(10**6), le=10**6)]
"""The number of a tap position or of a shunt's step."""

KEYS_OF_VERSION_2 = frozenset({"rating_mva", "rating_ka", *RATINGS, "closable", "tap_changer", "shunts"})
KEYS_OF_VERSION_3 = frozenset({"from_phase", "to_phase", "branch_phase", "name", "boundary"})
"""These are keys of entries. The file's own `name` is in every version."""


class Row(BaseModel):
    """An object in the file. Unknown keys, NaN and infinity are refused."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)


class DcBus(Row):
    """An entry of `dc_buses`. Its base voltage is pole to pole."""

    id: Id
    name: Name = ""
    boundary: Name = ""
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
    name: Name = ""
    from_bus: Id
    to_bus: Id
    r_pu: float = 0.0
    in_service: bool = True
    from_closed: bool = True
    to_closed: bool = True
    closable: bool = True
    rating_mva: float | None = None
    from_rating_mva: float | None = None
    to_rating_mva: float | None = None
    rating_ka: float | None = None
    from_rating_ka: float | None = None
    to_rating_ka: float | None = None


class TapPosition(Row):
    """A row of a tap changer's table. A number that it lacks is that of the branch's own entry."""

    position: Position
    ratio: float | None = None
    shift_degree: float | None = None
    r_pu: float | None = None
    x_pu: float | None = None
    from_g_pu: float | None = None
    from_b_pu: float | None = None
    to_g_pu: float | None = None
    to_b_pu: float | None = None


class TapChanger(Row):
    """A branch's `tap_changer`: equal steps from `min` to `max`, or a table of `positions`."""

    position: Position | None = None
    min: Position = 0
    max: Position = 0
    neutral: Position = 0
    step_percent: float = 0.0
    step_degree: float = 0.0
    side: Literal["from", "to"] = "from"
    gang: Annotated[Position, Field(gt=0)] | None = None
    positions: list[TapPosition] = []

    @property
    def numbers(self) -> Sequence[int]:
        """The positions that it has."""
        return [row.position for row in self.positions] or range(self.min, self.max + 1)

    @property
    def present(self) -> int | None:
        """The position at which it stands, or None if the branch keeps the numbers of its own entry."""
        if self.position is None and not self.positions:
            return self.neutral
        return self.position

    @model_validator(mode="after")
    def _is_of_one_form(self) -> Self:
        given = self.model_fields_set
        if self.positions:
            _refuse_beside("positions", given - {"position", "gang", "positions"})
        elif not {"min", "max"} <= given:
            raise ValueError("it needs min and max, or a list of positions")
        elif not 0 < self.max - self.min < MOST_POSITIONS:
            raise ValueError(f"max must be above min, by less than {MOST_POSITIONS}")
        elif self.neutral not in self.numbers:
            raise ValueError(f"neutral is {self.neutral}, which is not between min and max")
        elif not self.step_percent and not self.step_degree:
            raise ValueError("it needs step_percent or step_degree")
        if self.present is not None and self.present not in self.numbers:
            raise ValueError(f"it has no position {self.present}")
        return self


def _refuse_beside(table: str, keys: set[str]) -> None:
    if keys:
        raise ValueError(f"it has a list of {table}, so it cannot have {' or '.join(sorted(keys))}")


class Branch(DcLine):
    """An entry of `branches`: an ideal transformer at the from end, followed by a pi section."""

    phase: Phase = ""
    from_phase: Phase | None = None
    to_phase: Phase | None = None
    x_pu: float = 0.0
    b_pu: float = 0.0
    from_g_pu: float = 0.0
    from_b_pu: float = 0.0
    to_g_pu: float = 0.0
    to_b_pu: float = 0.0
    ratio: float = 1.0
    shift_degree: float = 0.0
    tap_changer: TapChanger | None = None


class ShuntStep(Row):
    """A row of a shunt's table, with the whole bank's admittance at that step."""

    step: Position
    g_pu: float = 0.0
    b_pu: float = 0.0


class Shunt(Row):
    """An entry of `shunts`: a bank with equal steps from 0 to `max_step`, or with a table of `steps`."""

    id: Id
    bus: Id
    phase: Phase = ""
    step: Position = 0
    max_step: int = Field(1, ge=1, lt=MOST_POSITIONS)
    step_mvar: float = 0.0
    step_mw: float = 0.0
    steps: list[ShuntStep] = []

    @property
    def numbers(self) -> Sequence[int]:
        """The steps that it has."""
        return [row.step for row in self.steps] or range(self.max_step + 1)

    @model_validator(mode="after")
    def _is_of_one_form(self) -> Self:
        if self.steps:
            _refuse_beside("steps", self.model_fields_set & {"max_step", "step_mvar", "step_mw"})
        elif "step_mvar" not in self.model_fields_set:
            raise ValueError("it needs step_mvar, or a list of steps")
        if self.step not in self.numbers:
            raise ValueError(f"it has no step {self.step}")
        return self


class Admittance(Row):
    """An entry of `admittances`: a current that leaves `bus`, in proportion to the voltage of `other_bus`."""

    branch: Id | None = None
    branch_phase: Phase | None = None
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
    version: Literal[1, 2, 3]
    name: str = ""
    credit: str = ""
    base_mva: float = Field(gt=0)
    buses: list[Bus] = []
    branches: list[Branch] = []
    shunts: list[Shunt] = []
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
