"""What the user chooses about an estimate: a method, the settings that all methods have, and the method's own."""

from __future__ import annotations

from dataclasses import asdict, fields, replace
from numbers import Integral, Real
from typing import Any, TypeAlias

from tieline_core.errors import InputError
from tieline_core.estimation.settings import DEFAULT_VARIANT, PAPER_VARIANT, Settings
from tieline_core.grid.tables import Grid
from tieline_core.methods.table import DEFAULT_METHOD, METHOD_NAMES, METHODS, PAPER_METHODS, Diagnosis, MethodEntry

OptionValue: TypeAlias = bool | int | float | str

_ACCEPTED: dict[type, tuple[Any, str]] = {
    bool: (Integral, "true or false"),
    int: (Integral, "a whole number"),
    float: (Real, "a number"),
    str: (str, "text"),
}
"""By the type of an option's default: the values that it takes, and the words for them."""

_ALWAYS_STORED = ("sweeps", "forgetting", "weighting", "passes", "agreement")
"""A service's config lists these whatever its method. Parties compare a digest of that list, so it must not change."""


def option_defaults() -> dict[str, OptionValue]:
    """Every option of every method, by name, with its default."""
    defaults = asdict(Settings())
    for entry in (*METHODS.values(), *PAPER_METHODS.values()):
        defaults |= asdict(entry.options())
    return defaults


