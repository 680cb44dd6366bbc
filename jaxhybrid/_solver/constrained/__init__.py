"""The solvers for general constraints. docs/appendix/constraints.md explains them."""
