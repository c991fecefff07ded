"""Every error that Tieline raises on purpose."""

from __future__ import annotations

import importlib
import re
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

_MOST_FAULTS_SHOWN = 200
"""A file that is wrong in every row must not bury the terminal. The error still holds all of its faults."""
_CONTROL_CHARACTERS = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029\u202a-\u202e\u2066-\u2069]")
"""With these, an id in a message could move a terminal's cursor, forge a line, or reverse the text around it."""


class TielineError(Exception):
    """The root of Tieline's errors."""

    exit_status = 1
    """What the command exits with when this error ends it."""


class InputError(TielineError):
    """A file or an argument is at fault."""

    exit_status = 2


class FileError(InputError):
    """Faults in one file. `faults` holds them all, as (place, cause)."""

    def __init__(self, path: object, faults: Sequence[tuple[str, str]]) -> None:
        self.path = str(path)
        self.faults = list(faults)
        lines = []
        for place, cause in faults[:_MOST_FAULTS_SHOWN]:
            where = f"{path}, {place}" if place else str(path)
            lines.append(printable(f"{where}: {cause}"))
        if len(faults) > _MOST_FAULTS_SHOWN:
            lines.append(f"{path}: and {len(faults) - _MOST_FAULTS_SHOWN} more faults")
        super().__init__("\n".join(lines))

    def __reduce__(self) -> tuple[Any, ...]:
        # Pickle would otherwise call the constructor with the message alone.
        return type(self), (self.path, self.faults)


class PowerFlowError(TielineError):
    """The grid's loads and generation have no power flow that Newton's method finds."""


class EstimationError(TielineError):
    """A scan has no estimate. `result` says what is known about it."""

    result: Any = None
    """The failed `Result`, once there is one. That class lies in a higher layer."""

    def __init__(self, message: str, buses: ArrayLike = (), branches: ArrayLike = (), meters: ArrayLike = ()) -> None:
        super().__init__(message)
        self.culprits = {"buses": buses, "branches": branches, "meters": meters}
        """What is to blame, as positions in the area's own tables."""


class UnobservableError(EstimationError):
    """The readings fix the voltage of no bus."""


class DivergenceError(EstimationError):
    """The iteration ran away, or ended at voltages that no grid has."""


class IterationLimitError(EstimationError):
    """The iteration was stopped before it settled."""


class InconsistentReadingsError(EstimationError):
    """The readings contradict one another or the grid."""


class ClusterError(TielineError):
    """A process died, hung or broke the protocol."""


def import_extra(module: str, extra: str, purpose: str) -> Any:
    """Import an optional dependency, or raise an `InputError` that says which extra `purpose` needs."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs {module.partition('.')[0]}. "
            f'Install it from Tieline\'s source folder with: pip install ".[{extra}]"'
        ) from error


def listing(names: Iterable[object], most: int = 12) -> str:
    """Join names for a message. Beyond the first `most`, they are only counted."""
    texts = [str(name) for name in names]
    rest = f" and {len(texts) - most} more" if len(texts) > most else ""
    return printable(", ".join(texts[:most])) + rest


def printable(line: str) -> str:
    """Write the control characters in a line as their escapes, such as \\x1b."""
    return _CONTROL_CHARACTERS.sub(lambda found: found[0].encode("unicode_escape").decode(), line)
