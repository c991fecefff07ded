"""What the user chooses about an estimate."""

from __future__ import annotations

from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any

from tieline_core.errors import InputError
from tieline_core.grid.tables import Grid

_EVERY = ("coordinator", "tree", "admm")
COUPLINGS = {
    "robust": _EVERY, "wls": _EVERY, "bilinear": _EVERY, "exponential": _EVERY, "track": ("coordinator", "tree"),
    "socp": ("admm",), "linear-wlav": ("tree", "admm"),
}  # fmt: skip
"""By method, the couplings that it has. The first is its default."""
BASELINES = {"diffusive": ("admm",), "consensus": ("admm",)}
"""The same for methods that only the studies and benchmarks run."""
_OWNERS = {
    "sweeps": ("track", *BASELINES), "forgetting": ("track",), "weighting": ("track",),
    "passes": ("linear-wlav", "socp"), "agreement": ("linear-wlav",),
}  # fmt: skip


_KINDS: dict[type, tuple[Any, str]] = {
    bool: (Integral, "true or false"), int: (Integral, "a whole number"), float: (Real, "a number"), str: (str, "text"),
}  # fmt: skip


@dataclass(frozen=True)
class Options:
    method: str = "robust"
    coupling: str = ""
    uncertainty: bool = True
    tolerance: float = 1e-6
    max_iterations: int = 100
    zero_injection: str = "auto"
    sweeps: int = 0
    forgetting: float = 0.95
    weighting: str = "normalised"
    passes: int = 0
    agreement: str = "cuts"

    @classmethod
    def of(cls, **given: Any) -> Options:
        """None stands for the default."""
        if unknown := given.keys() - {field.name for field in fields(cls)}:
            raise InputError(f"there is no option {', '.join(sorted(unknown))}")
        if given.get("method") in BASELINES:
            raise InputError(f"{given['method']} is a baseline for the benchmarks; choose from {', '.join(COUPLINGS)}")
        return cls(**{name: value for name, value in given.items() if value is not None})

    @property
    def uses_every_tie(self) -> bool:
        """Whether all neighbours talk, and not only those along the tree."""
        return self.coupling == "admm" or self.method == "linear-wlav"

    def model_of(self, grid: Grid) -> tuple[Grid, list[str]]:
        """The grid as this method sees it, and what the user should know of that."""
        if self.method in ("bilinear", "exponential") and len(grid.admittances):
            raise InputError(f"{self.method} cannot model the mutual or one-way impedances of {grid.name}; use robust")
        if self.method in ("socp", "linear-wlav") and len(grid.admittances):
            return grid.decoupled(), [
                f"{self.method} treats the phases as decoupled, and leaves out the mutual impedances of {grid.name}; "
                "wls and robust use them"
            ]
        return grid, []

    def __post_init__(self) -> None:
        for field in fields(self):
            value, plain = getattr(self, field.name), type(getattr(Options, field.name))
            kind, noun = _KINDS[plain]
            if not isinstance(value, kind):
                raise InputError(f"the option {field.name} must be {noun}, not {value!r}")
            object.__setattr__(self, field.name, plain(value))
        offered = (COUPLINGS | BASELINES).get(self.method)
        if offered is None:
            raise InputError(f"there is no method '{self.method}'; choose from {', '.join(COUPLINGS)}")
        for name, owners in _OWNERS.items():
            if getattr(self, name) != getattr(Options, name) and self.method not in owners:
                raise InputError(f"the option {name} belongs to the method {owners[0]}, not to {self.method}")
        object.__setattr__(self, "coupling", self.coupling or offered[-1 if self.sweeps else 0])
        if not 0 <= self.sweeps <= 256 or (self.sweeps and self.coupling == "coordinator"):
            raise InputError("sweeps, 256 at most, pass between neighbours: use them with the coupling tree")
        if not 0.5 <= self.forgetting < 1:
            raise InputError(f"the forgetting factor must be at least 0.5 and below 1, not {self.forgetting}")
        if self.passes < 0 or self.agreement not in ("cuts", "printed"):
            raise InputError("the passes are 0, for as many as it takes, or more; the agreement is 'cuts' or 'printed'")
        if self.weighting not in ("normalised", "printed", "none"):
            raise InputError(f"the weighting is 'normalised', 'printed' or 'none', not '{self.weighting}'")
        if self.coupling not in offered:
            raise InputError(f"method '{self.method}' has no coupling '{self.coupling}'; it has {', '.join(offered)}")
        if not 0 < self.tolerance <= 1e-2:
            raise InputError(f"the tolerance must be above 0 and at most 0.01, not {self.tolerance}")
        if self.max_iterations < 1:
            raise InputError(f"the iteration limit must be at least 1, not {self.max_iterations}")
        if self.zero_injection not in ("auto", "none"):
            raise InputError(f"zero injection is 'auto' or 'none', not '{self.zero_injection}'")
