"""An augmented Lagrangian in rounds over the bounded solver, for problems that are too large for a Jacobian."""
