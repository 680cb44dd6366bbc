"""What a method is, the named ones, and tailoring one to a problem."""
