"""The network as nodes and terminals, and the equations of its meters."""
