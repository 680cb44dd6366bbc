"""Comparisons with other libraries. Run from the checkout, as `python -m benchmarks`; not installed."""
