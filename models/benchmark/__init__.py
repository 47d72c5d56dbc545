"""Measure goboc beside what people use in its place. See docs/benchmarking.md."""
