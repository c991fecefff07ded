"""Two linear estimates with a transform between them: `bilinear` and `exponential`."""
