"""The grid as users describe it, and as nodes and terminals."""
