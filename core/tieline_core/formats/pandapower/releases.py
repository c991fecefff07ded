"""The releases of pandapower that Tieline can work with.

`conversion` calls private functions of pandapower, which any minor release may change. A change might raise no error
and give other impedances, so a release that the tests have not run on is refused.
"""

from __future__ import annotations

import re
from typing import Any

from tieline_core.errors import InputError, import_extra

_OLDEST = (3, 0)
"""Earlier releases describe tap changers and branch shunts differently."""
_FIRST_UNTESTED = (3, 6)
REQUIREMENT = "pandapower>={}.{},<{}.{}".format(*_OLDEST, *_FIRST_UNTESTED)
"""The extras in pyproject.toml have the same upper bound."""


def import_pandapower(purpose: str) -> Any:
    """Import pandapower, or raise an InputError if it is missing or of a release that `purpose` cannot rely on."""
    pandapower = import_extra("pandapower", "pandapower", purpose)
    release = tuple(int(number) for number in re.findall(r"[0-9]+", pandapower.__version__)[:2])
    if not _OLDEST <= release < _FIRST_UNTESTED:
        raise InputError(
            f"{purpose} calls private functions of pandapower, and is not known to work with those of its release "
            f'{pandapower.__version__}. Install another with: pip install "{REQUIREMENT}"'
        )
    return pandapower
