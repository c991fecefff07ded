"""PSS/E's DC lines, each as an injection at either end.

The estimator needs only to know that the injections are there. Their sizes serve the simulator.
"""

from __future__ import annotations

import math
from enum import IntEnum

from tieline_core.formats.psse.elements import Bus, Elements, held_voltage
from tieline_core.formats.psse.lines import Line, RecordError

_BRIDGE_GAIN = 3 * math.sqrt(2) / math.pi
"""The DC voltage of a six-pulse bridge at no load, over its AC voltage from line to line."""


class _LccMode(IntEnum):
    """The codes of a two-terminal line's MDC, which say what SETVL orders."""

    BLOCKED = 0
    POWER = 1
    CURRENT = 2


class _VscDcControl(IntEnum):
    """The codes of a converter's TYPE, which say what DCSET orders."""

    OUT_OF_SERVICE = 0
    VOLTAGE = 1
    POWER = 2


class _VscAcControl(IntEnum):
    """The codes of a converter's MODE, which say what ACSET orders."""

    VOLTAGE = 1
    POWER_FACTOR = 2


def add_lcc_line(elements: Elements, line: Line, rectifier: Line, inverter: Line) -> None:
    """Add the two ends of a line-commutated line, from the three lines of its record."""
    mode = line.choice("MDC", _LccMode, _LccMode.BLOCKED)
    order = line.number("SETVL", 0.0)
    scheduled_kv = line.number("VSCHD", 0.0)
    line_ohms = line.number("RDC", 0.0)
    # The scheduled voltage holds at this resistance from the inverter.
    compounding_ohms = line.number("RCOMP", 0.0)
    if mode == _LccMode.BLOCKED or order == 0:
        ka = 0.0
    elif mode == _LccMode.CURRENT:
        ka = abs(order) / 1e3
    elif order > 0:  # the power at the rectifier
        ka = _current_for_power(line, order, scheduled_kv, line_ohms - compounding_ohms)
    else:  # the power at the inverter
        ka = _current_for_power(line, -order, scheduled_kv, -compounding_ohms)

    rectifier_kv = scheduled_kv + (line_ohms - compounding_ohms) * ka
    inverter_kv = scheduled_kv - compounding_ohms * ka
    for bridge, sign, dc_kv in ((rectifier, -1, rectifier_kv), (inverter, 1, inverter_kv)):
        bus = elements.bus(bridge, "IP")
        # A bridge's apparent power is the current times its voltage at no load. It always draws reactive power.
        reactive_kv = math.sqrt(max(_no_load_kv(bridge, bus) ** 2 - dc_kv**2, 0.0))
        power = ka * complex(sign * dc_kv, -reactive_kv)
        elements.add_generator(bridge, bus, power, in_service=mode != _LccMode.BLOCKED)


def _current_for_power(line: Line, mw: float, kv: float, ohms: float) -> float:
    """Give the current in kA that carries `mw` at a voltage of kv + ohms · current."""
    discriminant = kv**2 + 4 * ohms * mw
    if kv <= 0 or discriminant < 0:
        raise RecordError(line, f"'{line.text('NAME')}' cannot carry {mw:g} MW at a VSCHD of {kv:g} kV")
    return 2 * mw / (kv + math.sqrt(discriminant))


def _no_load_kv(bridge: Line, bus: Bus) -> float:
    valve_kv = bus.vm_pu * bridge.number("EBAS", 0.0) * bridge.number("TR", 1.0) / bridge.positive("TAP", 1.0)
    return _BRIDGE_GAIN * bridge.number("NB", 1.0) * valve_kv


def add_vsc_line(elements: Elements, line: Line, *converters: Line) -> None:
    """Add the two ends of a line between voltage-source converters, from the three lines of its record."""
    controls = [converter.choice("TYPE", _VscDcControl) for converter in converters]
    in_service = line.flag("MDC") and _VscDcControl.OUT_OF_SERVICE not in controls
    powers_mw = _vsc_powers(line, converters, controls) if in_service else [0.0, 0.0]
    for converter, mw in zip(converters, powers_mw, strict=True):
        bus = elements.bus(converter, "IBUS")
        if converter.choice("MODE", _VscAcControl, _VscAcControl.VOLTAGE) == _VscAcControl.VOLTAGE:
            elements.add_generator(converter, bus, mw, in_service, held_voltage(converter, bus, "ACSET", "REMOT"))
        else:
            power_factor = converter.number("ACSET", 1.0) or 1.0
            mvar_per_mw = math.sqrt(max(1 - power_factor**2, 0.0)) / power_factor
            elements.add_generator(converter, bus, mw * complex(1, mvar_per_mw), in_service)


def _vsc_powers(line: Line, converters: tuple[Line, ...], controls: list[_VscDcControl]) -> list[float]:
    """Give each converter's MW into the AC grid. One orders the power, and the other holds the DC voltage."""
    if set(controls) != {_VscDcControl.VOLTAGE, _VscDcControl.POWER}:
        raise RecordError(line, f"'{line.text('NAME')}' needs one converter of TYPE 1 and one of TYPE 2")
    ordered_mw = converters[controls.index(_VscDcControl.POWER)].number("DCSET")
    held_kv = converters[controls.index(_VscDcControl.VOLTAGE)].positive("DCSET")
    ka = abs(ordered_mw) / held_kv
    losses_mw = line.number("RDC", 0.0) * ka**2 + sum(_converter_loss_mw(converter, ka) for converter in converters)
    return [ordered_mw if control == _VscDcControl.POWER else -ordered_mw - losses_mw for control in controls]


def _converter_loss_mw(converter: Line, ka: float) -> float:
    """ALOSS and MINLOSS are in kW, and BLOSS is in kW for each ampere."""
    kw = converter.number("ALOSS", 0.0) + converter.number("BLOSS", 0.0) * ka * 1e3
    return max(kw, converter.number("MINLOSS", 0.0)) / 1e3


def check_multi_terminal_line(line: Line, *_: Line) -> None:
    """Raise RecordError for a multi-terminal line, unless it is blocked and so adds nothing."""
    if line.whole("MDC", 0):
        raise RecordError(line, f"Tieline cannot model the multi-terminal DC line '{line.text('NAME')}'")
