"""Learning injections from smart-meter history, by simulating the grid under it."""
