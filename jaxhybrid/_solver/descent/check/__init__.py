"""The stopping rule without a `gtol`, which the solver calls through `stall`. docs/appendix/stopping.md explains it."""
