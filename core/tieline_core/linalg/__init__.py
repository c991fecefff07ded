"""Sparse elimination on pairs of unknowns, stopping at an area's boundary."""
