"""What runs the transition: the compiled loop, watched or not; and the derivatives of its solution."""
