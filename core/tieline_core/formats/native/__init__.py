"""Tieline's own files: grids, parts of grids, learned injections and result folders."""

GRID_FORMAT = "tieline-grid"
"""The value of a JSON grid's key `format`. It stands here so that a file is recognised without loading the reader."""
