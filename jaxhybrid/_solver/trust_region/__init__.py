"""The solver of sums of squares: Gauss-Newton steps in a trust region. docs/appendix/least-squares.md explains it."""
