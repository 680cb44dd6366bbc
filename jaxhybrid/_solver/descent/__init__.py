"""The line-search solver: its state, its transition, and its two stopping rules."""
