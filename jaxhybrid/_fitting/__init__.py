"""Curve fits: from a model and its data to estimates with errors."""
