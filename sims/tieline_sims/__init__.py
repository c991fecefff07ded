"""Test systems, simulated measurements, studies and benchmarks."""
