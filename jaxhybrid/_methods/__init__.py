"""What a method is, the named ones, and fitting one to a problem."""
