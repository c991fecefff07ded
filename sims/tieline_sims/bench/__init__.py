"""Benchmarks. Each gives ratios and figures from one run."""
