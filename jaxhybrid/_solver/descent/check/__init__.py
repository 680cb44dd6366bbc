"""The stopping rule without a `gtol`, which the solver calls through `stall`. docs/stopping.md explains it."""
