"""power-grid-model's JSON datasets.

`dataset` opens an input, `reader` builds its grid, and `sensors` gives its readings. `scenarios` opens an update
dataset, and `updates` makes a series of it.
"""
