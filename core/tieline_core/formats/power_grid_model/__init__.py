"""power-grid-model input."""
