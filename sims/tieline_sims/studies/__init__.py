"""Each paper's case study, with our figures beside the published ones."""

STUDIES = {"lcc-hvdc": "lcc_hvdc", "vsc-admm": "vsc_admm", "tracking": "tracking", "feeder-socp": "feeder_socp"}
"""By name: the module whose `study(settings)` runs it."""
