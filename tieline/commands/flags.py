"""The flags that say how to estimate, declared once for `tieline estimate` and `tieline split`.

Typer reads a command's flags from its function's signature. A command that takes these flags has one parameter,
`flags: EstimationFlags`, and the decorator `with_estimation_flags`, which shows Typer each field in its place.
"""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass

from tieline.commands import common
from tieline_core.errors import InputError
from tieline_core.formats.tables.measurement_file import read_tag_map
from tieline_core.formats.tables.measurement_rows import TableOptions
from tieline_core.formats.tables.tag_map import TagMap
from tieline_core.grid.tables import Grid
from tieline_core.methods.options import Options, OptionValue, option_defaults
from tieline_core.methods.table import DEFAULT_METHOD

_TRUTH_VALUES = {"true": True, "false": False}


@dataclass(frozen=True)
class EstimationFlags:
    """What the user gave for each flag. None stands for the default."""

    areas: common.Areas = "1"
    method: common.Method = DEFAULT_METHOD
    variant: common.Variant = None
    coupling: common.Coupling = None
    pseudo: common.Pseudo = None
    slots: common.Slots = 0
    injections: common.Injections = None
    zero_injection: common.ZeroInjection = None
    model_errors: common.ModelErrors = None
    reference: common.Reference = None
    uncertainty: common.Uncertainty = True
    tolerance: common.Tolerance = None
    max_iterations: common.MaxIterations = None
    sweeps: common.Sweeps = None
    forgetting: common.Forgetting = None
    option: common.MethodOption = None
    encoding: common.Encoding = None
    frequency: common.Frequency = None
    date_order: common.DateOrder = None
    points: common.Points = None
    scan_period: common.ScanPeriod = None
    good_quality: common.GoodQuality = None
    report: common.Report = True

    def option_values(self) -> dict[str, OptionValue]:
        """Return the options that the user set, by name, whether by a flag of their own or by `--option`."""
        by_flag: dict[str, OptionValue | None] = {
            "variant": self.variant,
            "coupling": self.coupling,
            "zero_injection": self.zero_injection,
            "model_errors": self.model_errors,
            "uncertainty": None if self.uncertainty else False,
            "tolerance": self.tolerance,
            "max_iterations": self.max_iterations,
            "sweeps": self.sweeps,
            "forgetting": self.forgetting,
        }
        values = {name: value for name, value in by_flag.items() if value is not None}
        for text in self.option or ():
            name, value = _parse_option(text)
            if name in values:
                raise InputError(f"the option {name} is given twice")
            values[name] = value
        return values

    def table_options(self) -> TableOptions:
        """Return what the flags say of the tables of readings."""
        return TableOptions(self.encoding, self.date_order, self.scan_period, tuple(self.good_quality or ()))

    def tag_map(self, grid: Grid) -> TagMap | None:
        """Read the tag map, if one is named."""
        return None if self.points is None else read_tag_map(self.points, grid, self.encoding)

    def options(self) -> Options:
        """Return the method with its options, or raise an InputError if they do not go together."""
        return Options.of(method=self.method, **self.option_values())


def with_estimation_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command every flag of EstimationFlags, gathered in its parameter `flags`."""
    own = dict(inspect.signature(command, eval_str=True).parameters)
    del own["flags"]
    shared = inspect.signature(EstimationFlags, eval_str=True).parameters
    every = [*own.values(), *shared.values()]
    parameters = [parameter.replace(kind=inspect.Parameter.KEYWORD_ONLY) for parameter in every]

    @functools.wraps(command)
    def run(**given: object) -> None:
        flag_values = {name: given.pop(name) for name in shared}
        command(**given, flags=EstimationFlags(**flag_values))  # type: ignore[arg-type]

    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return run


def _parse_option(text: str) -> tuple[str, OptionValue]:
    """Read NAME=VALUE. The value is given the type of the option's default."""
    name, equals_sign, value = text.partition("=")
    if not name or not equals_sign:
        raise InputError(f"--option takes NAME=VALUE, not '{text}'")
    name = name.replace("-", "_")
    defaults = option_defaults()
    if name not in defaults:
        raise InputError(f"there is no option {name}")
    value_type = type(defaults[name])
    try:
        if value_type is bool:
            return name, _TRUTH_VALUES[value.lower()]
        return name, value_type(value)
    except (KeyError, ValueError):
        # Options refuses text for this option, and its message says what is expected.
        return name, value
