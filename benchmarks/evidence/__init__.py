"""The evidence behind ``auto``: ``python -m benchmarks.evidence``."""
