"""Each paper's case study, with our figures beside the published ones."""

STUDIES = {"lcc-hvdc": "lcc_hvdc", "vsc-admm": "vsc_admm", "tracking": "tracking"}
"""By name: the module whose `study(settings)` runs it."""