class Options:
    """A method with its options, checked. An option of another method is accepted only at its default."""

    def __init__(self, method: str = DEFAULT_METHOD, coupling: str = "", **given: Any) -> None:
        defaults = option_defaults()
        if unknown := given.keys() - defaults.keys():
            raise InputError(f"there is no option {', '.join(sorted(unknown))}")
        self.method: str = _checked("method", method, DEFAULT_METHOD)
        if self.method not in METHODS | PAPER_METHODS:
            raise InputError(f"there is no method '{self.method}'; choose from {', '.join(METHOD_NAMES)}")

        given["coupling"] = coupling
        values = {name: _checked(name, value, defaults[name]) for name, value in given.items()}
        if self.method not in METHODS and values.get("variant", DEFAULT_VARIANT) == DEFAULT_VARIANT:
            values["variant"] = PAPER_VARIANT  # it has no other
        is_as_in_paper = values.get("variant") == PAPER_VARIANT
        if is_as_in_paper and self.method not in PAPER_METHODS:
            raise InputError(f"{self.method} is from no paper; the variant paper is for {', '.join(PAPER_METHODS)}")
        self.entry: MethodEntry = (PAPER_METHODS if is_as_in_paper else PAPER_METHODS | METHODS)[self.method]
        self.title = f"the paper's {self.method}" if is_as_in_paper and self.method in METHODS else self.method
        """What messages call the method."""

        common = _take(values, Settings)
        own = _take(values, self.entry.options)
        for name, value in values.items():
            if value != defaults[name]:
                raise InputError(f"the option {name} belongs to {_owner(name)}, not to {self.title}")
        self.own: Any = self.entry.options(**own)
        """The method's own options, of the class that the table names."""
        settings = Settings(**self._defaults_for(common["coupling"]) | common)
        self.settings: Settings = replace(settings, coupling=self._chosen_coupling(settings.coupling))
        if getattr(self.own, "penalty", 0) and self.coupling != "admm":
            raise InputError("the option penalty belongs to the coupling admm")
        if settings.model_errors == "correct" and not self.entry.diagnosis.corrects:
            able = " and ".join(name for name, entry in METHODS.items() if entry.diagnosis.corrects)
            raise InputError(f"{self.title} cannot correct model errors, as {able} can; it takes report or ignore")

    @classmethod
    def of(cls, **given: Any) -> Options:
        """From what a user gives, where None stands for the default."""
        method = given.get("method")
        if isinstance(method, str) and method in METHODS and METHODS[method].is_baseline:
            raise InputError(f"{method} is a baseline for the benchmarks; choose from {', '.join(METHOD_NAMES)}")
        if unknown := given.keys() - {"method", *option_defaults()}:
            raise InputError(f"there is no option {', '.join(sorted(unknown))}")
        return cls(**{name: value for name, value in given.items() if value is not None})

    def __repr__(self) -> str:
        return f"Options({self.as_dict()})"

    @property
    def coupling(self) -> str:
        """The one that was chosen, or the method's default."""
        return self.settings.coupling

    @property
    def is_as_in_paper(self) -> bool:
        """Whether the scheme is that of the method's paper."""
        return self.settings.variant == PAPER_VARIANT

    @property
    def in_summary(self) -> dict[str, str]:
        """The keys that say, in every summary, which variant of the method ran."""
        return {"variant": PAPER_VARIANT} if self.is_as_in_paper else {}

    @property
    def model_errors(self) -> str:
        """`correct`, `report` or `ignore`: the one that was chosen, or the most that the method can do."""
        if self.entry.diagnosis is Diagnosis.NOTHING:
            return "ignore"
        return self.settings.model_errors or ("correct" if self.entry.diagnosis.corrects else "report")

    @property
    def sweeps(self) -> int:
        """The rounds of messages between neighbours that stand in for an exact solve, or 0."""
        return getattr(self.own, "sweeps", 0)

    @property
    def uses_every_tie(self) -> bool:
        """Whether all neighbours talk, and not only those along the tree."""
        return self.coupling == "admm" or self.entry.uses_every_tie or self.sweeps > 0

    def as_dict(self) -> dict[str, OptionValue]:
        """As a service's config holds them. `Options(**options.as_dict())` gives the same options."""
        defaults = option_defaults()
        stored = {name: defaults[name] for name in _ALWAYS_STORED}
        settings = asdict(self.settings)
        if not self.settings.model_errors:  # the first release does not know the key
            del settings["model_errors"]
        if not self.is_as_in_paper:  # nor this one
            del settings["variant"]
        return {"method": self.method} | settings | stored | asdict(self.own)

    def changed(self, **changes: OptionValue) -> Options:
        """The same options, but for these."""
        given: dict[str, Any] = self.as_dict() | changes
        return Options(**given)

    def when_a_party_is_absent(self) -> Options:
        """The options to run with while the team is incomplete."""
        if self.entry.stand_in is None:
            return self
        settings = asdict(self.settings)
        if self.is_as_in_paper:  # the paper's limits are not those of the stand-in's iteration
            for name in ("variant", *self._defaults_for(self.coupling)):
                del settings[name]
        return Options(self.entry.stand_in, **settings)

    def model_of(self, grid: Grid) -> tuple[Grid, list[str]]:
        """The grid as this method sees it, and what the user should know of that."""
        warnings = []
        if self.settings.uncertainty and not self.entry.has_error_bars:
            warnings.append(f"{self.title} gives no error bars and no normalised residuals")
        return self.entry.model_of(grid, self.title), warnings

    def _defaults_for(self, coupling: str) -> dict[str, Any]:
        """The settings whose defaults the method has changed under this coupling."""
        return dict(self.entry.defaults.get(coupling or self.entry.couplings[0], {}))

    def _chosen_coupling(self, coupling: str) -> str:
        offered = self.entry.couplings
        if self.sweeps:
            if coupling == "coordinator":
                raise InputError("sweeps pass between neighbours: use them with the coupling tree")
            offered = tuple(name for name in offered if name != "coordinator")
        if coupling and coupling not in offered:
            has = ", ".join(self.entry.couplings)
            method = f"method '{self.method}'" if self.title == self.method else self.title
            raise InputError(f"{method} has no coupling '{coupling}'; it has {has}")
        return coupling or offered[0]


def _checked(name: str, value: object, default: OptionValue) -> Any:
    """The value as the plain type of the option's default."""
    plain_type = type(default)
    accepted, words = _ACCEPTED[plain_type]
    if not isinstance(value, accepted):
        raise InputError(f"the option {name} must be {words}, not {value!r}")
    return plain_type(value)


def _take(values: dict[str, Any], record: type) -> dict[str, Any]:
    """Remove and return the values that are fields of this dataclass."""
    return {field.name: values.pop(field.name) for field in fields(record) if field.name in values}


def _owner(option: str) -> str:
    for name, entry in METHODS.items():
        if option in asdict(entry.options()):
            return f"the method {name}"
    return next(f"the paper's {name}" for name, entry in PAPER_METHODS.items() if option in asdict(entry.options()))
