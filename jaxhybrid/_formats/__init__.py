"""What users store, and how every later release reads it. This package imports nothing from the others."""
