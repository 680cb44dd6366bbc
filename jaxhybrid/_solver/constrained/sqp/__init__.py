"""Elastic sequential quadratic programming, for problems whose Jacobian is a small matrix."""
