"""From a user's Python function and pytrees to a program on flat vectors, and the compilation of programs."""
