"""What the user chooses about an estimate."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Any

from tieline_core.errors import InputError
from tieline_core.grid.tables import Grid

_EVERY = ("coordinator", "tree", "admm")
COUPLINGS = {"robust": _EVERY, "wls": _EVERY, "bilinear": _EVERY, "exponential": _EVERY}
"""By method, the couplings that it has. The first is its default."""


@dataclass(frozen=True)
class Options:
    method: str = "robust"
    coupling: str = ""
    uncertainty: bool = True
    tolerance: float = 1e-6
    max_iterations: int = 100
    zero_injection: str = "auto"

    @classmethod
    def of(cls, **given: Any) -> Options:
        """None stands for the default."""
        if unknown := given.keys() - {field.name for field in fields(cls)}:
            raise InputError(f"there is no option {', '.join(sorted(unknown))}")
        try:
            return cls(**{name: value for name, value in given.items() if value is not None})
        except TypeError as error:
            raise InputError(f"an option has the wrong type: {error}") from None

    def require_fit_for(self, grid: Grid) -> None:
        if self.method in ("bilinear", "exponential") and len(grid.admittances):
            raise InputError(f"{self.method} cannot model the coupled phases of {grid.name}; use wls or robust")

    def __post_init__(self) -> None:
        if self.method not in COUPLINGS:
            raise InputError(f"there is no method '{self.method}'; choose from {', '.join(COUPLINGS)}")
        offered = COUPLINGS[self.method]
        object.__setattr__(self, "coupling", self.coupling or offered[0])
        if self.coupling not in offered:
            raise InputError(f"method '{self.method}' has no coupling '{self.coupling}'; it has {', '.join(offered)}")
        if not 0 < self.tolerance <= 1e-2:
            raise InputError(f"the tolerance must be above 0 and at most 0.01, not {self.tolerance}")
        if self.max_iterations < 1:
            raise InputError(f"the iteration limit must be at least 1, not {self.max_iterations}")
        if self.zero_injection not in ("auto", "none"):
            raise InputError(f"zero injection is 'auto' or 'none', not '{self.zero_injection}'")
