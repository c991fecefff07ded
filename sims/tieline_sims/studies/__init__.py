"""Each paper's case study, with our figures beside the published ones."""

STUDIES = {
    "lcc-hvdc": "lcc_hvdc",
    "vsc-admm": "vsc_admm",
    "tracking": "tracking",
    "feeder-socp": "feeder_socp",
    "smart-meters": "smart_meters",
}
"""By name: the module whose `study(settings)` runs it."""
