"""Grids, readings, linear algebra and estimation methods. Knows no socket."""
