"""Least absolute values as convex programs: solving one, and agreeing on one across areas."""
