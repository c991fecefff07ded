"""power-grid-model's JSON input: `dataset` opens it, `reader` builds the grid, and `sensors` gives the readings."""
