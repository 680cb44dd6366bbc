"""What follows a solve, and needs the Hessian at its solution: derivatives, and standard errors."""
