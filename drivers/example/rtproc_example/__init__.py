"""A driver for an imaginary receiver, to copy when writing one for a real one."""
