"""Ratios to the peers, measured in one run. Start with `python -m benchmarks`."""
