"""Timings, replications and simulations. Run each as ``python -m benchmarks.NAME``."""
