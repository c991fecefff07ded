"""The options that every method has."""

from __future__ import annotations

from dataclasses import dataclass

from tieline_core.errors import InputError

_LOOSEST_TOLERANCE = 1e-2
"""A step of this size is as large as the voltage differences that an estimate is meant to show."""

DEFAULT_VARIANT = "default"
PAPER_VARIANT = "paper"


@dataclass(frozen=True)
class Settings:
    """How an estimate is solved, whichever the method."""

    coupling: str = ""
    """Empty for the method's default."""
    uncertainty: bool = True
    """Whether to give error bars and normalised residuals."""
    tolerance: float = 1e-6
    """The iteration stops at a step below this, in pu and rad."""
    max_iterations: int = 100
    zero_injection: str = "auto"
    """`auto` holds a bus with no load, generator or injection meter at exactly zero, and `none` does not."""
    model_errors: str = ""
    """`correct`, `report` or `ignore`. Empty for the most that the method can do."""
    variant: str = DEFAULT_VARIANT
    """`default` for Tieline's scheme, or `paper` for the one that the method's paper gives."""

    def __post_init__(self) -> None:
        if not 0 < self.tolerance <= _LOOSEST_TOLERANCE:
            raise InputError(f"the tolerance must be above 0 and at most {_LOOSEST_TOLERANCE}, not {self.tolerance}")
        if self.max_iterations < 1:
            raise InputError(f"the iteration limit must be at least 1, not {self.max_iterations}")
        if self.model_errors not in ("", "correct", "report", "ignore"):
            raise InputError(f"model errors are 'correct', 'report' or 'ignore', not '{self.model_errors}'")
        if self.zero_injection not in ("auto", "none"):
            raise InputError(f"zero injection is 'auto' or 'none', not '{self.zero_injection}'")
        if self.variant not in (DEFAULT_VARIANT, PAPER_VARIANT):
            raise InputError(f"the variant is '{DEFAULT_VARIANT}' or '{PAPER_VARIANT}', not '{self.variant}'")
