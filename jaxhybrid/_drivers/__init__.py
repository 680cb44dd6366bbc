"""What runs the transition: on NumPy or in the compiled loop, watched or not."""
