"""The functions that users call, the checking of a call, and its result."""
