"""Estimation methods, each written from the point of view of one area."""
